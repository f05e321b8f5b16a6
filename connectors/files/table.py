"""Named columns of text. Every format is brought to this form, so that all share one set of checks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from connectors.files.numbers import is_missing
from connectors.files.text import folded
from controller.errors import InputError

SAMPLE_ROWS = 12


class NothingHereError(InputError):
    """A table holds none of what is asked for. Another sheet or member of the same file still may."""


class NoValuesError(NothingHereError):
    """A table has no rows, or only empty ones."""


class OtherNodeError(NothingHereError):
    """A table lacks the node or column that was named. Another file still may have it."""


@dataclass(frozen=True)
class Table:
    source: str
    names: list[str]
    columns: list[list[str]]
    lines: Sequence[int]
    """Where each row stands in the source."""
    line_word: str = "line"
    titles: str = ""
    """The text above the header."""
    separator: str = ","
    notes: tuple[str, ...] = ()
    sheet: str = ""

    def place(self, row: int) -> str:
        return f"{self.source}, {self.line_word} {self.lines[row]}"

    def sample(self, column: int) -> list[str]:
        """Some filled cells from the top, and some from all the way down."""
        cells = self.columns[column]
        some = cells[:SAMPLE_ROWS] + cells[SAMPLE_ROWS :: len(cells) // SAMPLE_ROWS + 1]
        return [cell for cell in some if not is_missing(cell)]

    def labels(self, column: int) -> list[str]:
        return sorted({cell.strip() for cell in set(self.columns[column])} - {""})

    def where(self, column: int, label: str) -> "Table":
        """The rows with this label, in any letter case."""
        spellings = {cell for cell in set(self.columns[column]) if folded(cell) == folded(label)}
        rows = [row for row, cell in enumerate(self.columns[column]) if cell in spellings]
        if len(rows) == len(self.lines):
            return self
        columns = [[cells[row] for row in rows] for cells in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])
