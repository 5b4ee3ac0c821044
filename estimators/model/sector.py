"""The range of directions in which sources are wanted."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ..numerics.array_types import Flags, Reals


@dataclass(frozen=True)
class Sector:
    """From `start` through `width` degrees of increasing `angle`: the azimuth or the bearing."""

    angle: str
    start: float
    width: float

    @classmethod
    def of(cls, given: Any) -> "Sector":
        """From `{"azimuth": [from, to]}` or `{"bearing": [from, to]}`; raises ValueError."""
        form = f"sector must be an azimuth or a bearing with [from, to] in degrees, not {given!r}"
        if not isinstance(given, Mapping) or list(given) not in (["azimuth"], ["bearing"]):
            raise ValueError(form)
        ((angle, ends),) = given.items()
        if not isinstance(ends, list | tuple | np.ndarray) or len(ends) != 2:
            raise ValueError(form)
        if not all(isinstance(end, Real) and type(end) is not bool for end in ends):
            raise ValueError(form)
        start, stop = map(float, ends)
        if not math.isfinite(start + stop) or start == stop:
            raise ValueError(
                f"a sector needs two different, finite ends, not {start:g} and {stop:g}"
            )
        return cls(angle, start, (stop - start) % 360 or 360.0)

    def holds(self, degrees: Reals) -> Flags:
        return (degrees - self.start + 1e-9) % 360 <= self.width + 2e-9
