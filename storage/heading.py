"""The heading log of a towed or turning array."""

import hashlib

import numpy as np
from pydantic import BaseModel, ConfigDict

from doaflow.storage.faults import Fault, blaming
from doaflow.storage.geometry import DEGREES
from doaflow.storage.tables import is_number, plain_number, read_table
from doaflow.storage.times import SECOND, parse_time

_COLUMNS = {
    "time": ("utc", "timestamp", "datetime", "seconds", "t"),
    "heading": ("trueheading", "hdg"),
}
# Plain numbers above this are POSIX times (1973 onwards), not times into a recording.
_POSIX_FROM = 1e8
# A pause in the log this many times its usual interval is a hole, unless the heading held.
_HOLE_INTERVALS = 10
_STEADY_DEGREES = 2.0


class HeadingLog(BaseModel):
    """Headings in degrees at `seconds` after `origin_ns`, or into each recording if it is None."""

    model_config = ConfigDict(frozen=True)

    origin_ns: int | None
    seconds: tuple[float, ...]
    headings: tuple[float, ...]

    def summary(self) -> dict[str, object]:
        """Stands for the log in provenance, where a long one would outweigh the results."""
        digest = hashlib.sha256(np.array([self.seconds, self.headings], "<f8").tobytes())
        return {
            "origin_ns": self.origin_ns,
            "rows": len(self.seconds),
            "sha256": digest.hexdigest(),
        }

    def over(
        self, start_ns: int | None, starts: np.ndarray, ends: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mean and standard deviation over each span of a recording; NaN where not logged."""
        shift = 0.0
        if self.origin_ns is not None:
            if start_ns is None:
                raise Fault("the heading log is in UTC but its start is unknown; set start_time")
            shift = (start_ns - self.origin_ns) / SECOND
        seconds, headings = np.array(self.seconds), np.unwrap(self.headings, period=360)
        times = shift + starts[:, None] + np.outer(ends - starts, (np.arange(32) + 0.5) / 32)
        sampled = np.interp(times, seconds, headings)
        intervals = np.diff(seconds)
        usual = np.median(intervals)
        is_hole = (intervals > _HOLE_INTERVALS * usual) & (abs(np.diff(headings)) > _STEADY_DEGREES)
        following = np.searchsorted(seconds, times).clip(1, len(intervals))
        # The log's first and last values hold for one interval, but not through a turn.
        turns = abs(np.diff(headings)[[0, -1]])
        grace = intervals[[0, -1]] * _STEADY_DEGREES / np.maximum(turns, _STEADY_DEGREES)
        grace = np.minimum(grace, usual)
        outside = (times < seconds[0] - grace[0]) | (times > seconds[-1] + grace[1])
        sampled[is_hole[following - 1] | outside] = np.nan
        return sampled.mean(axis=1) % 360, sampled.std(axis=1)


def read_heading_log(data: bytes) -> HeadingLog:
    table = read_table(data, _COLUMNS, lambda names: len(names) == 2, "time, heading")
    cells = table.cells("time")
    origin = None
    if is_number(plain_number(cells[0][1])):
        seconds = table.numbers("time", {"s": 1.0, "ms": 1e-3, "utc": 1.0})
        if min(seconds) > _POSIX_FROM:
            origin = 0
        elif (
            not table.units["time"] and min(seconds) > 25_000 and np.ptp(seconds) < len(cells) / 100
        ):
            raise Fault(
                f"line {cells[0][0]}: {cells[0][1]} looks like a spreadsheet's count of days; "
                "write times as 2024-01-31T12:00:00Z, or head seconds 'time (s)'"
            )
    else:
        times = []
        for line, cell in cells:
            with blaming(f"line {line}", Fault):
                times.append(parse_time(cell))
        origin = min(times)
        seconds = [(time - origin) / SECOND for time in times]
    log: dict[float, float] = {}
    headings = table.numbers("heading", DEGREES)
    for (line, cell), second, heading in zip(cells, seconds, headings, strict=True):
        if abs(heading) > 720:
            raise Fault(f"line {line}: {heading:g} is not a heading in degrees")
        if log.setdefault(second, heading) != heading:
            raise Fault(f"line {line}: a second, different heading for the time {cell}")
    if len(log) < 2:
        raise Fault("a heading log needs two times or more; give a fixed heading as a number")
    ordered = sorted(log)
    return HeadingLog(
        origin_ns=origin, seconds=tuple(ordered), headings=tuple(log[key] for key in ordered)
    )
