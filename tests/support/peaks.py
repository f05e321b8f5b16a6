"""Made-up loads and sites with demand charges, and what control did to their bills."""

import numpy as np

from controller.billing import Flows, bill
from tests.support.sites import decide, make_site

HOUR = 12
DAY = 24 * HOUR


def billed_site(usd_per_kw=20, tariff=None, **changes):
    return make_site(tariff={"demand": [{"usd_per_kw_month": usd_per_kw}]} | (tariff or {}), **changes)


def daily(days, usual, *spans):
    """One value a slot. Each span is a first hour, an end hour and the value between them."""
    day = np.full(DAY, float(usual))
    for first, end, value in spans:
        day[round(first * HOUR) : round(end * HOUR)] = value
    return np.tile(day, days)


def column(decisions, name):
    return np.array([getattr(decision, name) for decision in decisions])


def peak_kw(decisions):
    return column(decisions, "grid_kw").reshape(-1, 3).mean(axis=1).max()


def outcome(site, history):
    """The decisions, and the bills without and with them."""
    decisions = decide(site, history)
    baseline = bill(site, history, Flows.baseline(site, history))
    return decisions, baseline, bill(site, history, Flows.from_decisions(decisions))
