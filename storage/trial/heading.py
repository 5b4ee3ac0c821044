"""The heading log of a towed or turning array."""

import hashlib
import re
from dataclasses import replace
from datetime import UTC, tzinfo

import numpy as np
from pydantic import BaseModel, ConfigDict

from doaflow.storage.files.errors import Fault, blaming
from doaflow.storage.files.tables import Table, is_missing, is_number, plain_number, read_table
from doaflow.storage.files.times import SECOND, from_local, parse_time, parse_zone, states_zone
from doaflow.storage.files.units import TIME_COLUMN_SECONDS, is_date_form
from doaflow.storage.trial.positions import DEGREES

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
    """Headings in degrees at `seconds` after `origin_ns`, or into each recording if it is None.

    `dropouts` are the times of rows without a heading.
    """

    model_config = ConfigDict(frozen=True)

    origin_ns: int | None
    seconds: tuple[float, ...]
    headings: tuple[float, ...]
    dropouts: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()

    def summary(self) -> dict[str, object]:
        """Stands for the log in provenance, where a long one would outweigh the results."""
        digest = hashlib.sha256(np.array([self.seconds, self.headings], "<f8").tobytes())
        digest.update(np.array(self.dropouts, "<f8").tobytes())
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
        usual = np.median(np.diff(np.union1d(seconds, self.dropouts)))
        is_hole = intervals > _HOLE_INTERVALS * usual
        is_hole |= np.diff(np.searchsorted(self.dropouts, seconds)) > 0
        is_hole &= abs(np.diff(headings)) > _STEADY_DEGREES
        following = np.searchsorted(seconds, times).clip(1, len(intervals))
        # The log's first and last values hold for one interval, but not through a turn.
        turns = abs(np.diff(headings)[[0, -1]])
        grace = intervals[[0, -1]] * _STEADY_DEGREES / np.maximum(turns, _STEADY_DEGREES)
        grace = np.minimum(grace, usual)
        outside = (times < seconds[0] - grace[0]) | (times > seconds[-1] + grace[1])
        sampled[is_hole[following - 1] | outside] = np.nan
        return sampled.mean(axis=1) % 360, sampled.std(axis=1)


def read_heading_log(data: bytes, timezone: str | None = None) -> HeadingLog:
    """`timezone` is that of the recorder's clock, which a log need not share."""
    table = read_table(data, _COLUMNS, lambda names: len(names) == 2, "time, heading")
    n_rows = len(table.rows)
    table = _complete_in(table, "time")
    logged = _complete_in(table, "heading")
    origin, seconds = _times(table, timezone) if table.rows else (None, [])
    time_of = {line: second for (line, _), second in zip(table.rows, seconds, strict=True)}
    log: dict[float, float] = {}
    headings = logged.numbers("heading", DEGREES)
    for (line, cell), heading in zip(logged.cells("time"), headings, strict=True):
        if abs(heading) > 720:
            raise Fault(
                f"line {line}: {heading:g} is not a heading in degrees; leave a dropout empty"
            )
        if log.setdefault(time_of[line], heading) != heading:
            raise Fault(f"line {line}: a second, different heading for the time {cell}")
    if len(log) < 2:
        raise Fault("a heading log needs two times or more; give a fixed heading as a number")
    notes = table.unapplied_notes("array.heading")
    if n_empty := n_rows - len(logged.rows):
        notes += (f"the heading log has holes: no value in {n_empty} of its {n_rows} rows",)
    ordered = sorted(log)
    return HeadingLog(
        origin_ns=origin,
        seconds=tuple(ordered),
        headings=tuple(log[key] for key in ordered),
        dropouts=tuple(sorted(set(seconds) - set(log))),
        notes=notes,
    )


def _complete_in(table: Table, name: str) -> Table:
    column = table.columns[name]
    return replace(table, rows=[row for row in table.rows if not is_missing(row[1][column])])


def _times(table: Table, timezone: str | None) -> tuple[int | None, list[float]]:
    """The origin, and each row's seconds after it."""
    cells = table.cells("time")
    if is_number(plain_number(cells[0][1])):
        seconds = table.numbers("time", TIME_COLUMN_SECONDS)
        if min(seconds) > _POSIX_FROM:
            return 0, seconds
        if not table.units["time"] and min(seconds) > 25_000 and np.ptp(seconds) < len(cells) / 100:
            raise Fault(
                f"line {cells[0][0]}: {cells[0][1]} looks like a spreadsheet's count of days; "
                "write times as 2024-01-31T12:00:00Z, or head seconds 'time (s)'"
            )
        return None, seconds
    times, zone = [], None
    for line, cell in cells:
        with blaming(f"line {line}", Fault):
            time = parse_time(cell)
            if not states_zone(cell):
                zone = zone or _zone_of(table, timezone)
                time, is_unique = from_local(time, zone)
                if not is_unique:
                    raise Fault(f"the clocks changed around {cell}; write its offset after it")
            times.append(time)
    origin = min(times)
    return origin, [(time - origin) / SECOND for time in times]


def _zone_of(table: Table, timezone: str | None) -> tzinfo:
    """The zone of times that state none, from the unit of their column."""
    unit = table.units["time"] or (
        "utc" if table.headings[table.columns["time"]].lower() == "utc" else ""
    )
    if re.fullmatch(r"(utc|gmt)? ?[+-][\d:]+|utc|z", unit):
        return parse_zone(unit)
    if unit == "local" and timezone:
        return parse_zone(timezone)
    if is_date_form(unit) and not timezone:
        return UTC
    raise Fault(
        "the zone of its times is unclear; head them 'time (UTC)', 'time (UTC+2)' or, "
        "for recordings.timezone, 'time (local)'"
    )
