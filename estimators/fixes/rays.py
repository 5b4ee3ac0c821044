"""Every bearing of every located array, with what crossing them needs to know of it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ..numerics.angles import turned
from ..numerics.array_types import Flags, Integers, Reals
from ..tracks.follow import follow
from ..tracks.ledger import SECOND
from ..tracks.streams import LOG_SPEED_DEGREES, Columns, Stream
from .network import Network, name_of

Located = tuple[Stream, str]
"""A stream, and what goes before the names of its recordings."""


@dataclass(frozen=True)
class Rays:
    """In the order of their slots and then of time. A line gives two for a detection."""

    slot: Integers
    """Those with the shortest blocks come first."""
    array: Integers
    origin: Reals
    """(ray, 2): where the array was."""
    time: Reals
    """The block's middle, in seconds from the epoch."""
    length: Reals
    hop: Reals
    bearing: Reals
    variance: Reals
    rate: Reals
    """Of the bearing, in degrees a second, where it is on a track."""
    velocity: Reals
    """Of the origin, in its own units a second, where the bearing has a rate."""
    slowness: Reals
    """In seconds a metre."""
    slowness_std: Reals
    detection: Integers
    chain: Integers
    """The same for the rays that follow one source on one side of one array."""
    is_doubtful: Flags
    name: np.ndarray
    """Of the array or else the recording."""

    @cached_property
    def n_slots(self) -> int:
        return int(self.slot.max(initial=-1)) + 1

    @classmethod
    def of(
        cls,
        streams: Sequence[Located],
        network: Network,
        slots: Mapping[str, Integers],
        speed: float | None,
    ) -> "Rays":
        pieces: list[Columns] = []
        count = 0
        for stream, prefix in streams:
            for piece in _rays_of(stream, prefix, network, slots[prefix], speed):
                numbers = {"detection": piece["detection"] + count}
                pieces.append(piece | numbers | {"chain": piece["chain"] + 2 * count})
            count += len(stream.found.block)
        names = [field.name for field in fields(cls)]
        joined = {name: np.concatenate([piece.pop(name) for piece in pieces]) for name in names}
        used, slot = np.unique(joined["slot"], return_inverse=True)
        hops = np.zeros(len(used))
        np.maximum.at(hops, slot, joined["hop"])
        joined["slot"] = np.argsort(np.argsort(hops, kind="stable"))[slot]
        order = np.lexsort((joined["time"], joined["slot"]))
        return cls(**{name: joined.pop(name)[order] for name in names})


def _rays_of(
    stream: Stream, prefix: str, network: Network, slots: Integers, speed: float | None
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
    length, runs = ledger.lengths(rows), ledger.run_of[rows]
    slowness = 1 / (np.full(len(rows), speed) if speed else ledger.fact("wave_speed", rows, np.inf))
    slowness_std = np.zeros(len(rows))
    if stream.second == "speed" and not speed:
        slowness = np.exp(-found.values[:, 1] / LOG_SPEED_DEGREES)
        slowness_std = slowness * np.sqrt(found.variances[:, 1]) / LOG_SPEED_DEGREES
    places = ledger.places(stream.rows, network.surface.is_geographic)
    used, run = np.unique(runs, return_inverse=True)
    rays = {
        "slot": slots[runs],
        "array": network.arrays[prefix][runs],
        "origin": places[found.block],
        "time": (ledger.time[rows] - network.epoch) / SECOND + length / 2,
        "length": length,
        "hop": length * stream.novelty,
        "bearing": bearing,
        "variance": variance / stream.arc_per_degree() ** 2,
        "rate": rate,
        "velocity": _velocities(stream, places, network)[found.block] * (rate != 0)[:, None],
        "slowness": slowness,
        "slowness_std": slowness_std,
        "detection": np.arange(len(rows)),
        "chain": 2 * chains.astype(np.int64),
        "is_doubtful": ledger.is_doubtful[rows],
        "name": np.array([name_of(prefix, ledger.runs[each]) for each in used], object)[run],
    }
    is_placed = np.isfinite(rays["origin"]).all(axis=1)
    yield {name: values[is_placed] for name, values in rays.items()}
    if is_open.any():
        mirror = {"bearing": 2 * found.line[found.block] - bearing, "rate": -rate}
        mirror["chain"] = rays["chain"] + 1
        yield {name: values[is_open & is_placed] for name, values in (rays | mirror).items()}


def _velocities(stream: Stream, places: Reals, network: Network) -> Reals:
    """For each block, since the one before."""
    moves = np.diff(places, axis=0, prepend=places[:1])
    if network.surface.is_geographic:
        moves = turned(moves)
    return np.nan_to_num(moves / (stream.hop * np.diff(stream.found.steps, prepend=-1))[:, None])
