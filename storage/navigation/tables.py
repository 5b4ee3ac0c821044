"""Navigation and heading logs as CSV."""

import re
from dataclasses import replace
from datetime import UTC, tzinfo

import numpy as np

from doaflow.storage.files.errors import Fault, blaming
from doaflow.storage.files.listing import fold
from doaflow.storage.files.tables import (
    Table,
    column_meaning,
    is_missing,
    is_number,
    plain_number,
    read_table,
)
from doaflow.storage.files.times import SECOND, from_local, parse_time, parse_zone, states_zone
from doaflow.storage.files.units import (
    DEGREES,
    METRES,
    METRES_A_SECOND,
    TIME_COLUMN_SECONDS,
    is_date_form,
)
from doaflow.storage.navigation.log import PLACES, Logbook
from doaflow.storage.navigation.series import Series

_OF_HEADINGS = {
    "time": ("utc", "timestamp", "datetime", "seconds", "t"),
    "heading": ("trueheading", "hdg"),
    "magneticheading": ("headingmagnetic", "magheading", "headingmag", "hdm"),
    "reference": ("headingreference", "headingref"),
    "speed": (),
    "sog": ("speedoverground", "groundspeed"),
}
_OF_THE_REST = {
    "course": ("cog", "courseoverground"),
    "latitude": ("lat",),
    "longitude": ("lon", "long", "lng"),
    "x": ("east", "easting"),
    "y": ("north", "northing"),
    "pitch": (),
    "roll": (),
    "variation": ("declination", "magvar", "magneticvariation"),
    "fix": ("fixquality", "quality", "fixtype"),
}
_MAGNETIC, _TRUE = re.compile(r"(°|deg\w*)?[ _]?m(ag(netic)?)?"), re.compile(r"t(rue)?")
_NO_FIX = re.compile(r"0([.,]0*)?|v|no( ?fix)?|none|invalid|false")
# What AIS and compasses write for no value.
_NO_HEADING, _NO_LATITUDE, _NO_LONGITUDE, _NO_COURSE = (511, -1), 91, 181, 360
# Plain numbers above this are POSIX times (1973 onwards), not times into a recording.
_POSIX_FROM = 1e8


def read_heading_table(data: bytes, timezone: str | None = None) -> Logbook:
    """`timezone` is that of the recorder's clock, which a log need not share."""

    def is_enough(names: set[str]) -> bool:
        return "time" in names and bool(names & {"heading", "magneticheading"})

    table = read_table(data, _OF_HEADINGS, is_enough, "time, heading")
    meanings = [column_meaning(heading, _OF_THE_REST) for heading in table.headings]
    places = [m[0] for m in meanings if m and any(m[0] in pair for pair in PLACES)]
    notes = table.unapplied_notes("array.heading")
    if len(places) > 1:
        notes += (
            f"{' and '.join(places)} in array.heading are not applied; "
            "give the log as array.navigation if the array moves",
        )
    return _logbook(table, timezone, notes)


def read_navigation_table(data: bytes, timezone: str | None = None) -> Logbook:
    def is_enough(names: set[str]) -> bool:
        has_place = any(names & set(pair) for pair in PLACES)
        return "time" in names and (
            has_place or bool(names & {"heading", "magneticheading", "course"})
        )

    wanted = "time, and heading, course, latitude and longitude, or x and y"
    table = read_table(data, _OF_HEADINGS | _OF_THE_REST, is_enough, wanted)
    for first, second in PLACES:
        if (first in table) != (second in table):
            raise Fault(f"it needs a column for both {first} and {second}")
    if "x" in table and "latitude" in table:
        raise Fault("it has both x, y and latitude, longitude; keep one pair")
    return _logbook(table, timezone, table.unapplied_notes("array.navigation"))


def _logbook(table: Table, timezone: str | None, notes: tuple[str, ...]) -> Logbook:
    n_rows, table = len(table.rows), _complete_in(table, "time")
    origin, seconds = _times(table, timezone) if table.rows else (None, [])
    columns = _places(table) | _directions(table)
    columns |= {
        name: _column(table, name, DEGREES)
        for name in ("pitch", "roll", "variation")
        if name in table
    }
    for name, limit in (("pitch", 90), ("roll", 360), ("variation", 180)):
        _refuse(table, abs(columns.get(name, np.zeros(0))) > limit, f"a {name} in degrees", name)
    order = np.argsort(seconds, kind="stable")
    for name in columns.keys() - {"speed", "magnetic"}:
        rows = order[np.isfinite(columns[name][order])]
        is_other = (np.diff(np.array(seconds)[rows]) == 0) & (np.diff(columns[name][rows]) != 0)
        if is_other.any():
            line, cell = table.cells("time")[rows[1:][is_other][0]]
            raise Fault(f"line {line}: a second, different {name} for the time {cell}")
    for name, what in (("heading", "value"), ("x", "place"), ("latitude", "place")):
        if name in columns and (n_empty := n_rows - np.isfinite(columns[name]).sum()):
            kind = "heading" if name == "heading" else "navigation"
            notes += (f"the {kind} log has holes: no {what} in {n_empty} of its {n_rows} rows",)
    return Logbook(origin, {name: Series.of(seconds, v) for name, v in columns.items()}, notes)


def _column(table: Table, name: str, scales: dict[str, float]) -> np.ndarray:
    values = np.full(len(table.rows), np.nan)
    is_given = [not is_missing(row[table.columns[name]]) for _, row in table.rows]
    values[is_given] = _complete_in(table, name).numbers(name, scales)
    return values


def _texts(table: Table, name: str) -> list[str]:
    return [fold(row[table.columns[name]]) for _, row in table.rows]


def _refuse(table: Table, is_wrong: np.ndarray, what: str, name: str) -> None:
    if is_wrong.any():
        line, row = table.rows[is_wrong.argmax()]
        raise Fault(f"line {line}: {row[table.columns[name]]} is not {what}; leave a dropout empty")


def _places(table: Table) -> dict[str, np.ndarray]:
    if "x" in table:
        places = {name: _column(table, name, METRES) for name in PLACES[0]}
    elif "latitude" in table:
        places = {name: _column(table, name, DEGREES) for name in PLACES[1]}
        longitude, latitude = places.values()
        longitude[(longitude == _NO_LONGITUDE) & (latitude == _NO_LATITUDE)] = np.nan
        latitude[latitude == _NO_LATITUDE] = np.nan
        _refuse(table, abs(latitude) > 90, "a latitude in decimal degrees", "latitude")
        _refuse(table, abs(longitude) > 360, "a longitude in decimal degrees", "longitude")
    else:
        return {}
    is_lost = np.isnan(list(places.values())).any(axis=0) | _has_no_fix(table)
    return {name: np.where(is_lost, np.nan, values) for name, values in places.items()}


def _has_no_fix(table: Table) -> np.ndarray:
    cells = _texts(table, "fix") if "fix" in table else [""] * len(table.rows)
    return np.array([bool(_NO_FIX.fullmatch(cell)) for cell in cells], bool)


def _directions(table: Table) -> dict[str, np.ndarray]:
    found = {}
    if speed := next((name for name in ("sog", "speed") if name in table), None):
        # Only standing still matters, so a speed that cannot be read is no reason to refuse.
        cells = (plain_number(cell).replace(",", ".") for cell in _texts(table, speed))
        scale = METRES_A_SECOND.get(table.units[speed], 1.0)
        found["speed"] = scale * np.array([float(c) if is_number(c) else np.nan for c in cells])
    if "course" in table:
        found["course"] = np.where(_has_no_fix(table), np.nan, _angles(table, "course"))
        if "cog" in fold(table.headings[table.columns["course"]]):
            found["course"][found["course"] == _NO_COURSE] = np.nan
    if name := next((name for name in ("heading", "magneticheading") if name in table), None):
        title = fold(table.headings[table.columns[name]])
        is_magnetic = name != "heading" or bool(_MAGNETIC.fullmatch(table.units[name]))
        magnetic = np.full(
            len(table.rows), 1.0 if is_magnetic else 0.0 if "true" in title else np.nan
        )
        for row, cell in enumerate(_texts(table, "reference") if "reference" in table else ()):
            if _MAGNETIC.fullmatch(cell) or _TRUE.fullmatch(cell):
                magnetic[row] = cell[0] != "t"
        if _MAGNETIC.fullmatch(unit := table.units[name]) or _TRUE.fullmatch(unit):
            table = replace(table, units=table.units | {name: "deg"})
        found |= {"heading": _angles(table, name), "magnetic": magnetic}
        # A receiver that stands still has no course, and many write 0 for it as their heading.
        found["heading"][(found["heading"] == 0) & (found.get("speed") == 0)] = np.nan
    return found


def _angles(table: Table, name: str) -> np.ndarray:
    """Without the codes for none, unless the log has other values beyond the compass too."""
    values = _column(table, name, DEGREES)
    _refuse(table, abs(values) > 720, "a heading in degrees", name)
    for code, is_beyond in zip(_NO_HEADING, (values > 360, values < 0), strict=True):
        if (values[is_beyond] == code).all():
            values[is_beyond] = np.nan
    return values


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
