"""Price-aware control of a data centre's batteries and deferrable work. The names in `__all__` are the public API."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tidewatt.api import (
        Backtest,
        InputError,
        Memory,
        Policy,
        Proposal,
        Site,
        TidewattError,
        View,
        backtest,
        fetch_prices,
        load_site,
        read_load,
        read_prices,
        size,
    )

__all__ = [
    "Backtest",
    "InputError",
    "Memory",
    "Policy",
    "Proposal",
    "Site",
    "TidewattError",
    "View",
    "backtest",
    "fetch_prices",
    "load_site",
    "read_load",
    "read_prices",
    "size",
]


def __getattr__(name: str) -> object:
    """The API loads on first use, so that the command line need not wait for pandas."""
    if name in __all__:
        return getattr(import_module("tidewatt.api"), name)
    raise AttributeError(f"module 'tidewatt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
