"""The rows of a heading log that bear on a stretch of a recording."""

import hashlib
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from doaflow.storage.archive.commits import Archive, Segment
from doaflow.storage.files.times import SECOND
from doaflow.storage.trial.heading import HeadingLog


class LogWindows:
    """A window is a start and an end, in seconds from the recording's start."""

    def __init__(self, log: HeadingLog) -> None:
        self.log = log

    def rows(self, start_ns: int | None, window: Sequence[float]) -> np.ndarray:
        """(row, 2): seconds from the recording's start, and heading or NaN. With neighbours."""
        origin = self.log.origin_ns
        shift = 0.0 if origin is None or start_ns is None else (start_ns - origin) / SECOND
        seconds, start, end = self._table[0], shift + window[0], shift + window[1]
        if start > seconds[-1] + self._interval or end < seconds[0] - self._interval:
            return np.empty((0, 2))
        first = min(max(np.searchsorted(seconds, start, "right") - 1, 0), len(seconds) - 2)
        last = max(np.searchsorted(seconds, end) + 1, 2)
        times, headings = self._table[:, first:last]
        missed = self._dropouts[slice(*np.searchsorted(self._dropouts, times[[0, -1]]))]
        times, headings = np.append(times, missed), np.append(headings, missed * np.nan)
        return np.column_stack([np.round(times - shift, 6) + 0.0, headings])

    def mark(self, start_ns: int | None, window: Sequence[float]) -> str:
        """Changes when the headings in the window can. The usual interval says what a hole is."""
        scale = b"%d" % round(math.log2(self._interval))
        return hashlib.sha256(scale + self.rows(start_ns, window).tobytes()).hexdigest()[:16]

    def agrees_with(self, start_ns: int | None, stored: Sequence[Segment]) -> bool:
        return all(self.mark(start_ns, each.summary.window) == each.summary.mark for each in stored)

    @cached_property
    def _table(self) -> np.ndarray:
        return np.array([self.log.seconds, self.log.headings])

    @cached_property
    def _dropouts(self) -> np.ndarray:
        return np.array(self.log.dropouts, float)

    @cached_property
    def _interval(self) -> float:
        return float(np.median(np.diff(np.union1d(self._table[0], self._dropouts))))

    def __getstate__(self) -> dict[str, HeadingLog]:
        return {"log": self.log}


def stored_log(archive: Archive, headings: Sequence[Segment], start_ns: int | None) -> HeadingLog:
    """As much of the log as the archive keeps with a recording."""
    tables = archive.objects.map(lambda each: archive.store(each).read_array("log"), headings)
    rows = np.concatenate(list(tables))
    dropouts = np.unique(rows[np.isnan(rows[:, 1]), 0]).tolist()
    rows = rows[~np.isnan(rows[:, 1])]
    seconds, first = np.unique(rows[:, 0], return_index=True)
    if len(seconds) < 2:  # the log did not reach this recording
        return HeadingLog(origin_ns=start_ns, seconds=(-3.0, -2.0), headings=(0.0, 0.0))
    return HeadingLog(
        origin_ns=start_ns,
        seconds=seconds.tolist(),
        headings=rows[first, 1].tolist(),
        dropouts=dropouts,
    )
