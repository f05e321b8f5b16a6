"""Sites and histories in the paper's terms: no losses, no reserve, and power in MW."""

import numpy as np
from msgspec.structs import replace

from controller.billing import Bill, Flows, bill
from controller.history import History
from controller.series import Floats
from controller.site import Battery, PolicyChoice, Site
from tidewatt.analysis.backtest import decide

# 1 January 2005, where the paper's prices begin. Nothing depends on the date.
FIRST_START = 1_104_537_600


def ideal_battery(
    size_mw_slots: float, slot_minutes: int, charge_mw: float, discharge_mw: float, slot_cost_usd: float = 0.0
) -> Battery:
    return Battery(
        capacity_kwh=size_mw_slots * 1000 * slot_minutes / 60,
        reserve_kwh=0.0,
        charge_kw=charge_mw * 1000,
        discharge_kw=discharge_mw * 1000,
        charge_efficiency=1.0,
        discharge_efficiency=1.0,
        charge_cost_usd=slot_cost_usd,
        discharge_cost_usd=slot_cost_usd,
    )


def history_of(prices: Floats, load_mw: Floats, slot_minutes: int) -> History:
    return History(FIRST_START + np.arange(len(prices)) * slot_minutes * 60, prices, load_mw * 1000)


def run(site: Site, history: History, policy: PolicyChoice) -> Bill:
    return bill(site, history, Flows.from_decisions(decide(replace(site, policy=policy), history)))


def baseline_usd(site: Site, history: History) -> float:
    return bill(site, history, Flows.baseline(site, history)).total_usd
