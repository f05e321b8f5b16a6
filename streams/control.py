"""The control stage: each slot gives a command at once, and a result when its own price is known."""

from msgspec import Struct
from msgspec.structs import replace

from connectors.equipment.command import command_for
from controller import billing
from controller.billing import Books, Ledger
from controller.billing_calendar import Calendar
from controller.errors import InputError
from controller.guard import NEGLIGIBLE_KW
from controller.quotes import Quoter
from controller.slot import Price
from controller.snapshot import decode_state, encode_state, seal, unseal
from controller.step import Controller, State
from streams.fleet import Member
from streams.messages import Basis, Dispatch, MergedSlot, Message, Result, SlotsEnd, at, seconds
from streams.stage import Output, Stage
from streams.topics import Topic


class Evidence(Struct, frozen=True, array_like=True, gc=False):
    """Whether a month's savings hold any move of the battery or of work that was measured, and any that was not."""

    month: int = 0
    measured: bool = False
    modelled: bool = False

    def basis(self, live: bool) -> Basis:
        if self.measured and self.modelled:
            return "partly modelled"
        return "measured" if self.measured or (live and not self.modelled) else "modelled"


class Controlling(Struct, frozen=True, gc=False):
    controller: State
    books: Books
    evidence: Evidence = Evidence()


class _Stored(Struct):
    controller: bytes
    books: Books
    evidence: Evidence


class Control(Stage[Controlling]):
    name, reads, state_topic = "control", Topic.SLOTS, Topic.CONTROL_STATE

    def __init__(self, member: Member, replay: str | None) -> None:
        super().__init__(member, replay)
        self._quoter, self._calendar = Quoter(self.site), Calendar(self.site)
        self._controller, self._ledger = Controller(self.site), Ledger(self.site)

    def start(self) -> Controlling:
        return Controlling(self._controller.start(), self._ledger.start())

    def step(self, state: Controlling, message: Message) -> tuple[Controlling, list[Output]]:
        if isinstance(message, SlotsEnd):
            books, booked = self._ledger.close(state.books, [Price(seconds(t), usd) for t, usd in message.real_time])
            evidence, results = self._results(state.evidence, booked, knows_backlog=False)
            return Controlling(state.controller, books, evidence), results
        if not isinstance(message, MergedSlot):
            raise InputError(f"control takes no {message.__struct_config__.tag!r} message")
        slot, last_start = message.slot, state.controller.last_start
        if last_start is not None and slot.start <= last_start:
            return state, []

        after, decision = self._controller.step(state.controller, slot)
        settling = replace(slot, prices=message.late + slot.prices) if message.late else slot
        books, booked = self._ledger.record(state.books, settling, decision)
        command = command_for(self.site, decision, self.replay)
        dispatch = Dispatch(
            site=command.site,
            id=command.id,
            start=at(command.start),
            expires=at(command.expires),
            mode=command.mode,
            battery_kw=command.battery_kw,
            work_kw=command.work_kw,
            reason=command.reason,
            price_usd_per_mwh=self._quoter.quote(after.quotes, slot.start)[0],
            stored_kwh=decision.stored_kwh,
            reserve_kwh=self.site.battery.reserve_kwh,
            guarded=decision.guarded,
            replay=command.replay,
        )
        evidence, results = self._results(state.evidence, booked, knows_backlog=slot.backlog_kwh is not None)
        return Controlling(after, books, evidence), [dispatch, *results]

    def encode(self, state: Controlling) -> bytes:
        return seal(_Stored(encode_state(self._controller, state.controller), state.books, state.evidence))

    def decode(self, data: bytes, learned_data: bytes) -> Controlling:
        stored = unseal(data, _Stored)
        return Controlling(
            decode_state(self._controller, stored.controller, learned_data), stored.books, stored.evidence
        )

    def learned(self, state: Controlling) -> object:
        return state.controller.memory.learned

    def prepare(self, state: Controlling) -> None:
        self._controller.policy.prepare(state.controller.memory)

    def _results(
        self, evidence: Evidence, booked: list[billing.Result], knows_backlog: bool
    ) -> tuple[Evidence, list[Output]]:
        """A meter does not show whether work waited. Only the scheduler's own backlog does."""
        results: list[Output] = []
        for each in booked:
            decision = each.decision
            if (month := self._calendar.day(decision.start).month) != evidence.month:
                evidence = Evidence(month)
            battery_moved = bool(decision.charge_kw or decision.discharge_kw)
            work_moved = abs(decision.demand_kw - decision.served_kw) > NEGLIGIBLE_KW
            if each.metered and (battery_moved or (work_moved and knows_backlog)):
                evidence = replace(evidence, measured=True)
            if (battery_moved and not each.metered) or (work_moved and not (each.metered and knows_backlog)):
                evidence = replace(evidence, modelled=True)
            results.append(self._result(each, evidence))
        return evidence, results

    def _result(self, booked: billing.Result, evidence: Evidence) -> Result:
        decision, battery = booked.decision, self.site.battery
        return Result(
            site=self.site.name,
            start=at(decision.start),
            mode=decision.mode,
            price_usd_per_mwh=booked.price_usd_per_mwh,
            demand_kw=decision.demand_kw,
            served_kw=decision.served_kw,
            grid_kw=decision.grid_kw,
            charge_kw=decision.charge_kw,
            discharge_kw=decision.discharge_kw,
            stored_kwh=decision.stored_kwh,
            reserve_kwh=battery.reserve_kwh,
            capacity_kwh=battery.capacity_kwh,
            backlog_kwh=decision.backlog_kwh,
            work_kw=decision.work_kw,
            missed_kwh=decision.missed_kwh,
            guarded=decision.guarded,
            reason=decision.reason,
            savings_usd=booked.savings_usd,
            month_savings_usd=booked.month_savings_usd,
            month_peak_kw=booked.peak_kw,
            basis="measured" if booked.metered else "modelled",
            month_basis=evidence.basis(self.member.live),
            replay=self.replay,
        )
