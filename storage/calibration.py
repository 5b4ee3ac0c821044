"""The table of each sensor's gain and phase."""

from pydantic import BaseModel, ConfigDict

from doaflow.storage.faults import Fault
from doaflow.storage.geometry import DEGREES, read_ids
from doaflow.storage.sensor_ids import ID_HEADINGS
from doaflow.storage.tables import read_table

_COLUMNS = {"id": ID_HEADINGS, "gain": ("amplitude",), "phase": ()}


class Calibration(BaseModel):
    """What each sensor does to a signal: an amplitude factor, and a phase lead in degrees."""

    model_config = ConfigDict(frozen=True)

    gains: tuple[float, ...]
    phases: tuple[float, ...]
    ids: tuple[str, ...] | None = None


def read_calibration(data: bytes) -> Calibration:
    table = read_table(data, _COLUMNS, lambda names: bool(names - {"id"}), "gain, phase")
    if not ("gain" in table and "phase" in table) and (unknown := table.unknown_numeric_headings()):
        raise Fault(f"column {unknown[0]!r} is none of gain, phase or sensor; rename or remove it")
    gains = [1.0] * len(table.rows)
    if "gain" in table:
        gains = table.numbers("gain", {"db": 1.0, "linear": 1.0})
        if table.units["gain"] == "db":
            gains = [10 ** (min(level, 1000) / 20) for level in gains]
    for (line, _), gain in zip(table.rows, gains, strict=True):
        if not 1e-30 < gain < 1e30:
            raise Fault(
                f"line {line}: the gain must be a positive factor; head decibels 'gain (dB)'"
            )
    phases = table.numbers("phase", DEGREES) if "phase" in table else [0.0] * len(gains)
    return Calibration(gains=tuple(gains), phases=tuple(phases), ids=read_ids(table))
