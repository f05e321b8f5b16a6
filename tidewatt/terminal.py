"""Printing to a terminal. No text is ever read as markup, since names come from users' files."""

from collections.abc import Iterable

from rich import box
from rich.console import Console
from rich.table import Column
from rich.table import Table as RichTable

from tidewatt.analysis.tables import Table

# A pipe or a file has no width, and a figure must never be cut short.
PIPE_WIDTH = 120


def show(*parts: str | Table | Iterable[str]) -> None:
    """Each part is a paragraph: a line, a table or several lines."""
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = PIPE_WIDTH
    for number, part in enumerate(part for part in parts if part):
        if number:
            console.print()
        if isinstance(part, Table):
            console.print(_rich(part))
        else:
            console.print(part if isinstance(part, str) else "\n".join(part), soft_wrap=True)


def _rich(table: Table) -> RichTable:
    columns = [
        Column(name, footer, justify="right" if number else "left", overflow="fold")
        for number, (name, footer) in enumerate(zip(table.header, table.total or table.header, strict=True))
    ]
    result = RichTable(
        *columns,
        title=table.title,
        title_justify="left",
        title_style="bold",
        box=box.SIMPLE,
        show_edge=False,
        pad_edge=False,
        show_footer=table.total is not None,
    )
    for row in table.rows:
        result.add_row(*row)
    return result
