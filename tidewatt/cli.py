"""The `tidewatt` command."""

import sys
from importlib import import_module
from pkgutil import iter_modules

import typer

from controller.errors import InputError, TidewattError
from tidewatt import commands


def main() -> None:
    app = typer.Typer(
        help="Cut a data centre's power bill with its batteries and deferrable work.",
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )
    app.callback()(lambda: None)
    names = [module.name for module in iter_modules(commands.__path__)]
    for name in [name for name in names if name in sys.argv[1:2]] or names:
        app.command(name)(getattr(import_module(f"tidewatt.commands.{name}"), name))
    try:
        app(prog_name="tidewatt")
    except TidewattError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
