"""The accounts of a running site: each slot is booked once its own price is known."""

from collections.abc import Iterable

from msgspec import Struct
from msgspec.structs import astuple, replace

from controller.billing import terms
from controller.billing_calendar import QUARTER_SECONDS, Calendar
from controller.durations import HOUR
from controller.modes import Mode
from controller.peaks import DemandMeter, Peaks
from controller.quotes import interval_price, interval_seconds
from controller.rates import EnergyRates
from controller.site import Site
from controller.slot import Decision, Metered, Price, Slot

# How long a slot waits for its price, beyond the site's lag and the end of its settlement interval.
WAIT_SLOTS = 12
DECISION_FIELDS = len(Decision.__struct_fields__)


class Entry(Decision, frozen=True, array_like=True, gc=False):
    """A decision that waits to be booked. It is stored without its field names, to keep each slot's write small."""

    awaits_meter: bool = False
    metered: bool = False


class Account(Struct, frozen=True, gc=False):
    """The month so far, with tidewatt or without."""

    bought_usd: float = 0.0
    kwh: float = 0.0
    period_kwh: tuple[float, ...] = ()
    """By energy rate, where there are tiers."""
    peaks: Peaks = Peaks()
    total_usd: float = 0.0


class Month(Struct, frozen=True, gc=False):
    number: int = 0
    days: float = 0.0
    priced_slots: int = 0
    price_sum: float = 0.0
    battery_usd: float = 0.0
    drawn_kwh: float = 0.0
    """How far the battery is below where the month found it."""
    deferred_kwh: float = 0.0
    actual: Account = Account()
    baseline: Account = Account()


class Books(Struct, frozen=True, gc=False):
    """All that the ledger keeps between slots."""

    waiting: tuple[Entry, ...] = ()
    prices: dict[int, float] = {}
    """Market prices by their start, from the interval of the last slot booked, or the last before it that had any."""
    month: Month = Month()


class Result(Struct, frozen=True, gc=False):
    """A booked slot. Its money is the change in the month's totals, so results add up to them."""

    decision: Decision
    metered: bool
    """The decision's powers and levels are replaced by what was measured."""
    price_usd_per_mwh: float | None
    """As `billed_prices`: None where the slot never got a price."""
    billed_usd_per_mwh: float | None
    """In a gap, the last price known. None only where no price has ever come."""
    cost_usd: float
    baseline_usd: float
    savings_usd: float
    month_cost_usd: float
    month_baseline_usd: float
    month_savings_usd: float
    peak_kw: float
    baseline_peak_kw: float


class Ledger:
    """Pure: all that changes is in `Books`. Results come in order, one for each slot."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._hours = site.slot_hours
        self._slot_seconds = site.slot_seconds
        self._settlement = site.market.settlement
        self._span = interval_seconds(site)
        self._price_seconds = HOUR if self._settlement == "day-ahead" else site.slot_seconds
        self._wait_seconds = ((site.market.price_lag_slots or 0) + WAIT_SLOTS) * site.slot_seconds
        self._calendar = Calendar(site)
        self._rates = EnergyRates(site)
        self._actual_meter, self._baseline_meter = DemandMeter(site), DemandMeter(site)
        tariff = site.tariff
        self._has_fixed = bool(tariff.fixed_usd_per_day or tariff.fixed_usd_per_month)
        self._has_minimum = bool(tariff.minimum_usd_per_day or tariff.minimum_usd_per_month)

    def start(self) -> Books:
        return Books()

    def record(self, books: Books, slot: Slot, decision: Decision) -> tuple[Books, list[Result]]:
        """Take in a slot and its decision, and book every slot that is now settled."""
        waiting = books.waiting
        if slot.metered and waiting and waiting[-1].start == slot.start - self._slot_seconds:
            waiting = (*waiting[:-1], self._as_metered(waiting[-1], slot.metered, slot.backlog_kwh))
        obeyed = slot.metered is not None or slot.stored_kwh is not None or slot.backlog_kwh is not None
        entry = Entry(*astuple(decision), obeyed)  # type: ignore[call-arg]
        prices = self._with(books.prices, slot.day_ahead if self._settlement == "day-ahead" else slot.prices)
        return self._settle(Books((*waiting, entry), prices, books.month), slot.start)

    def close(self, books: Books, prices: Iterable[Price] = ()) -> tuple[Books, list[Result]]:
        """Book all that waits, given the real-time prices that came after the last slot."""
        known = self._with(books.prices, () if self._settlement == "day-ahead" else prices)
        return self._settle(Books(books.waiting, known, books.month), None)

    def _with(self, known: dict[int, float], prices: Iterable[Price]) -> dict[int, float]:
        if self._settlement == "tariff":
            return {}
        return known | {price.start: price.usd_per_mwh for price in prices}

    def _as_metered(self, entry: Entry, metered: Metered, backlog_kwh: float | None) -> Entry:
        """Work counts as deferred only as far as the scheduler's own backlog confirms it, where it reports one."""
        backlog_kwh = entry.backlog_kwh if backlog_kwh is None else backlog_kwh
        deferred_kw = entry.demand_kw - entry.served_kw + (backlog_kwh - entry.backlog_kwh) / self._hours
        charge_kw, discharge_kw = max(0.0, metered.battery_kw), max(0.0, -metered.battery_kw)
        stored_kwh = entry.stored_kwh + self._gain_kwh(charge_kw - entry.charge_kw, discharge_kw - entry.discharge_kw)
        return replace(
            entry,
            demand_kw=max(metered.load_kw + deferred_kw, 0.0),
            served_kw=metered.load_kw,
            grid_kw=metered.load_kw + metered.battery_kw,
            charge_kw=charge_kw,
            discharge_kw=discharge_kw,
            stored_kwh=min(max(stored_kwh, 0.0), self._site.battery.capacity_kwh),
            backlog_kwh=backlog_kwh,
            metered=True,
        )

    def _gain_kwh(self, charge_kw: float, discharge_kw: float) -> float:
        battery = self._site.battery
        return (charge_kw * battery.charge_efficiency - discharge_kw / battery.discharge_efficiency) * self._hours

    def _settle(self, books: Books, now: int | None) -> tuple[Books, list[Result]]:
        month, prices, span = books.month, books.prices, self._span
        results = []
        for entry in books.waiting:
            interval = entry.start - entry.start % span
            own = [0.0] if self._settlement == "tariff" else self._within(prices, interval)
            if now is not None:
                price_may_come = len(own) < span // self._price_seconds and now < interval + span + self._wait_seconds
                if price_may_come or (entry.awaits_meter and entry.start == now):
                    break
            if prices and not own:
                nearest = max((start for start in prices if start < interval), default=min(prices))
                interval = nearest - nearest % span
            stand_in = own or self._within(prices, interval)
            price = interval_price(stand_in) + self._rates.usd_per_mwh(entry.start) if stand_in else None
            prices = {start: usd for start, usd in prices.items() if start >= interval}
            month, result = self._book(month, entry, price, bool(own))
            results.append(result)
        return Books(books.waiting[len(results) :], prices, month), results

    def _within(self, prices: dict[int, float], interval: int) -> list[float]:
        return [usd for start, usd in prices.items() if interval <= start < interval + self._span]

    def _book(self, month: Month, entry: Entry, price: float | None, own: bool) -> tuple[Month, Result]:
        battery, day, hours = self._site.battery, self._calendar.day(entry.start), self._hours
        if day.month != month.number:
            month = Month(
                day.month, actual=Account(peaks=month.actual.peaks), baseline=Account(peaks=month.baseline.peaks)
            )
        charge_kw, discharge_kw = entry.charge_kw, entry.discharge_kw
        # Power that flows back to the grid earns nothing, and in an outage the baseline buys no more than we do.
        grid_kw = max(entry.grid_kw, 0.0)
        baseline_kw = grid_kw if entry.mode is Mode.OUTAGE else entry.demand_kw

        days = month.days + self._slot_seconds / (day.end - day.start)
        priced_slots, price_sum = month.priced_slots + (price is not None), month.price_sum + (price or 0.0)
        battery_usd = month.battery_usd + discharge_kw * hours / 1000 * battery.wear_usd_per_mwh
        battery_usd += battery.charge_cost_usd if charge_kw else battery.discharge_cost_usd if discharge_kw else 0.0
        drawn_kwh = month.drawn_kwh - self._gain_kwh(charge_kw, discharge_kw)
        deferred_kwh = month.deferred_kwh + (entry.demand_kw - entry.served_kw) * hours
        mean_price = price_sum / max(priced_slots, 1)
        own_usd = battery_usd + terms.buy_back_usd(drawn_kwh, mean_price) + terms.buy_back_usd(deferred_kwh, mean_price)

        actual = self._add(month.actual, self._actual_meter, entry.start, grid_kw, price or 0.0, days)
        actual = replace(actual, total_usd=actual.total_usd + own_usd)
        baseline = self._add(month.baseline, self._baseline_meter, entry.start, baseline_kw, price or 0.0, days)
        cost_usd = actual.total_usd - month.actual.total_usd
        baseline_usd = baseline.total_usd - month.baseline.total_usd
        result = Result(
            Decision(*astuple(entry)[:DECISION_FIELDS]), entry.metered, price if own else None, price,
            cost_usd, baseline_usd, baseline_usd - cost_usd,
            actual.total_usd, baseline.total_usd, baseline.total_usd - actual.total_usd,
            self._actual_meter.standing(actual.peaks).highest_kw,
            self._baseline_meter.standing(baseline.peaks).highest_kw,
        )  # fmt: skip
        month = Month(day.month, days, priced_slots, price_sum, battery_usd, drawn_kwh, deferred_kwh, actual, baseline)
        return month, result

    def _add(self, account: Account, meter: DemandMeter, start: int, kw: float, price: float, days: float) -> Account:
        """The account after one more slot, with what the supplier would bill if the month ended there."""
        site, rates, kwh, period_kwh = self._site, self._rates, kw * self._hours, account.period_kwh
        if surcharge := site.market.surcharge:
            price += surcharge.usd_per_mwh(kw)
        bought_usd, total_kwh = account.bought_usd + kwh * price / 1000, account.kwh + kwh
        peaks = meter.record(meter.open(account.peaks, start), kw)
        if (start + self._slot_seconds) % QUARTER_SECONDS == 0:
            peaks = meter.close(peaks)
        usd = bought_usd + meter.standing(peaks).usd
        if rates.tiered:
            period, earlier_kwh = int(rates.period_by_cell[self._calendar.cell(start)]), dict(enumerate(period_kwh))
            period_kwh = tuple(earlier_kwh.get(p, 0.0) + kwh * (p == period) for p in range(len(site.tariff.energy)))
            usd += rates.tier_usd(peaks.month, total_kwh, period_kwh)
        if self._has_fixed:
            usd += terms.fixed_usd(site, peaks.month, days)
        if self._has_minimum:
            usd = max(usd, terms.minimum_usd(site, peaks.month, days))
        return Account(bought_usd, total_kwh, period_kwh, peaks, usd)
