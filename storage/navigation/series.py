"""One logged quantity against time, with its holes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

# A pause in a log this many times its usual interval is a hole, unless the value held.
HOLE_INTERVALS = 10


class Quantity(NamedTuple):
    steady: float
    """The change across a hole within which it is taken to have held."""
    period: float | None = None


_TWO_METRES = 2e-5  # in degrees of latitude
QUANTITIES = {
    "heading": Quantity(2.0, 360),
    "pitch": Quantity(2.0),
    "roll": Quantity(2.0, 360),
    "x": Quantity(2.0),
    "y": Quantity(2.0),
    "longitude": Quantity(_TWO_METRES, 360),
    "latitude": Quantity(_TWO_METRES),
}


@dataclass(frozen=True, eq=False)
class Series:
    """`dropouts` are the times of rows without a value."""

    seconds: np.ndarray
    values: np.ndarray
    dropouts: np.ndarray

    @classmethod
    def of(
        cls, seconds: Sequence[float] | np.ndarray, values: Sequence[float] | np.ndarray
    ) -> "Series":
        """From rows in any order, with NaN for no value. The first value at each time counts."""
        seconds, values = np.asarray(seconds, float), np.asarray(values, float)
        is_known = np.isfinite(values)
        known, first = np.unique(seconds[is_known], return_index=True)
        return cls(known, values[is_known][first], np.setdiff1d(seconds[~is_known], known))

    def __len__(self) -> int:
        return len(self.seconds)

    @cached_property
    def interval(self) -> float:
        """The usual one between rows."""
        return float(np.median(np.diff(np.union1d(self.seconds, self.dropouts))))

    def changed(self, values: np.ndarray, delay: float = 0.0) -> "Series":
        """With other values at the same rows, or later."""
        return Series.of(
            np.r_[self.seconds, self.dropouts] + delay, np.r_[values, np.nan * self.dropouts]
        )

    def at(self, times: np.ndarray, quantity: Quantity) -> np.ndarray:
        """Interpolated, and unwrapped so that values can be averaged; NaN where not logged."""
        if len(self) < 2 or not times.size:
            return np.full(times.shape, np.nan)
        first, last = self.seconds.searchsorted([times.min(), times.max()])
        near = slice(max(first - 2, 0), last + 2)
        seconds, values = self.seconds[near], self.values[near]
        if quantity.period:
            values = np.unwrap(values, period=quantity.period)
        sampled = np.interp(times, seconds, values)
        intervals, changes = np.diff(seconds), abs(np.diff(values))
        is_hole = intervals > HOLE_INTERVALS * self.interval
        is_hole |= np.diff(np.searchsorted(self.dropouts, seconds)) > 0
        is_hole &= changes > quantity.steady
        following = np.searchsorted(seconds, times).clip(1, len(intervals))
        # The first and last values hold for one interval, but not through a change.
        grace = intervals[[0, -1]] * quantity.steady / np.maximum(changes[[0, -1]], quantity.steady)
        grace = np.minimum(grace, self.interval)
        outside = (times < seconds[0] - grace[0]) | (times > seconds[-1] + grace[1])
        sampled[is_hole[following - 1] | outside] = np.nan
        return sampled
