"""Sensor positions: as the user gave them, and in local metres."""

from collections.abc import Sequence

import numpy as np
from pydantic import BaseModel, ConfigDict

from doaflow.storage.faults import Fault
from doaflow.storage.sensor_ids import ID_HEADINGS
from doaflow.storage.tables import Table, read_table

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
_METRES = {"m": 1.0, "mm": 1e-3, "cm": 1e-2, "km": 1e3, "ft": 0.3048, "in": 0.0254} | dict.fromkeys(
    ("metres", "meters"), 1.0
)
DEGREES = {"deg": 1.0, "degrees": 1.0, "°": 1.0, "rad": 180 / np.pi}
_WGS84_RADIUS = 6_378_137.0
_WGS84_ECCENTRICITY_SQUARED = 6.69437999014e-3


class Geometry(BaseModel):
    """Rows of (x, y, z) in metres or, if `geographic`, of (latitude, longitude, height).

    `epochs` holds the period of each row in nanoseconds, where the source has periods.
    """

    model_config = ConfigDict(frozen=True)

    points: tuple[Point, ...]
    ids: tuple[str, ...] | None = None
    geographic: bool = False
    epochs: tuple[tuple[int | None, int | None], ...] | None = None

    def at(self, time_ns: int | None) -> "Geometry":
        """The distinct rows that were in force at a time."""
        if self.epochs is None or self.ids is None:
            return self
        rows = dict.fromkeys(
            (name, point)
            for name, point, (start, end) in zip(self.ids, self.points, self.epochs, strict=True)
            if time_ns is None
            or ((start is None or start <= time_ns) and (end is None or time_ns < end))
        )
        if not rows:
            raise Fault("no channel in array.positions was operating when it was recorded")
        ids, points = zip(*rows, strict=True)
        return Geometry(points=points, ids=ids, geographic=self.geographic)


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
    first, second = (_column(table, name, DEGREES if geographic else _METRES) for name in across)
    height = _column(table, "z", _METRES) - _column(table, "depth", _METRES)
    points = tuple(map(tuple, np.column_stack([first, second, height]).tolist()))
    if geographic:
        check_on_earth(points)
    return Geometry(points=points, ids=read_ids(table), geographic=geographic)


def read_ids(table: Table) -> tuple[str, ...] | None:
    if "id" not in table:
        return None
    ids: dict[str, int] = {}
    for line, cell in table.cells("id"):
        # Spreadsheets turn the number 3 into 3.0.
        whole, _, zeros = cell.replace(",", ".").partition(".")
        name = whole if whole.isdecimal() and not zeros.strip("0") else cell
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


def to_local_metres(points: Sequence[Point]) -> np.ndarray:
    """East and north on the WGS 84 tangent plane at the array's centre, and height above it.

    Heights leave out the Earth's curvature, which the waves follow.
    """
    table = np.array(points)
    latitude, longitude = np.radians(table[:, :2]).T
    up = np.column_stack(
        [
            np.cos(latitude) * np.cos(longitude),
            np.cos(latitude) * np.sin(longitude),
            np.sin(latitude),
        ]
    )
    radius = _WGS84_RADIUS / np.sqrt(1 - _WGS84_ECCENTRICITY_SQUARED * up[:, 2:] ** 2)
    earth_centred = up * (radius * [1, 1, 1 - _WGS84_ECCENTRICITY_SQUARED] + table[:, 2:].mean())
    vertical = up.mean(axis=0) / np.linalg.norm(up.mean(axis=0))
    meridian = np.arctan2(vertical[1], vertical[0])
    east = np.array([-np.sin(meridian), np.cos(meridian), 0.0])
    local = np.column_stack(
        [earth_centred @ east, earth_centred @ np.cross(vertical, east), table[:, 2]]
    )
    return local - local.mean(axis=0)
