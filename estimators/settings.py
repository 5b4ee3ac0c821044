"""What to estimate, and how."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, get_args

from pydantic import ValidationError

from .methods import METHODS
from .model.declaration import Options, Refinement
from .model.problem import Backend, Order
from .model.sector import Sector


@dataclass(frozen=True)
class Settings:
    """The arguments of `estimate` that do not describe the data. Bad ones raise ValueError."""

    method: str = "auto"
    n_sources: int | None = None
    order: Order | None = None
    refine: Refinement | None = None
    false_alarm: float = 0.01
    elevation: bool = False
    backend: Backend = "native"
    options: Mapping[str, Any] = field(default_factory=dict)
    sector: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        _check_choice("method", self.method, METHODS)
        _check_choice("backend", self.backend, get_args(Backend))
        if self.order is not None:
            _check_choice("order", self.order, get_args(Order))
        if self.refine is not None:
            _check_choice("refine", self.refine, get_args(Refinement))
        count = self.n_sources
        if count is not None and (type(count) is bool or not isinstance(count, Integral)):
            raise ValueError(f"n_sources must be a whole number or None, not {count!r}")
        if count is not None and count < 0:
            raise ValueError(f"n_sources cannot be negative, but is {count}")
        if not 0 < self.false_alarm < 1:
            raise ValueError(f"false_alarm must lie between 0 and 1, not {self.false_alarm}")
        if self.backend == "cvxpy" and "cvxpy" not in METHODS[self.method].supports:
            convex = ", ".join(name for name, entry in METHODS.items() if "cvxpy" in entry.supports)
            raise ValueError(f"{self.method} has no cvxpy back end; these have one: {convex}")
        self.method_options()
        self.chosen_sector()

    def chosen_sector(self) -> Sector | None:
        return None if self.sector is None else Sector.of(self.sector)

    def method_options(self) -> Options:
        """The options as the method's own typed object."""
        model = METHODS[self.method].options
        for name in self.options:
            _check_choice(f"option of {self.method}", name, model.model_fields)
        try:
            return model(**self.options)
        except ValidationError as error:
            faults = (" ".join([*map(str, e["loc"]), e["msg"]]) for e in error.errors())
            raise ValueError(f"bad option of {self.method}: {'; '.join(faults)}") from None


def _check_choice(kind: str, value: object, choices: Iterable[str]) -> None:
    names = list(choices)
    if value not in names:
        close = difflib.get_close_matches(str(value).lower(), names, n=1)
        hint = f"did you mean {close[0]!r}? " if close else ""
        raise ValueError(f"unknown {kind} {value!r}: {hint}choices: {', '.join(names) or 'none'}")
