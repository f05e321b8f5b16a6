"""The report of a sweep of battery sizes."""

from pathlib import Path

from tidewatt.analysis import caveats, sizing_summary
from tidewatt.analysis.sizing import Size, Sizing
from tidewatt.report.page import write_page


def write_size_report(path: Path, sizing: Sizing) -> None:
    write_page(
        path,
        "size.html",
        site=sizing.site.name,
        policy=sizing.site.policy.name,
        period=caveats.period(sizing.site, sizing.history),
        verdict=sizing_summary.verdict(sizing),
        best=sizing.best,
        payback=sizing_summary.payback(sizing.best),
        assumptions=sizing_summary.assumptions(sizing),
        notes=sizing_summary.notes(sizing),
        understood=sizing.history.understood,
        sizes=sizing_summary.size_table(sizing),
        value_chart=_chart(sizing.sizes, "npv_usd"),
        savings_chart=_chart(sizing.sizes, "yearly_savings_usd"),
    )


def _chart(sizes: list[Size], figure: str) -> dict[str, object]:
    lines = [
        {
            "name": f"{power_kw:,.10g} kW",
            "mode": "lines+markers",
            "x": [f"{size.usable_kwh:,.10g}" for size in sizes if size.power_kw == power_kw],
            "y": [getattr(size, figure) for size in sizes if size.power_kw == power_kw],
        }
        for power_kw in sorted({size.power_kw for size in sizes})
    ]
    layout = {
        "showlegend": True,
        "hovermode": "x unified",
        "xaxis": {"type": "category", "title": {"text": "Usable kWh"}, "fixedrange": True},
        "yaxis": {"tickformat": "$,.0f", "rangemode": "tozero", "fixedrange": True},
    }
    return {"data": lines, "layout": layout}
