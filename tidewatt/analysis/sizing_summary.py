"""A sweep's result in words and as a table."""

from tidewatt.analysis import caveats
from tidewatt.analysis.sizing import Size, Sizing
from tidewatt.analysis.tables import Table, dollars


def verdict(sizing: Sizing) -> str:
    best = sizing.best
    name = f"{best.usable_kwh:,.10g} kWh and {best.power_kw:,.10g} kW"
    if best.npv_usd <= 0:
        return f"No size pays: the best, {name}, loses {dollars(-best.npv_usd)}"
    return f"A battery of {name} pays best, and gains {dollars(best.npv_usd)}"


def payback(size: Size) -> str:
    return "never" if size.payback_years is None else f"{size.payback_years:,.1f} years"


def assumptions(sizing: Sizing) -> dict[str, str]:
    costs, battery = sizing.costs, sizing.site.battery
    found = {
        "Cost": f"${costs.usd_per_kwh:,g} for each usable kWh and ${costs.usd_per_kw:,g} for each kW; "
        f"the {battery.reserve_kwh:,.0f} kWh reserve is taken as already paid for",
        "Lifetime": f"{costs.years:g} years like this period, discounted at {costs.discount_rate * 100:g}%, "
        "with no fade, upkeep, tax or incentive",
        "Round trip": f"{battery.charge_efficiency * battery.discharge_efficiency:.0%}",
        **caveats.assumptions(sizing.site, sizing.history),
    }
    if "Deferral" in found:
        found["Deferral"] += "; what that saves with no battery is not credited to the battery"
    return found


def notes(sizing: Sizing) -> list[str]:
    best, sizes = sizing.best, sizing.sizes
    largest = best.usable_kwh == max(s.usable_kwh for s in sizes) or best.power_kw == max(s.power_kw for s in sizes)
    edge = ["The best size is at the edge of those tried: a larger one may pay more."]
    return sizing.notes + edge if largest and best.npv_usd > 0 and len(sizes) > 1 else sizing.notes


def size_table(sizing: Sizing) -> Table:
    header = ["Usable kWh", "kW", "Cost", "Saved a year", "Hindsight", "Cycles a year", "Payback", "Net present value"]
    rows = [
        [
            f"{size.usable_kwh:,.10g}",
            f"{size.power_kw:,.10g}",
            *map(dollars, (size.cost_usd, size.yearly_savings_usd, size.yearly_hindsight_savings_usd)),
            f"{size.yearly_cycles:,.0f}",
            payback(size),
            dollars(size.npv_usd),
        ]
        for size in sizing.sizes
    ]
    return Table("Every size tried", header, rows)
