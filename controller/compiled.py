"""Compiling numeric loops with numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """The machine code is kept beside the source, else in the user's cache. With neither, each process compiles."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return cast(Function, njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Function, njit(**options)(function))


def compilable(function: Function) -> Function:
    """It stays plain Python, and compiled functions may call it too."""
    return cast(Function, register_jitable(function))
