"""The one step that a backtest, a replay and live control all take."""

from math import inf

from msgspec import Struct
from msgspec.structs import replace

from controller.backlog import Backlog, Deadlines
from controller.guard import Guard
from controller.level import Level, check_level
from controller.modes import RULES, Mode
from controller.peaks import DemandMeter, Peaks
from controller.policies import policy_class
from controller.policy import Memory, Policy, View
from controller.quotes import Quoter, Quotes
from controller.site import Site
from controller.slot import Decision, Slot

NEGLIGIBLE_KWH = 1e-6


class State(Struct, frozen=True, gc=False):
    last_start: int | None
    stored_kwh: float
    load_kw: float
    """The last load known. It stands in for a missing one in the accounts, never in a decision."""
    backlog: Backlog
    quotes: Quotes
    peaks: Peaks
    level: Level | None
    memory: Memory


class Controller:
    """Holds only what follows from the site file. All that changes is in `State`."""

    def __init__(self, site: Site, policy: type[Policy] | None = None) -> None:
        self.site = site
        self.policy = (policy or policy_class(site.policy.name))(site)
        self._guard = Guard(site)
        self._quoter = Quoter(site)
        self._meter = DemandMeter(site)
        self._deadlines = Deadlines(site)
        self._hours = site.slot_hours
        self._max_load_kw = site.max_load_kw

    def start(self) -> State:
        load_kw = self.site.load.typical_kw or 0.0
        return State(
            None, self.site.battery.start_kwh, load_kw, Backlog(), Quotes(), Peaks(), None, self.policy.start()
        )

    def step(self, state: State, slot: Slot) -> tuple[State, Decision]:
        """Pure. Slots come in order, and may skip."""
        site, hours, start, battery = self.site, self._hours, slot.start, self.site.battery
        mode, note, load_kw = slot.mode, slot.note, slot.load_kw
        if load_kw is None:
            load_kw = state.load_kw
            if mode is Mode.NORMAL:
                mode, note = Mode.STALE, "no load reading"

        stored_kwh, level = state.stored_kwh, state.level
        if mode is Mode.OUTAGE:  # the battery carries the whole load, faster than any rate that we know
            level = None
        if slot.stored_kwh is not None:
            level, doubt = check_level(site, level, start, slot.stored_kwh)
            if not doubt:
                stored_kwh = min(slot.stored_kwh, battery.capacity_kwh)
            elif mode is Mode.NORMAL:
                mode, note = Mode.SUSPECT, doubt
        elif stored_kwh > battery.capacity_kwh:  # the site file now names a smaller battery
            stored_kwh = battery.capacity_kwh

        quotes = self._quoter.update(state.quotes, slot)
        price, price_age_slots = self._quoter.quote(quotes, start)
        if mode is Mode.NORMAL:
            if stored_kwh < battery.reserve_kwh - NEGLIGIBLE_KWH:
                mode = Mode.REFILL
            elif price is None:
                mode = Mode.NO_PRICE

        backlog = state.backlog
        deferring = site.deferral is not None or backlog.kwh > 0
        deferrable_kw = least_work_kw = most_work_kw = missed_kwh = 0.0
        if deferring:
            deferrable_kw, backlog = self._arrivals(state, slot, load_kw)
            most_work_kw = min(backlog.kwh / hours, max(self._max_load_kw - load_kw + deferrable_kw, 0.0))
            least_work_kw = min(self._deadlines.due_kw(backlog), most_work_kw)
        urgent_kw = load_kw - deferrable_kw

        peaks, ceiling_kw = state.peaks, inf
        if self._meter.billed:
            if slot.metered and state.last_start == start - site.slot_seconds:
                peaks = self._meter.amend(peaks, slot.metered.load_kw + slot.metered.battery_kw)
            peaks = self._meter.open(peaks, start)
            ceiling_kw = self._meter.ceiling_kw(peaks, start, load_kw)

        can_charge_kw, can_discharge_kw = self._guard.reach_kw(stored_kwh, slot.stored_kwh is not None)
        view = View(
            slot, mode, price, price_age_slots, quotes, stored_kwh, can_charge_kw, can_discharge_kw,
            urgent_kw, deferrable_kw, backlog, least_work_kw, most_work_kw, peaks, ceiling_kw,
        )  # fmt: skip
        memory, proposal = self.policy.propose(state.memory, view)
        battery_kw, work_kw, cause = self._guard.enforce(view, proposal)

        charge_kw = discharge_kw = 0.0
        if battery_kw > 0:
            charge_kw = battery_kw
            stored_kwh = min(stored_kwh + charge_kw * battery.charge_efficiency * hours, battery.capacity_kwh)
        elif battery_kw < 0:
            discharge_kw = -battery_kw
            stored_kwh = max(stored_kwh - discharge_kw / battery.discharge_efficiency * hours, battery.reserve_kwh)
        if deferring:
            backlog, missed_kwh = self._deadlines.serve(backlog, work_kw)
        served_kw = urgent_kw + work_kw
        grid_kw = served_kw + battery_kw
        if self._meter.billed:
            peaks = self._meter.record(peaks, grid_kw)

        reason = proposal.reason
        if cause or missed_kwh or mode is not Mode.NORMAL:
            reason = _explain(reason, mode, note, cause, battery_kw, missed_kwh)
        decision = Decision(
            start, mode, load_kw, served_kw, grid_kw, charge_kw, discharge_kw,
            stored_kwh, backlog.kwh, work_kw, missed_kwh, bool(cause), reason,
        )  # fmt: skip
        return State(start, stored_kwh, load_kw, backlog, quotes, peaks, level, memory), decision

    def _arrivals(self, state: State, slot: Slot, load_kw: float) -> tuple[float, Backlog]:
        """The deferrable part of the load, and the backlog with it added."""
        deferral, backlog = self.site.deferral, state.backlog
        if deferral is None:
            deferrable_kw = 0.0
        elif slot.deferrable_kw is None:
            deferrable_kw = deferral.share * load_kw
        else:
            deferrable_kw = min(slot.deferrable_kw, load_kw)
        if slot.backlog_kwh is not None:
            backlog = replace(backlog, kwh=slot.backlog_kwh)
        skipped = 0 if state.last_start is None else (slot.start - state.last_start) // self.site.slot_seconds - 1
        return deferrable_kw, self._deadlines.arrive(backlog, deferrable_kw, skipped)


def _explain(proposed: str, mode: Mode, note: str, cause: str, battery_kw: float, missed_kwh: float) -> str:
    """The reason where something other than the policy decided."""
    rule = RULES[mode]
    action = "charge" if battery_kw > 0 else "discharge" if battery_kw < 0 else "rest"
    if mode is not Mode.NORMAL:
        reason = f"{'release' if rule.battery == 'released' else action}: {rule.cause}"
        reason += f" ({note})" if note else ""
        if cause:
            reason += f"; {cause}"
        elif battery_kw < 0:
            reason += "; defending the month's peak"
    else:
        reason = f"{action}: {cause} (the policy said {proposed})" if cause else proposed
    return f"{reason}; {missed_kwh:,.1f} kWh of work missed its deadline" if missed_kwh else reason
