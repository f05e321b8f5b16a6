"""The `tidewatt` command."""

import sys
from collections.abc import Iterable
from importlib import import_module

import typer

from controller.errors import InputError, TidewattError

# In the order that help lists them. Each is the function of that name in the module of that name.
COMMANDS = (
    "demo", "init", "backtest", "size", "prices", "fetch", "paper", "replay",
    "doctor", "simulate", "run", "status", "pause", "resume",
)  # fmt: skip


def build_app(names: Iterable[str] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        help="Cut a data centre's power bill with its batteries and deferrable work.",
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )
    app.callback()(lambda: None)
    for name in names:
        app.command(name)(getattr(import_module(f"tidewatt.commands.{name}"), name))
    return app


def main() -> None:
    try:
        build_app([name for name in COMMANDS if name in sys.argv[1:2]] or COMMANDS)(prog_name="tidewatt")
    except TidewattError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
