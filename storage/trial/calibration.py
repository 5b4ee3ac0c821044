"""The calibration table: a row for each sensor, or for each of its frequencies and azimuths."""

import hashlib
import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, SerializerFunctionWrapHandler, model_serializer

from doaflow.estimators.model.calibration import Calibration
from doaflow.storage.files.errors import Fault, RequestError, blaming
from doaflow.storage.files.limits import MAX_TEXT_BYTES
from doaflow.storage.files.listing import expand
from doaflow.storage.files.sensor_ids import ID_HEADINGS
from doaflow.storage.files.tables import OtherColumns, Table, plain_id, read_table
from doaflow.storage.files.units import DEGREES, HERTZ, METRES, SECONDS
from doaflow.storage.trial.positions import Point

_COLUMNS = {
    "id": ID_HEADINGS,
    "gain": ("amplitude",),
    "phase": (),
    "delay": ("timedelay", "latency"),
    "dx": (),
    "dy": (),
    "dz": (),
    "frequency": ("freq",),
    "azimuth": ("az",),
    "uncertainty": (),
    "low_frequency": ("lowfrequency",),
    "high_frequency": ("highfrequency",),
    "wavelength": (),
}
_BAND = ("frequency", "low_frequency", "high_frequency")
_CORRECTIONS = {"gain", "phase", "delay", "dx", "dy", "dz"}


class CalibrationTable(BaseModel):
    """Gains are amplitude factors, phases leads in degrees, and delays seconds.

    They run through the sensors, within the azimuths, within the frequencies.
    """

    model_config = ConfigDict(frozen=True)

    gains: tuple[float, ...]
    phases: tuple[float, ...]
    ids: tuple[str, ...] | None = None
    delays: tuple[float, ...] = ()
    shifts: tuple[Point, ...] = ()
    frequencies: tuple[float, ...] = ()
    azimuths: tuple[float, ...] = ()
    uncertainties: tuple[float, ...] = ()
    # The lowest and highest at which a table without `frequencies` was measured, if it says.
    measured_hertz: tuple[float, ...] = ()
    measured_wavelengths: tuple[float, ...] = ()
    other_columns: OtherColumns = ()
    notes: tuple[str, ...] = Field((), exclude=True)
    sha256: str | None = Field(None, exclude=True)

    @model_serializer(mode="wrap")
    def _without_absent_columns(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """So that they have no part in an archive's keys."""
        return {name: value for name, value in dump(self).items() if value not in ([], ())}

    @property
    def n_sensors(self) -> int:
        return len(self.gains) // (max(len(self.frequencies), 1) * max(len(self.azimuths), 1))

    def calibration(self, rows: Sequence[int]) -> Calibration:
        """Of the sensors `rows`, in that order."""
        shape = [len(axis) for axis in (self.frequencies, self.azimuths) if axis]
        gains, phases, delays = (
            np.reshape(values or np.zeros(len(self.gains)), (*shape, -1))[..., rows]
            for values in (self.gains, self.phases, self.delays)
        )
        try:
            return Calibration(
                gains * np.exp(1j * np.radians(phases)),
                frequencies=self.frequencies or None,
                azimuths=self.azimuths or None,
                delay=delays,
                shift=np.array(self.shifts)[rows] if self.shifts else 0.0,
                uncertainty=self.uncertainties or 0.0,
            )
        except ValueError as error:
            raise Fault(f"the calibration's {error}") from error


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    """A calibration table, for `SensorArray(positions, calibration)`.

    The sensors come in the order of their numbers or, if they have names, of the table's rows.
    """
    table = load_table(os.fspath(path))
    rows = list(range(table.n_sensors))
    if table.ids and all(name.isdecimal() for name in table.ids):
        rows = np.argsort([name.zfill(30) for name in table.ids]).tolist()
    return table.calibration(rows)


def load_table(location: str) -> CalibrationTable:
    """Raises RequestError, naming the file and the cause."""
    with blaming(location, RequestError):
        found = expand(location, Path.cwd())
        if len(found) != 1:
            raise Fault(f"{len(found)} files match" if found else "no such file")
        return read_calibration(next(iter(found.values()))[0].read_all(MAX_TEXT_BYTES))


def read_calibration(data: bytes) -> CalibrationTable:
    wanted = "gain, phase, delay or dx, dy, dz"
    table = read_table(data, _COLUMNS, lambda names: bool(names & _CORRECTIONS), wanted)
    if not ("gain" in table and "phase" in table) and (unknown := table.unknown_numeric_headings()):
        raise Fault(f"column {unknown[0]!r} is none of sensor, {wanted}; rename or remove it")
    ids, frequencies, azimuths, grid = _layout(table)

    def column(name: str, scales: dict[str, float]) -> np.ndarray:
        return np.array(table.numbers(name, scales))[grid] if name in table else 0.0 * grid

    delays, uncertainties = column("delay", SECONDS), column("uncertainty", DEGREES)
    shifts = np.stack([column(name, METRES) for name in ("dx", "dy", "dz")], axis=-1)
    if (moved := (shifts != shifts[0, 0]).any(axis=-1)).any():
        line = table.rows[grid[moved].min()][0]
        raise Fault(f"line {line}: dx, dy and dz must be the same in all the rows of a sensor")
    if (uncertainties < 0).any():
        raise Fault(f"line {table.rows[grid[uncertainties < 0].min()][0]}: uncertainty is negative")
    notes = table.unapplied_notes("the calibration table")
    if "azimuth" in table and not azimuths:
        notes += ("the calibration table has one azimuth for each sensor, and holds for all",)
    found = CalibrationTable(
        gains=_flat(_gains(table, may_vanish=bool(azimuths))[grid]),
        phases=_flat(column("phase", DEGREES)),
        ids=ids,
        delays=_flat(delays) if delays.any() else (),
        shifts=tuple(map(tuple, shifts[0, 0].tolist())) if shifts.any() else (),
        frequencies=frequencies,
        azimuths=azimuths,
        uncertainties=_flat(uncertainties.max(axis=(0, 2))) if uncertainties.any() else (),
        measured_hertz=() if frequencies else _range_of(table, HERTZ, *_BAND),
        measured_wavelengths=_range_of(table, METRES, "wavelength"),
        other_columns=() if frequencies or azimuths else table.other_columns(),
        notes=notes,
        sha256=hashlib.sha256(data).hexdigest(),
    )
    found.calibration(range(found.n_sensors))
    return found


def _range_of(table: Table, scales: dict[str, float], *names: str) -> tuple[float, ...]:
    values = [value for name in names if name in table for value in table.numbers(name, scales)]
    return (min(values), max(values)) if any(values) else ()


def _flat(values: np.ndarray) -> tuple[float, ...]:
    return tuple(values.ravel().tolist())


def _gains(table: Table, may_vanish: bool) -> np.ndarray:
    if "gain" not in table:
        return np.ones(len(table.rows))
    gains = table.numbers("gain", {"db": 1.0, "linear": 1.0})
    if table.units["gain"] == "db":
        gains = [10 ** (min(level, 1000) / 20) for level in gains]
    for (line, _), gain in zip(table.rows, gains, strict=True):
        if not (1e-30 < gain < 1e30 or (may_vanish and gain == 0)):
            raise Fault(
                f"line {line}: the gain must be a positive factor; head decibels 'gain (dB)'"
            )
    return np.array(gains)


def _layout(
    table: Table,
) -> tuple[tuple[str, ...] | None, tuple[float, ...], tuple[float, ...], np.ndarray]:
    """The ids, frequencies and azimuths, and the row (frequency, azimuth, sensor) of each entry."""
    count = len(table.rows)
    hertz = table.numbers("frequency", HERTZ) if "frequency" in table else [0.0] * count
    turns = table.numbers("azimuth", DEGREES) if "azimuth" in table else [0.0] * count
    if "id" not in table:
        if len(set(hertz)) > 1 or 1 < len(set(turns)) < count:
            raise Fault("with several frequencies or azimuths, it needs a sensor column")
        return None, (), (), np.arange(count).reshape(1, 1, -1)
    names = [plain_id(cell.removeprefix("'")) for _, cell in table.cells("id")]
    ids = tuple(dict.fromkeys(names))
    if len(ids) == count:
        return ids, (), (), np.arange(count).reshape(1, 1, -1)
    rows: dict[tuple[float, float, str], int] = {}
    for row, key in enumerate(zip(hertz, (round(t, 6) % 360 for t in turns), names, strict=True)):
        first = rows.setdefault(key, row)
        # A turntable's log may end where it began, at 0° and 360°.
        if first != row and turns[first] == turns[row]:
            ignored = [
                f"; column {name!r} is not read" for name in table.unknown_numeric_headings()
            ]
            raise Fault(
                f"line {table.rows[row][0]}: sensor {key[2]} is already on line "
                f"{table.rows[first][0]}{''.join(ignored[:1])}"
            )
    frequencies, azimuths = (tuple(sorted(set(axis))) for axis in (hertz, [key[1] for key in rows]))
    for key in itertools.product(frequencies, azimuths, ids):
        if key not in rows:
            where = [f"{key[0]:g} Hz"] * ("frequency" in table)
            where += [f"azimuth {key[1]:g}"] * ("azimuth" in table)
            raise Fault(
                f"sensor {key[2]} has no row for {' and '.join(where)}; each sensor needs one for "
                "every frequency and azimuth in the table"
            )
    grid = np.array([rows[key] for key in itertools.product(frequencies, azimuths, ids)])
    return (
        ids,
        frequencies if len(frequencies) > 1 else (),
        azimuths if len(azimuths) > 1 else (),
        grid.reshape(len(frequencies), len(azimuths), -1),
    )
