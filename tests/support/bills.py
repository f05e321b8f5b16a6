"""Made-up sites, histories and policies that reach every accounting rule."""

import numpy as np
from hypothesis import strategies as st

from controller.billing import Flows, Ledger, bill
from controller.history import History, prices_after_the_end, slots
from controller.policy import Policy, Proposal
from controller.slot import Price
from tests.support.sites import decide, local, make_site

TIME_OF_USE = [{"hours": "22:00-23:30", "usd_per_kwh": 0.2}, {"usd_per_kwh": 0.05}]
TARIFFS = [
    {},
    {"demand": [{"usd_per_kw_month": 0.05}]},
    {"demand": [{"usd_per_kw_month": 20}], "peak": [{"month": "2024-06", "kw": 2600}], "fixed_usd_per_day": 30},
    {"demand": [{"usd_per_kw_month": 0.1, "ratchet": {"share": 0.9}}, {"usd_per_kw_month": 2, "hours": "23-1"}]},
    {"demand": [{"usd_per_kw_month": 1, "tiers": [{"above_kw": 2400, "usd_per_kw_month": 0.02}]}]},
    {"energy": TIME_OF_USE, "minimum_usd_per_day": 4000},
    {"energy": [rate | {"tiers": [{"above_kwh": 4000, "usd_per_kwh": 0.1}]} for rate in TIME_OF_USE]},
]
SURCHARGES = [None, None, {"usd_per_mwh_per_mw": 10}, {"steps": [{"above_kw": 2200, "usd_per_mwh": 30}]}]


class Erratic(Policy):
    def propose(self, memory, view):
        chance = np.random.default_rng(view.slot.start)
        return memory, Proposal(chance.uniform(-1500, 1500), "erratic", chance.uniform(0, 800), pays_for_peak=True)


class Greedy(Policy):
    def propose(self, memory, view):
        dear = (view.price_usd_per_mwh or 0) > 60
        return memory, Proposal(-1e6 if dear else 1e6, "greedy", 0.0 if dear else 1e6)


@st.composite
def cases(draw, first="2024-06-30 21:00", whole_quarters=False):
    """A few hours, by default across the end of a month, with gaps in everything."""

    def pick(*options):
        return draw(st.sampled_from(options))

    settlement = pick("5min", "15min", "hourly", "day-ahead", "tariff")
    tariff = ({"energy": TIME_OF_USE} if settlement == "tariff" else {}) | pick(*TARIFFS)
    market = {"settlement": settlement, "price_lag_slots": pick(0, 1, 3), "adder_usd_per_mwh": pick(0, 12.3)}
    site = make_site(
        slot_minutes=pick(5, 5, 15, 60),
        market=market | {"surcharge": pick(*SURCHARGES)},
        tariff=tariff,
        grid={"limit_kw": pick(4000, 2700)},
        battery={"initial_kwh": pick(100, 0, 700), "charge_cost_usd": pick(0, 0.5), "capacity_kwh": pick(1100, 700)},
        deferral=pick(None, {"share": 0.3, "deadline_hours": 1}),
    )
    chance, count = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(1, 70))
    starts = local(first) + site.slot_seconds * (pick(0, 1) + np.arange(count))
    while whole_quarters and (starts[-1] + site.slot_seconds) % 900:
        starts, count = np.append(starts, starts[-1] + site.slot_seconds), count + 1
    prices = chance.normal(pick(50, 50, -40), 60, count)
    prices[chance.random(count) < pick(0, 0.1, 0.6)] = np.nan
    prices[5 : 5 + pick(0, 0, 30)] = np.nan
    load_kw = chance.uniform(*pick((1500, 3000), (0, 1200), (2000, 3300)), count)
    load_kw[chance.random(count) < pick(0, 0.1)] = np.nan
    hours = range(local(first), int(starts[-1]) + 1, 3600)
    day_ahead = tuple(Price(hour, chance.normal(50, 40)) for hour in hours if hour == hours[0] or chance.random() < 0.8)
    opening = Price(int(starts[0]) - site.slot_seconds, 33.3) if np.isnan(prices[0]) else None
    return site, History(starts, prices, load_kw, None, day_ahead, opening)


def baseline_bill(site, history):
    return bill(site, history, Flows.baseline(site, history))


def policy_bill(site, history, policy):
    return bill(site, history, Flows.from_decisions(decide(site, history, policy)))


def booked(site, history, decisions):
    ledger, results = Ledger(site), []
    books = ledger.start()
    for slot, decision in zip(slots(site, history), decisions, strict=True):
        books, settled = ledger.record(books, slot, decision)
        results += settled
    return results + ledger.close(books, prices_after_the_end(site, history))[1]
