"""Sites in the paper's terms, and the `lyapunov` policy driven with no guard."""

from math import inf

import numpy as np

from controller.backlog import Backlog
from controller.modes import Mode
from controller.peaks import Peaks
from controller.policies.lyapunov import Lyapunov
from controller.policy import View
from controller.quotes import Quotes
from controller.slot import Slot
from tests.support.sites import make_site

LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1, "wear_usd_per_mwh": 0}


def band(floor, ceiling, name="lyapunov"):
    return {"name": name, "price_floor_usd_per_mwh": float(floor), "price_ceiling_usd_per_mwh": float(ceiling)}


def hourly_site(y_min, y_max, r_max, d_max, p_peak, prices, battery=None, w_max=None, **more):
    """With slots of an hour, kW and kWh are the same number, as in the paper."""
    sizes = {
        "reserve_kwh": y_min,
        "initial_kwh": y_min,
        "capacity_kwh": y_max,
        "charge_kw": r_max,
        "discharge_kw": d_max,
    }
    load = dict.fromkeys(("typical_kw", "max_kw"), w_max or p_peak) | more.pop("load", {})
    return make_site(
        slot_minutes=60,
        grid={"limit_kw": p_peak},
        load=load,
        battery=LOSSLESS | sizes | (battery or {}),
        policy=band(*prices),
        **more,
    )


def open_view(site, price, stored_kwh, urgent_kw, arrival_kw=0.0, waiting_kwh=0.0):
    """It tells the policy only the ratings: not how full the battery is allowed to get, and no deadline."""
    backlog = Backlog(waiting_kwh + arrival_kw * site.slot_hours)
    most_work_kw = min(backlog.kwh / site.slot_hours, site.max_load_kw - urgent_kw)
    return View(
        Slot(0), Mode.NORMAL, price, 0, Quotes(), stored_kwh, site.battery.charge_kw, site.battery.discharge_kw,
        urgent_kw, arrival_kw, backlog, 0.0, most_work_kw, Peaks(), inf,
    )  # fmt: skip


def unguarded(site, prices, urgent_kw, arrival_kw=None):
    """Does just what the policy says, with no clipping. Columns: grid, battery, work, Y, U, Z."""
    policy, battery, hours = Lyapunov(site), site.battery, site.slot_hours
    memory, stored, waiting, rows = policy.start(), battery.start_kwh, 0.0, []
    arrivals = np.zeros(len(prices)) if arrival_kw is None else arrival_kw
    for price, urgent, arrival in zip(prices.tolist(), urgent_kw.tolist(), arrivals.tolist(), strict=True):
        memory, proposal = policy.propose(memory, open_view(site, price, stored, urgent, arrival, waiting))
        kw, work = proposal.battery_kw, proposal.work_kw
        stored += kw * hours * (battery.charge_efficiency if kw > 0 else 1 / battery.discharge_efficiency)
        waiting += (arrival - work) * hours
        rows.append((urgent + work + kw, kw, work, stored, waiting, memory.recent.z_kwh))
    return np.array(rows).T


def hard_series(random, low, high, count):
    """Runs of every length, mostly at the two ends of the range, where bounds are reached."""
    values = np.clip(random.uniform(2 * low - high, 2 * high - low, count), low, high)
    return np.repeat(values, random.choice([1, 1, 2, 5, 40], count))[:count]
