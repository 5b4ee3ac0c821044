"""Kernels run as plain Python, for a job that is over sooner than the compiler would be."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from types import FunctionType
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher

from . import background
from .identity import names_in

_VARIABLE = "DOAFLOW_INTERPRET_SECONDS"
_DEFAULT_SECONDS = 10.0  # a fraction of what compiling takes, so little is lost on a large job
_deadline: ContextVar[float] = ContextVar("deadline", default=0.0)
# Seconds interpreted with no compiler at work. Counting them brings a loop of small jobs to it.
_spent_in_vain = 0.0


class NeedsCompiler(Exception):
    """The interpreter gave up, and left the arguments as they were."""


@contextmanager
def without_waiting() -> Iterator[None]:
    """Interpret the kernels that have no machine code, for a while, and then have them compiled."""
    token = _deadline.set(time.monotonic() + _allowance() - _spent_in_vain)
    try:
        yield
    finally:
        _deadline.reset(token)
    background.start()


def is_allowed() -> bool:
    return time.monotonic() < _deadline.get()


def run(function: FunctionType, args: tuple[Any, ...]) -> Any:
    global _spent_in_vain
    started = time.monotonic()
    before = [(array, array.copy()) for array in _writable_arrays(args)]
    try:
        with np.errstate(all="ignore"):
            return _plain(_interpreted(function)(*args))
    # Python raises in places where machine code goes on with infinity or NaN. If the error is
    # real, the compiled kernel raises it again.
    except (NeedsCompiler, ArithmeticError, ValueError, TypeError, LookupError) as error:
        for array, values in before:
            array[...] = values
        raise NeedsCompiler from error
    finally:
        if not background.is_busy():
            _spent_in_vain += time.monotonic() - started


def _allowance() -> float:
    text = os.environ.get(_VARIABLE)
    try:
        return float(text) if text else _DEFAULT_SECONDS
    except ValueError:
        raise ValueError(f"{_VARIABLE} must be a number of seconds, not {text!r}") from None


@cache
def _interpreted(function: FunctionType) -> FunctionType:
    """A copy that calls such copies of other kernels, and looks at the clock in its loops."""
    namespace = {**function.__globals__, "range": _timed_range}
    for name in names_in(function.__code__):
        value = namespace.get(name)
        if isinstance(value, Dispatcher) and value.py_func is not function:
            namespace[name] = _interpreted(value.py_func)
    code, name = function.__code__, function.__name__
    return FunctionType(code, namespace, name, function.__defaults__, function.__closure__)


def _timed_range(*limits: int) -> range:
    if time.monotonic() > _deadline.get():
        raise NeedsCompiler
    return range(*limits)


def _writable_arrays(value: Any) -> Iterator[np.ndarray]:
    if isinstance(value, np.ndarray) and value.flags.writeable:
        yield value
    elif isinstance(value, tuple):
        for member in value:
            yield from _writable_arrays(member)


def _plain(value: Any) -> Any:
    """Machine code returns Python's numbers, not NumPy's."""
    if isinstance(value, tuple):
        members = map(_plain, value)
        return type(value)(*members) if hasattr(value, "_fields") else tuple(members)
    return value.item() if isinstance(value, np.generic) else value
