"""Kernels through Numba's public names alone, for a release that has changed its private ones."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

from .options import OPTIONS

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    try:
        return numba.jit(cache=True, **OPTIONS)(function)
    except RuntimeError:  # no folder is writable
        return numba.jit(**OPTIONS)(function)


def writable_folder() -> Path | None:
    """Numba keeps each module's code in a folder of its own under this."""
    return Path(numba.config.CACHE_DIR or Path(__file__).parents[2])


def portable_environment() -> dict[str, str]:
    return {}
