import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from controller.errors import StateError
from controller.history import slots
from controller.modes import Mode
from controller.peaks import DemandMeter
from controller.policies.adaptive.peak.plan import Planner
from controller.snapshot import decode_state, encode_state, seal
from controller.step import Controller
from tests.support.peaks import DAY, HOUR, billed_site, column, daily, peak_kw
from tests.support.sites import make_history

SITE = billed_site(deferral={"share": 0.2, "deadline_hours": 6})


def run(some_slots, saved=None, state=None):
    """A new process, from what was saved or from a state. Returns its decisions, what it saves, and its state."""
    controller = Controller(SITE)
    state, decisions = decode_state(controller, *saved) if saved else state or controller.start(), []
    for slot in some_slots:
        state, decision = controller.step(state, slot)
        decisions.append(decision)
    return decisions, (encode_state(controller, state), seal(state.memory.learned)), state


def test_restarts_keep_the_peak_and_the_deadlines_and_a_new_month_starts_afresh():
    prices, load = daily(31, 50), daily(31, 2000)
    fifth, restart, july = 4 * DAY + 12 * HOUR, 19 * DAY + 10 * HOUR, 30 * DAY + HOUR
    prices[restart - 9 : restart + 3] = 900
    load[fifth : fifth + HOUR] = 2800
    load[restart + 8 * HOUR : restart + 9 * HOUR] = load[july + 8 * HOUR : july + 9 * HOUR] = 2500
    every = list(slots(SITE, make_history(prices, load, first="2024-06-01")))
    every[fifth : fifth + HOUR] = [replace(slot, mode=Mode.PAUSED) for slot in every[fifth : fifth + HOUR]]

    _, saved, before = run(every[:restart])
    assert before.backlog.kwh == pytest.approx(300)
    first, saved_again, _ = run(every[restart : restart + 1], saved)
    second, last_saved, state = run(every[restart + 1 : 20 * DAY], saved_again)
    assert first + second == run(every[restart : 20 * DAY], state=before)[0]
    assert DemandMeter(SITE).standing(state.peaks).highest_kw == pytest.approx(2800)
    busy_hour = (first + second)[8 * HOUR : 9 * HOUR]
    assert not column(busy_hour, "discharge_kw").any()
    assert column(busy_hour, "served_kw").min() >= 2500 - 1e-6
    assert not column(first + second, "missed_kwh").any()

    assert peak_kw(run(every[july:], last_saved)[0]) < 2300
    with pytest.raises(StateError, match="damaged"):
        run([], (last_saved[0], last_saved[1][:-1]))


def test_memory_is_small_and_no_slot_waits_for_a_plan(monkeypatch):
    load = daily(9, 2000, (14, 16, 2500)) + np.random.default_rng(0).normal(0, 20, 9 * DAY)
    planned, plan = [], Planner.plan
    monkeypatch.setattr(Planner, "plan", lambda self, basis: planned.append(basis) or plan(self, basis))
    controller = Controller(SITE)
    state = controller.start()
    for number, slot in enumerate(slots(SITE, make_history(daily(9, 50), load, first="2024-10-27"))):
        count = len(planned)
        state, _ = controller.step(state, slot)
        assert len(planned) == count or number == 0
        controller.policy.prepare(state.memory)
        assert len(msgspec.msgpack.encode(state.memory.recent[1])) < 1000
    assert 5 <= sum(basis.start > slot.start - 5 * 86400 for basis in planned) <= 7
