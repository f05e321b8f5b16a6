"""The backward recursion on the marginal worth of stored energy (Zheng, Jaworski and Xu, arXiv 2108.06000).

Worth is held by level and market state. The states are the inner axis, and their number is a constant of the
compiled code, so that each loop becomes a few vector instructions.
"""

import numpy as np
from numpy.typing import NDArray

from controller.compiled import compiled
from controller.policies.adaptive.arrays import Indices, Singles
from controller.policies.adaptive.states import BINS, STATES, TRENDS

Halves = NDArray[np.uint16]
"""The upper halves of 32-bit floats, good to 0.4%."""

# In one step the trend moves at most this many places.
TREND_REACH = 2
MARGIN = TREND_REACH * BINS
OUT_OF_REACH = 1e15


@compiled
def worth_backward(
    worth: Halves,
    final: Singles,
    buy: Singles,
    sell: Singles,
    base: Singles,
    fill: float,
    drain: float,
    moves: Singles,
    move_of_step: Indices,
    trends: Singles,
) -> None:
    """Fill `worth[step, level, state]` with what one more MWh is worth after that step, less the step's base.

    A stored MWh costs `buy[step, state]` and earns `sell[step, state]`. One step adds at most `fill` levels, and
    takes at most `drain`. With a single state, prices are certain and the last three arguments are not used.
    """
    kept, levels, states = worth.shape
    below, above = int(drain) + 1, int(fill) + 1
    # Energy below empty cannot be had at any price, and room above full cannot be used at any.
    padded = np.empty((below + levels + above, states), np.float32)
    for level in range(-below, levels + above):
        for state in range(states):
            outside = OUT_OF_REACH if level < 0 else -OUT_OF_REACH
            padded[below + level, state] = final[level] if 0 <= level < levels else outside
    size = levels * states
    after = padded[below : below + levels].reshape(size)
    margined, mixed = np.zeros(size + 2 * MARGIN, np.float32), np.empty(size, np.float32)
    before = margined[MARGIN : MARGIN + size]
    bits, flat_worth = mixed.view(np.uint32), worth.reshape(kept, size)
    for step in range(len(buy) - 1, -1, -1):
        if step < kept:
            offset = base[step]
            for cell in range(size):
                mixed[cell] = after[cell] - offset
            for cell in range(size):
                flat_worth[step, cell] = (bits[cell] + np.uint32(0x8000)) >> np.uint32(16)
        _trade(padded, buy[step], sell[step], fill, drain, before.reshape(levels, states))
        if states == 1:
            for cell in range(size):
                after[cell] = before[cell]
        else:
            _expect(moves[move_of_step[step]], trends, margined, mixed, after)


@compiled
def _trade(padded: Singles, buy: Singles, sell: Singles, fill: float, drain: float, before: Singles) -> None:
    """Worth before a step, from worth after it. A reach between two levels is a mix of the nearer and the farther."""
    up, down, one = int(fill), int(drain), np.float32(1)
    far_up, far_down = np.float32(fill - up), np.float32(drain - down)
    here, higher, highest = padded[down + 1 :], padded[down + 1 + up :], padded[down + 2 + up :]
    lower, lowest = padded[1:], padded
    for level in range(before.shape[0]):
        for state in range(before.shape[1]):
            held, cost, gain = here[level, state], buy[state], sell[state]
            charged = (one - far_up) * max(higher[level, state], cost) + far_up * max(highest[level, state], cost)
            drained = (one - far_down) * min(lower[level, state], gain) + far_down * min(lowest[level, state], gain)
            before[level, state] = max(min(held, charged), drained)


@compiled
def _expect(moves: Singles, trends: Singles, margined: Singles, mixed: Singles, expected: Singles) -> None:
    """The mean over the next state: over the next trend given the next bin, and then over the next bin."""
    levels = len(expected) // STATES
    for level in range(levels):
        for state in range(STATES):
            total = np.float32(0)
            for shift in range(2 * TREND_REACH + 1):
                total += trends[shift, state] * margined[np.uint64(level * STATES + state + shift * BINS)]
            mixed[np.uint64(level * STATES + state)] = total
    for side in range(TRENDS):
        for level in range(levels):
            first = level * STATES + side * BINS
            for origin in range(BINS):
                total = np.float32(0)
                for destination in range(BINS):
                    total += moves[side, destination, origin] * mixed[np.uint64(first + destination)]
                expected[np.uint64(first + origin)] = total


@compiled
def seen_a_step_earlier(values: Singles, moves: Singles, move_of_step: Indices, trends: Singles) -> Singles:
    """For each step, the mean of `values[step, state]` given the state one move before."""
    expected = np.empty_like(values)
    margined, mixed = np.zeros(STATES + 2 * MARGIN, np.float32), np.empty(STATES, np.float32)
    for step in range(len(values)):
        for state in range(STATES):
            margined[MARGIN + state] = values[step, state]
        _expect(moves[move_of_step[step]], trends, margined, mixed, expected[step])
    return expected
