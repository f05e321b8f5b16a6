"""The recursion on marginal worth against a search over every action."""

import numpy as np
import pytest

from controller.policies.adaptive.recursion import TREND_REACH, worth_backward
from controller.policies.adaptive.states import BINS, STATES, TRENDS

STEPS, LEVELS = 6, 8


@pytest.mark.parametrize(("fill", "drain"), [(1, 1), (2, 3), (8, 1), (0, 8)])
def test_it_agrees_with_a_search_over_actions(fill, drain):
    random = np.random.default_rng(fill)
    moves = random.dirichlet(np.ones(BINS), (STEPS, TRENDS, BINS))
    trends = np.zeros((2 * TREND_REACH + 1, TRENDS, BINS))
    chain = np.zeros((STEPS, TRENDS, BINS, TRENDS, BINS))
    for side in range(TRENDS):
        reached = range(max(side - TREND_REACH, 0), min(side + TREND_REACH + 1, TRENDS))
        for other, odds in zip(reached, random.dirichlet(np.ones(len(reached)), BINS).T, strict=True):
            trends[other - side + TREND_REACH, side] = odds
            chain[:, side, :, other] = moves[:, side] * odds
    buy = random.uniform(20, 120, (STEPS, STATES))
    sell, final = 0.9 * buy - 10, np.linspace(70, 30, LEVELS)

    worth = np.empty((STEPS, LEVELS, STATES), np.uint16)
    final32, buy32, sell32, base32, moves32, trends32 = (
        np.ascontiguousarray(array, np.float32)
        for array in (final, buy, sell, np.zeros(STEPS), moves.swapaxes(2, 3), trends.reshape(-1, STATES))
    )
    worth_backward(
        worth, final32, buy32, sell32, base32, float(fill), float(drain), moves32, np.arange(STEPS), trends32
    )

    value = np.append(0, final.cumsum())[:, None].repeat(STATES, 1)
    for step in reversed(range(STEPS)):
        found = (worth[step].astype(np.uint32) << 16).view(np.float32)
        assert found == pytest.approx(np.diff(value, axis=0), rel=0.004)
        best = [
            np.max([
                value[end] - (end - level) * (buy if end > level else sell)[step]
                for end in range(max(level - drain, 0), min(level + fill, LEVELS) + 1)
            ], axis=0)
            for level in range(LEVELS + 1)
        ]  # fmt: skip
        value = np.array(best) @ chain[step].reshape(STATES, STATES).T
