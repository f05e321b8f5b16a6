"""The `tidewatt` command."""

import sys
from collections.abc import Iterable
from importlib import import_module
from io import TextIOWrapper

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
    if isinstance(sys.stdout, TextIOWrapper):
        # A name from a user's file may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app([name for name in COMMANDS if name in sys.argv[1:2]] or COMMANDS)(prog_name="tidewatt")
    except TidewattError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        # What the system refuses, such as a full disk. A path that it names is one that the user gave.
        print(f"error: {f'{error.filename}: ' if error.filename else ''}{error.strerror or error}", file=sys.stderr)
        sys.exit(2 if error.filename else 1)
