"""An experiment's figures, in the one form that the terminal and the page both show."""

from collections.abc import Sequence
from dataclasses import dataclass

from tidewatt.analysis.tables import Table


@dataclass(frozen=True)
class Row:
    label: str
    values: Sequence[float]
    form: str
    """How a value is written, such as '{:.1%}'."""
    printed: bool = False
    """The figures are the paper's, not ours."""
    curve: str = ""
    """Rows that name a curve are drawn, and those that name the same one share a colour."""

    @property
    def cells(self) -> list[str]:
        return [self.form.format(value) for value in self.values]


@dataclass(frozen=True)
class Findings:
    title: str
    measure: str
    across: str
    columns: Sequence[float] | Sequence[str]
    rows: Sequence[Row]
    note: str

    @property
    def table(self) -> Table:
        return Table(
            self.measure, [self.across, *map(str, self.columns)], [[row.label, *row.cells] for row in self.rows]
        )
