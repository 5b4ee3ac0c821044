"""Every bearing of every located array, with what crossing them needs to know of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..numerics.array_types import Flags, Integers, Reals
from ..tracks.follow import follow
from ..tracks.ledger import SECOND, Run
from ..tracks.streams import LOG_SPEED_DEGREES, Columns, Stream

Place = tuple[float, float]


@dataclass(frozen=True)
class Rays:
    """In the order of their sites and then of time. A line gives two for a detection."""

    site: Integers
    time: Reals
    """The block's middle, in seconds from the epoch."""
    length: Reals
    hop: Reals
    bearing: Reals
    variance: Reals
    rate: Reals
    """Of the bearing, in degrees a second, where it is on a track."""
    slowness: Reals
    """In seconds a metre."""
    slowness_std: Reals
    detection: Integers
    chain: Integers
    """The same for the rays that follow one source on one side of one array."""
    is_doubtful: Flags
    recording: np.ndarray
    places: Reals
    """Of each site. Those with the shortest blocks come first."""

    @classmethod
    def of(
        cls, streams: Sequence[tuple[Stream, Place, str]], epoch: np.datetime64, speed: float | None
    ) -> "Rays":
        """Each stream comes with its place, and with a prefix for its recordings' names."""
        pieces: list[Columns] = []
        owners: list[Place] = []
        count = 0
        for stream, place, prefix in streams:
            for piece in _rays_of(stream, prefix, epoch, speed):
                numbers = {"detection": piece["detection"] + count}
                pieces.append(piece | numbers | {"chain": piece["chain"] + 2 * count})
                owners.append(place)
            count += len(stream.found.block)
        hops: dict[Place, float] = {}
        for place, piece in zip(owners, pieces, strict=True):
            hops[place] = max(hops.get(place, 0.0), piece["hop"].max(initial=0.0))
        places = sorted(hops, key=lambda place: (hops[place], place))
        for place, piece in zip(owners, pieces, strict=True):
            piece["site"] = np.full(len(piece["time"]), places.index(place))
        names = [field.name for field in fields(cls) if field.name != "places"]
        joined = {name: np.concatenate([piece.pop(name) for piece in pieces]) for name in names}
        order = np.lexsort((joined["time"], joined["site"]))
        return cls(**{name: joined.pop(name)[order] for name in names}, places=np.array(places))


def place_of(run: Run) -> tuple[Place, bool] | None:
    """Where the run's array stood, and whether that is a longitude and a latitude."""
    return (run.ends[0], run.is_geographic) if run.ends else None


def _rays_of(
    stream: Stream, prefix: str, epoch: np.datetime64, speed: float | None
) -> Iterator[Columns]:
    """The bearings, and then their mirror images. Tracks tell their rates and true scatter."""
    ledger, found, (tracks, chains) = stream.ledger, stream.found, follow(stream)
    rows = stream.rows[found.block]
    bearing, variance = found.values[:, 0].copy(), found.variances[:, 0].astype(float)
    rate, is_open = np.zeros(len(rows)), stream.has_mirror & (len(found.line) > 0)
    for track in tracks:
        if track.settled is not None:
            bearing[track.members], is_open[track.members] = track.settled, False
        for piece in track.pieces():
            is_detected = piece.detections >= 0
            rate[piece.detections[is_detected]] = piece.path[is_detected, 0, 2] / stream.hop
            variance[piece.detections[is_detected]] += piece.scatter.excess
    length = ledger.lengths(rows)
    slowness = 1 / (np.full(len(rows), speed) if speed else ledger.fact("wave_speed", rows, np.inf))
    slowness_std = np.zeros(len(rows))
    if stream.second == "speed" and not speed:
        slowness = np.exp(-found.values[:, 1] / LOG_SPEED_DEGREES)
        slowness_std = slowness * np.sqrt(found.variances[:, 1]) / LOG_SPEED_DEGREES
    rays = {
        "time": (ledger.time[rows] - epoch) / SECOND + length / 2,
        "length": length,
        "hop": length * stream.novelty,
        "bearing": bearing,
        "variance": variance,
        "rate": rate,
        "slowness": slowness,
        "slowness_std": slowness_std,
        "detection": np.arange(len(rows)),
        "chain": 2 * chains.astype(np.int64),
        "is_doubtful": ledger.is_doubtful[rows],
        "recording": np.array([prefix + run.name for run in ledger.runs], object)[
            ledger.run_of[rows]
        ],
    }
    yield rays
    if is_open.any():
        mirror = {"bearing": 2 * found.line[found.block] - bearing, "rate": -rate}
        mirror["chain"] = rays["chain"] + 1
        yield {name: values[is_open] for name, values in (rays | mirror).items()}
