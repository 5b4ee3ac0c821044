"""Everything in the program that a kernel's machine code depends on, and no path or time."""

import hashlib
from collections.abc import Iterator, Mapping, Set
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from numba.core import types
from numba.core.dispatcher import Dispatcher


class Identity(NamedTuple):
    kernel: str
    signature: str
    source: str


def identify(kernel: Dispatcher, signature: tuple[types.Type, ...]) -> Identity:
    function = kernel.py_func
    return Identity(
        f"{function.__module__.removeprefix('doaflow.')}.{function.__name__}",
        digest([_describe_type(kind) for kind in signature]),
        digest(_describe(kernel, {})),
    )


def digest(description: object) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()[:12]


def _names_in(code: CodeType) -> Iterator[str]:
    """The globals and attributes that the code and its inner functions mention."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _describe_type(kind: types.Type) -> object:
    if not isinstance(kind, types.BaseTuple):
        return str(kind)
    # A named tuple's own text leaves out the order of its fields.
    named = _describe(kind.instance_class, {}) if isinstance(kind, types.BaseNamedTuple) else None
    return named, [_describe_type(member) for member in kind]


def _describe(value: Any, seen: dict[FunctionType, str]) -> object:
    """Numba freezes the globals that a kernel reads, so they count by value."""
    if isinstance(value, Dispatcher):
        return _describe(value.targetoptions, seen), _describe_function(value.py_func, seen)
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, _describe(value.co_consts, seen)
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, np.generic):
        return value.dtype.str, value.tobytes()
    if isinstance(value, tuple):
        return _describe(type(value), seen), [_describe(member, seen) for member in value]
    if isinstance(value, Mapping):
        return [(name, _describe(value[name], seen)) for name in sorted(value)]
    if isinstance(value, Set):
        return sorted(map(repr, value))
    if isinstance(value, type):
        fields = getattr(value, "_fields", ()), getattr(value, "_field_defaults", {})
        return value.__module__, value.__qualname__, _describe(fields[1], seen), fields[0]
    if isinstance(value, ModuleType) or callable(value):
        return getattr(value, "__name__", str(value))
    return repr(value)


def _describe_function(function: FunctionType, seen: dict[FunctionType, str]) -> str:
    if function not in seen:
        seen[function] = function.__name__  # for a kernel that calls itself
        code = function.__code__
        constants = tuple(None if item == function.__doc__ else item for item in code.co_consts)
        cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
        names = list(dict.fromkeys(_names_in(code)))
        reached = tuple(_reached(function.__globals__, names, function.__module__, set()))
        own = code.co_code, code.co_names, code.co_varnames[: code.co_argcount]
        values = constants, function.__defaults__, cells, reached
        seen[function] = digest((own, _describe(values, seen)))
    return seen[function]


def _reached(
    namespace: Mapping[str, Any], names: list[str], home: str, entered: set[ModuleType]
) -> Iterator[Any]:
    """The values of `names`, also as attributes of the modules among them, libraries apart."""
    for name in names:
        if name not in namespace:
            continue
        value = namespace[name]
        yield value
        if isinstance(value, ModuleType) and value not in entered:
            entered.add(value)
            if value.__name__.partition(".")[0] == home.partition(".")[0]:
                yield from _reached(vars(value), names, home, entered)
