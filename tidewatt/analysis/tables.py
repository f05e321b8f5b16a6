"""The headline and the tables of a backtest, as text that the terminal and the report both show."""

from math import fsum
from typing import NamedTuple

from tidewatt.analysis.summary import Summary


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    total: list[str] | None = None


def dollars(amount: float) -> str:
    digits = 2 if 0.005 <= abs(amount) < 100 else 0
    return f"{'-' if round(amount, digits) < 0 else ''}${abs(amount):,.{digits}f}"


def percent(share: float | None) -> str:
    return "n/a" if share is None else f"{share:.1%}"


def headline(summary: Summary) -> str:
    saved_usd = summary["savings_usd"]
    if abs(saved_usd) < 0.005:
        return "would have saved nothing"
    return f"would have {'saved' if saved_usd > 0 else 'lost'} {dollars(abs(saved_usd))}"


def policy_table(summary: Summary) -> Table:
    rows = [
        [
            run["policy"],
            dollars(run["cost_usd"]),
            dollars(run["savings_usd"]),
            percent(run["share_of_hindsight"]),
            f"{run['cycles']:,.1f}",
        ]
        for run in summary["policies"]
    ]
    best_usd = summary["hindsight_savings_usd"]
    ceiling = ["hindsight (the ceiling)", dollars(summary["baseline_usd"] - best_usd), dollars(best_usd), "", ""]
    return Table("Policies beside hindsight", ["Policy", "Bill", "Saved", "Of hindsight", "Cycles"], rows, ceiling)


def month_table(summary: Summary) -> Table:
    def row(name: str, months: list[Summary]) -> list[str]:
        without, result = (fsum(month[side]["total_usd"] for month in months) for side in ("baseline", "tidewatt"))
        best_usd = fsum(month["hindsight_savings_usd"] for month in months)
        peaks = (max(month[side]["peak_kw"] for month in months) for side in ("baseline", "tidewatt"))
        return [name, *map(dollars, (without, result, without - result, best_usd)), *(f"{kw:,.0f}" for kw in peaks)]

    header = ["Month", "Without", "With", "Saved", "Hindsight saves", "Peak kW without", "Peak kW with"]
    months = summary["months"]
    return Table("The bill by month", header, [row(month["month"], [month]) for month in months], row("total", months))


def item_table(title: str, months: list[Summary]) -> Table:
    def row(name: str, items: list[str]) -> list[str]:
        without, result, best = (
            fsum(month[side]["items_usd"].get(item, 0.0) for month in months for item in items)
            for side in ("baseline", "tidewatt", "hindsight")
        )
        return [name, *map(dollars, (without, result, without - result, without - best))]

    items = list(months[0]["baseline"]["items_usd"] | months[0]["hindsight"]["items_usd"])
    header = ["Item", "Without", "With", "Saved", "Hindsight saves"]
    return Table(title, header, [row(item, [item]) for item in items], row("total", items))
