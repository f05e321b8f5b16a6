"""The experiments as one page, with their curves."""

from pathlib import Path

from tidewatt.paper.findings import Findings
from tidewatt.report.page import write_page

COLOURS = ("#0b6e7f", "#c9761a", "#6a4fa3")


def write_paper_report(path: Path, found: list[Findings]) -> None:
    write_page(path, "paper.html", experiments=[(findings, _chart(findings)) for findings in found])


def _chart(findings: Findings) -> dict[str, object] | None:
    rows = [row for row in findings.rows if row.curve]
    if not rows:
        return None
    curves = list(dict.fromkeys(row.curve for row in rows))
    lines = [
        {
            "name": row.label,
            "mode": "lines+markers",
            "x": findings.columns,
            "y": row.values,
            "line": {"color": COLOURS[curves.index(row.curve)], "dash": "dot" if row.printed else "solid"},
        }
        for row in rows
    ]
    layout = {
        "hovermode": "x unified",
        "xaxis": {"title": {"text": findings.across}, "tickvals": findings.columns, "fixedrange": True},
        "yaxis": {"tickformat": ".1%" if "%" in rows[0].form else "$.2f", "fixedrange": True},
    }
    return {"data": lines, "layout": layout}
