"""What a month's savings are said to rest on."""

import pytest

from controller.slot import Metered, Price, Slot
from controller.snapshot import seal
from streams.control import Control
from streams.fleet import Member
from streams.messages import MergedSlot, Result
from tests.support.live import BY_PRICE, SLOT
from tests.support.sites import local, make_site

JUNE = local("2024-06-01")
CHARGING = Metered(2000.0, 1000.0)


def month_bases(meters, first=JUNE, price=10.0, backlog_kwh=None, **changes):
    """Of a live site, whose state is stored after each slot. `meters` holds what was measured in each."""
    control = Control(Member(make_site(policy=BY_PRICE, **changes), live=True), None)
    state, bases = control.start(), []
    for number, metered in enumerate([None, *meters]):
        start = first + number * SLOT
        stored_kwh = 500.0 if control.site.battery.capacity_kwh else None
        slot = Slot(start, (Price(start, price),), 2000.0, None, (), stored_kwh, backlog_kwh, metered)
        state, outputs = control.step(state, MergedSlot(site="sjc-1", slot=slot))
        state = control.decode(control.encode(state), seal(control.learned(state)))
        bases += [each.month_basis for each in outputs if isinstance(each, Result)]
    return bases


def test_a_live_battery_whose_power_nothing_measures_is_modelled():
    assert month_bases([None, None]) == ["modelled"] * 2


def test_one_unmeasured_move_marks_its_month_and_no_other():
    bases = month_bases([CHARGING, None, CHARGING, CHARGING], JUNE - 3 * SLOT)
    assert bases == ["measured", "partly modelled", "partly modelled", "measured"]


def test_an_unmeasured_slot_at_rest_marks_nothing():
    assert month_bases([None], price=50.0) == ["measured"]


@pytest.mark.parametrize(("backlog_kwh", "basis"), [(None, "modelled"), (20.0, "measured")])
def test_deferred_work_is_measured_only_by_the_schedulers_backlog(backlog_kwh, basis):
    site = {"battery": None, "deferral": {"share": 0.2, "deadline_hours": 6}}
    assert month_bases([Metered(1600.0, 0.0)] * 2, price=300.0, backlog_kwh=backlog_kwh, **site)[-1] == basis
