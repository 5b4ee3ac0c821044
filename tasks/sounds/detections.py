"""All that the results say of a stream's detections, and how far above the noise each stands."""

import numpy as np

from doaflow.estimators.numerics.array_types import Reals
from doaflow.estimators.tracks.follow import Track
from doaflow.estimators.tracks.ledger import SLICE
from doaflow.estimators.tracks.streams import Columns, Stream
from doaflow.tasks.sounds.soundscape import Soundscape
from doaflow.tasks.sounds.takes import Take

_BY_SOURCE = (
    *("azimuth", "bearing", "bearing_mirror", "azimuth_std", "elevation", "elevation_std"),
    *("speed", "speed_std", "low_frequency", "high_frequency"),
)


def read_detections(scape: Soundscape, stream: Stream, tracks: list[Track]) -> Columns:
    """Result variables by detection, and `evidence`. Without a range of frequencies of its own,
    as in an older archive, a detection has the whole band's.
    """
    ledger, block = stream.ledger, stream.found.block
    found = {name: np.broadcast_to(np.nan, len(block)) for name in _BY_SOURCE}
    for name in (name for name in _BY_SOURCE if name in ledger.results):
        found[name] = np.empty(len(block))
        for first in range(0, len(stream.rows), SLICE):
            some = slice(*block.searchsorted([first, first + SLICE]))
            values = ledger.read(name, stream.rows[first : first + SLICE])
            found[name][some] = values[block[some] - first, stream.source[some]]
    for track in tracks:
        if track.settled is not None:
            found["bearing"][track.members] = track.settled % 360
            found["bearing_mirror"][track.members] = np.nan
    run = int(ledger.run_of[stream.rows[0]])
    take = scape.take_of(run)
    band = take.band_of(ledger.runs[run].facts)
    for name, edge in zip(("low_frequency", "high_frequency"), band, strict=True):
        found[name] = np.where(np.isnan(found[name]), edge, found[name])
    lengths = ledger.lengths(stream.rows[block])
    snapshots = np.ones(len(block))
    if "n_snapshots" in ledger.results and not band[1] > band[0]:
        snapshots = ledger.read("n_snapshots", stream.rows)[block]
    return found | {"evidence": _evidence(found, stream.snr, lengths, snapshots, band, take)}


def _evidence(
    found: Columns,
    snr: Reals,
    lengths: Reals,
    snapshots: Reals,
    band: tuple[float, float],
    take: Take,
) -> Reals:
    """The log-likelihood ratio n·(x − ln(1 + x)) of n snapshots with a beam's SNR of x.

    The band's SNR understates a source that is away from the loudest noise. There the Cramér–Rao
    bound, solved for that ratio, does better; but an error bar may hold more than noise.
    """
    ratio, n_values = len(take.positions) * 10 ** (snr / 10), snapshots
    if band[1] > band[0]:
        filled = (found["high_frequency"] - found["low_frequency"]).clip(1 / lengths, None)
        ratio, n_values = ratio * (band[1] - band[0]) / filled, filled * lengths
    hertz = (found["low_frequency"] + found["high_frequency"]) / 2
    speed = np.where(
        np.isnan(found["speed"]), np.max(take.attrs.get("speed", np.nan)), found["speed"]
    )
    cycles = 1 / take.attrs["wavelength"] if "wavelength" in take.attrs else hertz / speed
    extent = np.sqrt(np.linalg.eigvalsh(np.cov(take.positions.T, bias=True))[-1])
    phase_error = 2 * np.pi * cycles * extent * np.radians(found["azimuth_std"])
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(np.fmax(n_values * (ratio - np.log1p(ratio)), 0.25 / phase_error**2))
