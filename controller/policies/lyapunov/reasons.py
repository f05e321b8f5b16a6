"""Why the paper's rule did what it did, in an operator's words."""

from controller.guard import NEGLIGIBLE_KW
from controller.policies.lyapunov.slot_problem import Offer
from controller.policies.wording import usd
from controller.policy import View
from controller.site import Site

HALF_A_CENT = 0.005


def battery_reason(site: Site, view: View, offer: Offer, battery_kw: float, work_kw: float) -> str:
    price, load_kw, surcharge = offer.price_usd_per_mwh, view.urgent_kw + work_kw, site.market.surcharge
    if surcharge:
        price += surcharge.marginal_usd_per_mwh(load_kw)
    said = f"{usd(price)}/MWh with the surcharge" if surcharge else f"{usd(price)}/MWh"
    if battery_kw > NEGLIGIBLE_KW:
        return f"charge: {said} is below the {usd(offer.charge_worth)}/MWh that storing it is worth"
    if battery_kw < -NEGLIGIBLE_KW:
        if price > offer.discharge_worth:
            return f"discharge: {said} is above the {usd(offer.discharge_worth)}/MWh that stored energy is worth"
        if load_kw > offer.top_kw:
            return f"discharge: waiting work is worth {usd(offer.work_worth)}/MWh, and the grid can carry no more"
        return f"discharge: holding the draw to {load_kw + battery_kw:,.0f} kW avoids a step of the surcharge"
    if not site.battery.usable_kwh:
        return f"rest: there is no battery to use at {said}"
    if price < offer.charge_worth - HALF_A_CENT:
        return f"rest: {said} is cheap, but {_why_no_charge(site, view, offer, load_kw)}"
    if price > offer.discharge_worth + HALF_A_CENT:
        return f"rest: {said} is dear, but {_why_no_discharge(view, load_kw)}"
    low, high = usd(offer.charge_worth), usd(offer.discharge_worth)
    return f"rest: at {said} neither charging (worth {low}) nor discharging (costs {high}) pays"


def work_reason(view: View, offer: Offer, work_kw: float) -> str:
    if not view.backlog.kwh:
        return ""
    worth = f"{usd(offer.work_worth)}/MWh"
    if work_kw > view.least_work_kw + NEGLIGIBLE_KW:
        return f"; deferrable work runs, as it is now worth {worth}"
    if work_kw > NEGLIGIBLE_KW:
        return "; only work that is due runs"
    if offer.work_worth >= offer.price_usd_per_mwh:
        return "; deferrable work waits for room in the draw"
    return f"; deferrable work waits for {worth}"


def _why_no_charge(site: Site, view: View, offer: Offer, load_kw: float) -> str:
    if view.can_charge_kw <= NEGLIGIBLE_KW:
        return "the battery is full"
    if load_kw >= site.grid.limit_kw - NEGLIGIBLE_KW:
        return "the load takes all that the grid can carry"
    if load_kw >= offer.top_kw - NEGLIGIBLE_KW:
        return "a charge would set a new billed peak"
    return f"a charge would not pay {'its fixed cost' if site.battery.charge_cost_usd else 'for the higher surcharge'}"


def _why_no_discharge(view: View, load_kw: float) -> str:
    if view.can_discharge_kw <= NEGLIGIBLE_KW:
        return "the battery is at its reserve"
    return "a discharge would not pay its fixed cost" if load_kw > NEGLIGIBLE_KW else "there is no load to serve"
