"""Fills a template and writes it, with its styles and scripts inside."""

from importlib.metadata import version
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from plotly.offline import get_plotlyjs

from controller.errors import InputError
from tidewatt.analysis.tables import dollars, percent


def write_page(path: Path, template: str, **context: object) -> None:
    environment = Environment(loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined)
    environment.filters |= {"dollars": dollars, "percent": percent}
    page = environment.get_template(template).render(plotly_js=get_plotlyjs(), version=version("tidewatt"), **context)
    try:
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: cannot write the report: {error.strerror}") from error
