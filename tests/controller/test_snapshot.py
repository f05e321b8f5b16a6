import numpy as np
import pytest
from msgspec.structs import replace

from controller import snapshot
from controller.errors import StateError
from controller.history import slots
from controller.policies import BUILT_IN
from controller.policy import Memory
from controller.snapshot import decode_state, encode_state, seal
from controller.step import Controller
from tests.support.sites import decide, make_site
from tidewatt.market import synthetic_history

BUSY = {"deferral": {"share": 0.2, "deadline_hours": 6}, "tariff": {"demand": [{"usd_per_kw_month": 20}]}}


def saved_after_a_day(site):
    controller = Controller(site)
    state = controller.start()
    for slot in slots(site, synthetic_history(site, 1)):
        state, _ = controller.step(state, slot)
    return state, encode_state(controller, state), seal(state.memory.learned)


@pytest.mark.parametrize("policy", BUILT_IN)
def test_restarts_change_no_decision_and_each_slot_saves_a_few_kilobytes(policy):
    site = make_site(policy={"name": policy}, **BUSY)
    history = synthetic_history(site, 3)
    controller = Controller(site)
    state, decisions = controller.start(), []
    for number, slot in enumerate(slots(site, history)):
        state, decision = controller.step(state, slot)
        decisions.append(decision)
        small = encode_state(controller, state)
        assert len(small) < 8000
        if number % 97 == 0:
            controller = Controller(site)
            state = decode_state(controller, small, seal(state.memory.learned))
    assert decisions == decide(site, history)


def test_a_new_policy_keeps_the_backlog_and_the_peak():
    state, *saved = saved_after_a_day(make_site(policy={"name": "lyapunov"}, **BUSY))
    controller = Controller(make_site(policy={"name": "none"}, **BUSY))
    assert decode_state(controller, *saved) == replace(state, memory=controller.policy.start())


def test_damaged_state_is_reported():
    site = make_site(policy={"name": "lyapunov"})
    _, small, learned = saved_after_a_day(site)
    flipped = small[:40] + bytes([small[40] ^ 1]) + small[41:]
    for broken in ((b"", learned), (small[:-1], learned), (flipped, learned), (small, b""), (learned, small)):
        with pytest.raises(StateError, match="damaged"):
            decode_state(Controller(site), *broken)


def test_state_from_a_newer_version_is_reported(monkeypatch):
    site = make_site(policy={"name": "none"})
    with monkeypatch.context() as newer:
        newer.setattr(snapshot, "FORMAT_VERSION", snapshot.FORMAT_VERSION + 1)
        _, *saved = saved_after_a_day(site)
    with pytest.raises(StateError, match="upgrade"):
        decode_state(Controller(site), *saved)


def test_state_is_not_read_at_another_slot_length():
    _, *saved = saved_after_a_day(make_site(policy={"name": "none"}))
    with pytest.raises(StateError, match="slot_minutes"):
        decode_state(Controller(make_site(policy={"name": "none"}, slot_minutes=15)), *saved)


def test_numpy_numbers_in_a_policys_memory_are_stored():
    controller = Controller(make_site(policy={"name": "none"}))
    state = replace(controller.start(), memory=Memory([np.float64(0.1), np.int64(3)], np.float32(2)))
    restored = decode_state(controller, encode_state(controller, state), seal(state.memory.learned))
    assert restored.memory == Memory([0.1, 3], 2.0)
