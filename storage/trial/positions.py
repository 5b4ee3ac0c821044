"""Sensor positions: as the user gave them, and in local metres."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from doaflow.storage.files.errors import Fault
from doaflow.storage.files.sensor_ids import ID_HEADINGS
from doaflow.storage.files.tables import OtherColumns, Table, plain_id, read_table
from doaflow.storage.files.units import DEGREES, METRES

Point = tuple[float, float, float]

_COLUMNS = {
    "id": ID_HEADINGS,
    "x": ("east", "easting"),
    "y": ("north", "northing"),
    "z": ("up", "elevation", "elev", "height", "altitude", "alt"),
    "depth": (),
    "latitude": ("lat",),
    "longitude": ("lon", "long", "lng"),
}
_ALWAYS = (-(2**63), 2**63)
_WGS84_RADIUS = 6_378_137.0
_WGS84_ECCENTRICITY_SQUARED = 6.69437999014e-3


class Instrument(NamedTuple):
    """Degrees as in SEED, where a dip of −90 is up; `poles` holds their sizes."""

    azimuth: float | None = None
    dip: float | None = None
    sensitivity: float | None = None
    units: str = ""
    poles: tuple[float, ...] = ()


class Geometry(BaseModel):
    """Rows of (x, y, z) in metres or, if `geographic`, of (latitude, longitude, height).

    `epochs` holds the period of each row in nanoseconds, where the source has periods.
    `changing` names the sensors that have another epoch later in the period given to `at`.
    """

    model_config = ConfigDict(frozen=True)

    points: tuple[Point, ...]
    ids: tuple[str, ...] | None = None
    geographic: bool = False
    epochs: tuple[tuple[int | None, int | None], ...] | None = None
    # These do not bear on the ingested samples, so they stay out of their key.
    instruments: tuple[Instrument, ...] = Field(default=(), exclude=True)
    other_columns: OtherColumns = Field(default=(), exclude=True)
    notes: tuple[str, ...] = Field(default=(), exclude=True)
    changing: tuple[str, ...] = Field(default=(), exclude=True)

    def reduce_keys(self) -> dict[str, Any]:
        """What else decides the covariances, where there is any."""
        keys = {"instruments": self.instruments, "other_columns": self.other_columns}
        return {name: value for name, value in keys.items() if value}

    def at(self, start_ns: int | None, end_ns: int | None = None) -> "Geometry":
        """Each sensor's distinct rows when it first operated in a period, or at one time."""
        if self.epochs is None or self.ids is None:
            return self
        first, last = (start_ns, end_ns or start_ns + 1) if start_ns is not None else _ALWAYS
        periods = [
            (max(first, _ALWAYS[0] if start is None else start), min(last, end or _ALWAYS[1]))
            for start, end in self.epochs
        ]
        instruments = self.instruments or [Instrument()] * len(self.ids)
        running = [row for row, (start, end) in enumerate(periods) if start < end]
        firsts: dict[str, int] = {}
        for row in running:
            firsts[self.ids[row]] = min(firsts.get(self.ids[row], last), periods[row][0])
        kept: dict[tuple[str, Point], Instrument] = {}
        for row in running:
            if start_ns is None or periods[row][0] == firsts[self.ids[row]]:
                kept.setdefault((self.ids[row], self.points[row]), instruments[row])
        changed = [
            self.ids[row]
            for row in running
            if kept.get((self.ids[row], self.points[row])) != instruments[row]
        ]
        if not kept:
            raise Fault("no epoch in array.positions covers the time when it was recorded")
        ids, points = zip(*kept, strict=True)
        return Geometry(
            points=points,
            ids=ids,
            geographic=self.geographic,
            instruments=tuple(kept.values()),
            changing=tuple(changed),
        )


def read_geometry_table(data: bytes) -> Geometry:
    table = read_table(
        data,
        _COLUMNS,
        lambda names: bool(names & {"x", "y", "z", "depth"}) or {"latitude", "longitude"} <= names,
        "x, y, z or latitude, longitude",
    )
    geographic = "latitude" in table or "longitude" in table
    if geographic and ("x" in table or "y" in table):
        raise Fault("it has both x, y and latitude, longitude; keep one pair")
    across = ("latitude", "longitude") if geographic else ("x", "y")
    if not all(name in table for name in across):
        # A misspelt heading must not flatten the array into a line.
        if geographic:
            raise Fault("it needs both a latitude and a longitude column")
        if unknown := table.unknown_numeric_headings():
            raise Fault(f"column {unknown[0]!r} is none of x, y, z or sensor; rename or remove it")
    first, second = (_column(table, name, DEGREES if geographic else METRES) for name in across)
    height = _column(table, "z", METRES) - _column(table, "depth", METRES)
    points = tuple(map(tuple, np.column_stack([first, second, height]).tolist()))
    if geographic:
        check_on_earth(points)
    return Geometry(
        points=points,
        ids=read_ids(table),
        geographic=geographic,
        other_columns=table.other_columns(),
        notes=table.unapplied_notes("array.positions"),
    )


def read_ids(table: Table) -> tuple[str, ...] | None:
    if "id" not in table:
        return None
    ids: dict[str, int] = {}
    for line, cell in table.cells("id"):
        name = plain_id(cell)
        if ids.setdefault(name, line) != line:
            raise Fault(f"line {line}: sensor {name} is already on line {ids[name]}")
    return tuple(ids)


def _column(table: Table, name: str, scales: dict[str, float]) -> np.ndarray:
    return np.array(table.numbers(name, scales)) if name in table else np.zeros(len(table.rows))


def check_on_earth(points: Sequence[Point]) -> None:
    for latitude, longitude, height in points:
        if not (abs(latitude) <= 90 and abs(longitude) <= 360 and abs(height) < 1e6):
            raise Fault(
                f"latitude {latitude:g}, longitude {longitude:g}, height {height:g} is not on Earth"
            )


def _verticals(points: Sequence[Point]) -> np.ndarray:
    latitude, longitude = np.radians(np.array(points)[:, :2]).T
    return np.column_stack(
        [
            np.cos(latitude) * np.cos(longitude),
            np.cos(latitude) * np.sin(longitude),
            np.sin(latitude),
        ]
    )


def centre_of(points: Sequence[Point]) -> tuple[float, float]:
    """The latitude and longitude about which `to_local_metres` lays the points out."""
    x, y, z = _verticals(points).mean(axis=0)
    return float(np.degrees(np.arctan2(z, np.hypot(x, y)))), float(np.degrees(np.arctan2(y, x)))


def to_local_metres(points: Sequence[Point]) -> np.ndarray:
    """East and north on the WGS 84 tangent plane at the array's centre, and height above it.

    Heights leave out the Earth's curvature, which the waves follow.
    """
    table, up = np.array(points), _verticals(points)
    radius = _WGS84_RADIUS / np.sqrt(1 - _WGS84_ECCENTRICITY_SQUARED * up[:, 2:] ** 2)
    earth_centred = up * (radius * [1, 1, 1 - _WGS84_ECCENTRICITY_SQUARED] + table[:, 2:].mean())
    vertical = up.mean(axis=0) / np.linalg.norm(up.mean(axis=0))
    meridian = np.arctan2(vertical[1], vertical[0])
    east = np.array([-np.sin(meridian), np.cos(meridian), 0.0])
    local = np.column_stack(
        [earth_centred @ east, earth_centred @ np.cross(vertical, east), table[:, 2]]
    )
    return local - local.mean(axis=0)
