"""The table of recordings whose source's direction is known."""

import math
from dataclasses import replace
from typing import NamedTuple

from doaflow.storage.files.errors import Fault
from doaflow.storage.files.tables import Table, is_missing, read_table
from doaflow.storage.files.units import DEGREES, SECONDS

_COLUMNS = {
    "id": ("recording", "recordings", "recordingname", "file", "filename", "name", "path"),
    "azimuth": ("az",),
    "bearing": ("truebearing",),
    "elevation": ("elev", "el"),
    "start": ("from", "starttime"),
    "end": ("to", "stop", "endtime"),
}


class Known(NamedTuple):
    """One source during some seconds of a recording."""

    line: int
    recording: str
    degrees: float
    is_bearing: bool
    elevation: float
    start: float
    end: float


def read_known(data: bytes) -> tuple[list[Known], tuple[str, ...]]:
    """The entries, and notes on what else the table holds."""
    table = read_table(
        data,
        _COLUMNS,
        lambda names: "id" in names and bool(names & {"azimuth", "bearing"}),
        "recording and azimuth, or recording and bearing",
    )
    azimuths, bearings, elevations = (
        _given(table, name, DEGREES) for name in ("azimuth", "bearing", "elevation")
    )
    starts, ends = (_given(table, name, SECONDS) for name in ("start", "end"))
    entries = []
    for line, name in table.cells("id"):
        if (line in azimuths) == (line in bearings):
            raise Fault(f"line {line}: give either an azimuth or a bearing")
        entry = Known(
            line,
            name,
            bearings[line] if line in bearings else azimuths[line],
            line in bearings,
            elevations.get(line, 0.0),
            starts.get(line, 0.0),
            ends.get(line, math.inf),
        )
        if abs(entry.degrees) > 720 or abs(entry.elevation) > 90:
            raise Fault(f"line {line}: that is not a direction in degrees")
        if not 0 <= entry.start < entry.end:
            raise Fault(f"line {line}: start_s must be at least 0, and below end_s")
        entries.append(entry)
    return entries, table.unapplied_notes("the known directions")


def _given(table: Table, name: str, scales: dict[str, float]) -> dict[int, float]:
    """A column's numbers by line, without its empty cells."""
    if name not in table:
        return {}
    rows = [row for row in table.rows if not is_missing(row[1][table.columns[name]])]
    numbers = replace(table, rows=rows).numbers(name, scales)
    return {line: number for (line, _), number in zip(rows, numbers, strict=True)}
