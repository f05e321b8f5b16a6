import pytest
from msgspec.structs import replace

from connectors.equipment.command import Outcome
from controller.errors import StateError
from controller.slot import Price, Slot
from streams.control import Control
from streams.embedded import EmbeddedBus
from streams.fleet import Member
from streams.live.notices import Presence
from streams.live.status import statuses
from streams.messages import Achieved, MergedSlot, Pause, at
from tests.support.live import BY_PRICE, DAY, SLOT, T0
from tests.support.sites import local, make_site
from tidewatt.operating import describe

PRESENCE = Presence(site="sjc-1", running=True, started=T0 - DAY, timezone="America/Los_Angeles")


@pytest.fixture
def bus(tmp_path):
    """After one slot of charging at $12/MWh."""
    control = Control(Member(make_site(policy=BY_PRICE)), None)
    _, outputs = control.step(control.start(), MergedSlot(site="sjc-1", slot=Slot(T0, (Price(T0, 12.0),), 2000.0)))
    with EmbeddedBus(tmp_path / "live.sqlite") as bus:
        bus.publish(outputs)
        yield bus


def status(bus, now=T0 + 10, **changes):
    bus.send([replace(PRESENCE, **changes).record()])
    return statuses(bus, ["sjc-1"], now)[0]


def test_a_site_is_running_only_while_its_decisions_come(bus):
    assert status(bus).state == "running"
    assert status(bus, running=False).state == "stopped"
    assert status(bus, T0 + 2 * SLOT).state == "silent"
    assert status(bus, T0 + 2 * SLOT, started=T0 + 2 * SLOT).state == "starting"
    assert "check the clocks" in status(bus, T0 - SLOT).detail
    assert statuses(bus, ["other"], T0)[0].state == "never-run"


def test_a_command_that_has_run_out_is_not_shown_as_applied(bus):
    applied = Outcome("applied", "by price", 1000.0)
    bus.publish([Achieved(site="sjc-1", id=f"sjc-1-{T0}", time=at(T0), asked_kw=1000.0, outcome=applied)])
    assert status(bus, live=True).equipment == applied
    assert status(bus, T0 + SLOT, live=True).equipment is None


def test_savings_are_this_months_and_say_what_they_rest_on(bus):
    assert status(bus).savings_basis == "modelled"
    assert status(bus, live=True).savings_basis == "modelled", "going live measures nothing that is already booked"
    assert status(bus, local("2024-06-30 23:59")).month_savings_usd == pytest.approx(-1)
    assert status(bus, local("2024-07-01")).month_savings_usd is None


def test_the_text_shows_a_loss_as_a_loss_and_no_control_character(bus):
    bus.publish([Pause(site="sjc-1", time=at(T0), note="[red]\x1b[2J\n")])
    assert describe(status(bus, T0 + 150, price_lag_seconds=420)).splitlines() == [
        "sjc-1: running, shadow, mode paused",
        "  paused      since 2024-06-03 21:00 UTC: [red] [2J ",
        "  decision    battery +1,000 kW, for 2024-06-03 21:00 UTC, 2 min ago",
        "  reason      by price",
        "  prices      come 420 s after their interval starts",
        "  this month  lost $1.00 (modelled)",
    ]


def test_a_notice_of_a_newer_version_is_refused(bus):
    with pytest.raises(StateError, match="newer version"):
        status(bus, version=2)
