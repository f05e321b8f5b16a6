"""Why a demand charge changed a slot's proposal, in an operator's words."""

from typing import NamedTuple

from controller.policy import View

NOTICEABLE_KW = 0.5


class Cap(NamedTuple):
    names: tuple[str, ...]
    reached_kw: float
    kw: float


def explain(
    view: View,
    battery_kw: float,
    work_kw: float,
    defending: bool,
    worth_usd_per_mwh: float,
    premium_usd_per_mwh: float,
    cap: Cap | None,
) -> str:
    """`defending` says that a limit, not the price, calls for the discharge."""
    price = view.price_usd_per_mwh
    action = "charge" if battery_kw > 0 else "discharge" if battery_kw < 0 else "rest"
    causes = []
    if price is not None and not defending and (battery_kw or not cap):
        causes.append(_compare(price, battery_kw, worth_usd_per_mwh, premium_usd_per_mwh))
    if cap and cap.kw < cap.reached_kw + NOTICEABLE_KW:
        causes.append(f"holding the month's peak at {cap.reached_kw:,.0f} kW ({' and '.join(cap.names)})")
    elif cap:
        causes.append(
            f"letting the month's peak rise to {cap.kw:,.0f} kW ({' and '.join(cap.names)}), "
            "as a lower one cannot be held or would not pay"
        )
    elif defending:
        causes.append("holding the grid limit")
    if work_kw < view.deferrable_kw - NOTICEABLE_KW:
        causes.append(f"putting off {view.deferrable_kw - work_kw:,.0f} kW of work")
    elif work_kw > view.deferrable_kw + NOTICEABLE_KW:
        causes.append(f"catching up on {work_kw - view.deferrable_kw:,.0f} kW of work")
    return f"{action}: {'; '.join(causes) or 'no fresh price'}"


def _compare(price: float, battery_kw: float, worth: float, premium: float) -> str:
    if battery_kw:
        # With a late or averaged price, the policy may expect this slot's to be on the other side.
        side = "below" if battery_kw > 0 else "above"
        agrees = (price < worth) == (battery_kw > 0)
        opening = f"${price:z,.0f}/MWh is {side}" if agrees else f"the price is expected to be {side}"
    else:
        opening = f"at ${price:z,.0f}/MWh no trade gains on"
    share = f", ${premium:,.0f} of it for the peak" if 1 <= premium <= worth else ""
    return f"{opening} the ${worth:z,.0f}/MWh that stored energy is worth{share}".replace("$-", "-$")
