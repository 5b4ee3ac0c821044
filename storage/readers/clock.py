"""The sample rate and the gaps that a column of times implies."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from doaflow.storage.files.errors import Fault
from doaflow.storage.files.limits import MAX_PARTS

_STEP = 2**20
_UNEVEN = "its times do not rise in even steps; resample it, or remove them and give sample_rate"


@dataclass(frozen=True)
class Clock:
    """`runs` are (first row, rows, samples since the start) of each unbroken stretch."""

    sample_rate: float
    start_ns: int | None
    runs: list[tuple[int, int, int]]
    states_zone: bool = False
    notes: tuple[str, ...] = ()


def read_clock(
    seconds: Callable[[int, int], np.ndarray], count: int, start_ns: int | None
) -> Clock:
    """`seconds(start, stop)` gives the times of those rows, counted from the first row's."""
    firsts, checks, usual = [0], [], 0.0
    for start in range(0, count - 1, _STEP):
        times = seconds(start, min(start + _STEP + 1, count))
        steps = np.diff(times)
        usual = usual or float(np.median(steps))
        if not (np.isfinite(steps).all() and steps.min() > 0.4 * usual > 0):
            raise Fault(_UNEVEN)
        firsts += (start + 1 + np.flatnonzero(steps > 1.6 * usual)).tolist()
        if len(firsts) > MAX_PARTS:
            raise Fault(_UNEVEN)
        rows = np.linspace(0, len(times) - 1, 64).astype(int)
        checks.append((start + rows, times[rows]))
    begins = np.array([seconds(row, row + 1)[0] for row in firsts])
    counts = np.diff([*firsts, count])
    ends = np.array([seconds(row - 1, row)[0] for row in (*firsts[1:], count)])
    rate = _rounded((count - len(firsts)) / (ends - begins).sum(), count)
    for rows, times in checks:
        run = np.searchsorted(firsts, rows, side="right") - 1
        if abs((times - begins[run]) * rate - (rows - np.array(firsts)[run])).max() > 0.75:
            raise Fault(_UNEVEN)
    offsets = [round(begin * rate) for begin in begins.tolist()]
    return Clock(rate, start_ns, list(zip(firsts, counts.tolist(), offsets, strict=True)))


def _rounded(rate: float, count: int) -> float:
    """The roundest rate that rounding of the times could have turned into this one."""
    candidates = (float(f"{rate:.{digits}g}") for digits in range(1, 18))
    return next(near for near in candidates if abs(near / rate - 1) <= min(0.25 / count, 1e-4))
