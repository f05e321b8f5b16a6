"""Why the demand charge changed a slot's proposal, in an operator's words."""

from controller.policy import View

NOTICEABLE_KW = 0.5


def explain(
    view: View,
    battery_kw: float,
    work_kw: float,
    defending: bool,
    worth_usd_per_mwh: float,
    premium_usd_per_mwh: float,
    cap: tuple[tuple[str, ...], float, float] | None,
) -> str:
    """`cap` is set where the draw stops at one: the charges' names, their peak so far, and the cap, both in kW."""
    price = view.price_usd_per_mwh
    action = "charge" if battery_kw > 0 else "discharge" if battery_kw < 0 else "rest"
    causes = []
    if price is not None and not defending and (battery_kw or not cap):
        relation = "is below" if battery_kw > 0 else "is above" if battery_kw < 0 else "against"
        share = f", {_usd(premium_usd_per_mwh)} of it for the peak" if premium_usd_per_mwh >= 1 else ""
        causes.append(
            f"{_usd(price)}/MWh {relation} the {_usd(worth_usd_per_mwh)}/MWh that stored energy is worth{share}"
        )
    if cap:
        names, reached_kw, cap_kw = cap
        name = " and ".join(names)
        if cap_kw < reached_kw + NOTICEABLE_KW:
            causes.append(f"holding the month's peak at {reached_kw:,.0f} kW ({name})")
        else:
            causes.append(
                f"letting the month's peak rise to {cap_kw:,.0f} kW ({name}), "
                f"since holding {reached_kw:,.0f} kW would cost more or cannot last"
            )
    elif defending:
        causes.append("holding the grid limit")
    if work_kw < view.deferrable_kw - NOTICEABLE_KW:
        causes.append(f"putting off {view.deferrable_kw - work_kw:,.0f} kW of work")
    elif work_kw > view.deferrable_kw + NOTICEABLE_KW:
        causes.append(f"catching up on {work_kw - view.deferrable_kw:,.0f} kW of work")
    return f"{action}: {'; '.join(causes) or 'no fresh price'}"


def _usd(amount: float) -> str:
    return f"${abs(amount):,.0f}" if amount > -0.5 else f"-${-amount:,.0f}"
