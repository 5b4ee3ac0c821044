"""A view's tracks, laid along the record's axis."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from doaflow.dashboard.block import utc_text
from doaflow.dashboard.picture import View
from doaflow.dashboard.timeline import Timeline, milliseconds
from doaflow.storage.archive.joined_results import Blocks

if TYPE_CHECKING:
    from doaflow.estimators.tracks.follow import Track
    from doaflow.estimators.tracks.ledger import Ledger


@dataclass(frozen=True)
class Path:
    """One track. `sides` has a row of angles for each line to draw: two for a line's bearings."""

    name: str
    x: np.ndarray
    sides: np.ndarray
    start: str
    n_detections: int
    rate: float
    snr: float


def paths_of(view: View) -> list[Path]:
    """In the order of their starts. They are the tracks that `doaflow track` gives."""
    # Imported here, so that the first picture does not wait for the compiler.
    from doaflow.estimators.tracks.table import TrackTable
    from doaflow.storage.archive.dataset import as_dataset

    timeline = view.timeline
    blocks = Blocks(timeline.archive, [(part.result, part.segment) for part in timeline.parts])
    results, taken = as_dataset(blocks), np.arange(len(blocks))
    if timeline.selection.limits_time:
        taken = np.flatnonzero(timeline.selection.takes_times(results["time"].values))
        results = results.isel(block=taken)
    table = TrackTable(results, min_snr=timeline.selection.min_snr)
    x = _middles(timeline, blocks, taken, table.ledger)
    paths = [_path(view, track, x) for tracks in table.tracks() for track in tracks]
    return sorted(paths, key=lambda path: path.x[0])


def _middles(timeline: Timeline, blocks: Blocks, taken: np.ndarray, ledger: "Ledger") -> np.ndarray:
    if timeline.clock == "utc":
        return milliseconds(ledger.time.copy()) + 500 * (ledger.end_s - ledger.start_s)
    if timeline.clock == "seconds":
        return (ledger.start_s + ledger.end_s) / 2
    shifts = np.array([part.left for part in timeline.parts]) - blocks.edges[:-1]
    return taken + shifts[blocks.parts_at(taken)] + 0.5


def _path(view: View, track: "Track", x: np.ndarray) -> Path:
    from doaflow.estimators.tracks.table import directions_of

    stream, ledger = track.stream, track.stream.ledger
    rows, sides, turning = [], [], 0.0
    for piece in track.pieces():
        rows.append(stream.rows[piece.blocks])
        columns = directions_of(stream, piece.path, rows[-1], track.settled is not None)
        sides.append(np.array([view.array.drawn(n, columns[n]) for n in view.sides], np.float32))
        turning += columns["rate"].sum()
    first, places = rows[0][0], x[np.concatenate(rows)]
    start = f"{ledger.runs[ledger.run_of[first]].name}, block {ledger.number[first]:,}"
    if not np.isnat(ledger.time[first]):
        start = utc_text(int(ledger.time[first].astype("int64")), 3)
    snr = float(np.fmax.reduce(stream.snr[track.members]))
    return Path(
        track.name, places, np.hstack(sides), start, len(track.members), turning / len(places), snr
    )
