"""Compile inner loops with Numba, once per installation."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile `function` at its first call and keep the machine code on disk.

    Kernels of other modules must be imported by name (`from .module import kernel_name`).
    """
    # Numba notices a change only in the kernel's own file, so the cache's name covers the rest.
    function.__qualname__ += "_" + _fingerprint(function.__module__)
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
        _NOTICE.remark = "no folder is writable, so this recurs: set NUMBA_CACHE_DIR"
        return cast(Function, numba.njit(**_OPTIONS)(function))


@cache
def _fingerprint(module_name: str) -> str:
    """A hash of the module's source and of every module whose kernels it can call."""
    module = sys.modules[module_name]
    callees = {
        value.py_func.__module__
        for value in vars(module).values()
        if isinstance(value, numba.core.dispatcher.Dispatcher)
    }
    digest = hashlib.sha256(Path(str(module.__file__)).read_bytes())
    for callee in sorted(callees - {module_name}):
        digest.update(_fingerprint(callee).encode())
    return digest.hexdigest()[:8]


class _CompileNotice(event.Listener):
    """Say once why the first call pauses."""

    def __init__(self) -> None:
        self.remark = "only the first use needs this"
        self.given = False

    def on_start(self, happening: event.Event) -> None:
        if not self.given and happening.data["dispatcher"].__module__.startswith("doaflow."):
            self.given = True
            print(f"doaflow: compiling the solvers ({self.remark})", file=sys.stderr, flush=True)

    def on_end(self, happening: event.Event) -> None:
        """Nothing to report."""


_NOTICE = _CompileNotice()
event.register("numba:compile", _NOTICE)
