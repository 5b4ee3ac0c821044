"""When a detected sound began and ended, from the envelope of a beam on it (endpoint detection)."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from doaflow.estimators.numerics.array_types import Flags, Reals
from doaflow.tasks.sounds.beam import Beam
from doaflow.tasks.sounds.course import Course
from doaflow.tasks.sounds.spells import SURE

_MOST_CELLS = 2**24
_CELLS_AVERAGED = 32
_QUIET_SHARE = 1 / 6
_LEAST_RISE, _DEVIATIONS = 1.5, 6.0
_DEPTH = 100.0  # a sound has ended once it is 20 dB below its peak
CONTRAST = 10.0  # less than 10 dB may be one sound that swells and sinks
_LEAK = 0.02  # of another sound, this much of the power passes a null on a real array
_SHORTEST_PAUSE_SECONDS, _SHORTEST_PAUSE_BLOCKS = 0.2, 0.2  # whichever is less


class Burst(NamedTuple):
    start: float
    stop: float
    share: float
    """Of the power that the sensors gained meanwhile, how much came through the beam."""
    peak: float
    """Over the beam's background."""


def shortest_pause(course: Course) -> float:
    """In samples."""
    seconds = _SHORTEST_PAUSE_SECONDS * (course.tape.info.sample_rate or math.inf)
    return min(seconds, _SHORTEST_PAUSE_BLOCKS * float(course.stop[0] - course.start[0]))


def bursts_along(course: Course, band: tuple[float, float]) -> list[Burst]:
    """In samples of the tape, in and beside the course's blocks. None shows in steady sound."""
    tape, margin = course.tape, int(course.stop[0] - course.start[0])
    start = max(int(course.start[0]) - margin, 0)
    stop = min(int(course.stop[-1]) + margin, int(tape.stops[-1]))
    if stop - start > _MOST_CELLS:
        return []
    beam = Beam(course, start, stop, tape.takes[0].attrs.get("fft_size", 1))
    away = np.nan_to_num(abs(beam.frequencies - beam.frequencies.clip(*band)))
    bins = np.flatnonzero(away == away.min())
    powers = [
        (np.square(np.abs(each.beam[bins])), each.sensors[bins])
        for each in beam.spectra(with_sensors=True)
        if each.sensors is not None
    ]
    inside, around = (np.hstack(pieces) for pieces in zip(*powers, strict=True))
    centres = start + beam.hop * np.arange(beam.n_frames)
    is_whole = (centres >= beam.hop) & (centres + beam.hop <= tape.stops[-1])
    if (is_recorded := tape.is_recorded(start - beam.hop, int(centres[-1]) + beam.hop)) is not None:
        is_whole &= (is_recorded[: -beam.hop] & is_recorded[beam.hop :])[:: beam.hop][
            : len(centres)
        ]
    found = bursts_in(inside, around, is_whole, shortest_pause(course) / beam.hop)
    return [
        Burst(max(start + beam.hop * a, start), min(start + beam.hop * b, stop), *rest)
        for a, b, *rest in found
    ]


def bursts_in(beam: Reals, sensors: Reals, is_whole: Flags, pause: float) -> list[Burst]:
    """In frames, from powers (bin, frame). Only whole frames count."""
    if not (is_whole.any() and beam.any()):
        return []
    width = math.ceil(min(_CELLS_AVERAGED / len(beam), pause / 2)) | 1
    beam, sensors = (each / beam.max() + 1e-12 for each in (beam, sensors))
    rough = uniform_filter1d(np.log(beam).mean(axis=0), 3 * width)
    is_quiet = is_whole & (rough <= np.quantile(rough[is_whole], _QUIET_SHARE))
    floor, usual = (
        uniform_filter1d(each[:, is_quiet].mean(axis=1), 3)[:, None] + 1e-12
        for each in (beam, sensors)
    )
    gained = sensors - usual
    own = np.clip(beam - _LEAK * gained, np.minimum(beam, floor), beam)
    level = uniform_filter1d((own / floor).mean(axis=0, dtype=float), width)
    level /= level[is_quiet].mean()
    cells = len(beam) / 2  # independent ones in a frame
    threshold = max(1 + _DEVIATIONS / math.sqrt(cells * width), _LEAST_RISE)
    is_on = is_whole & (level > threshold)
    pause = max(pause, 2 * width)
    for a, b in _runs(is_on, pause):
        is_on[a:b] &= level[a:b] > level[a:b].max() / _DEPTH

    spans: list[tuple[int, int]] = []
    for a, b in _runs(is_on, pause):
        mean = level[a:b].mean()
        if cells * (b - a) * (mean - 1 - math.log(mean)) < SURE or mean < _LEAST_RISE:
            continue
        if spans:
            first, last = spans[-1]
            if CONTRAST * np.median(level[last:a]) > level[first:b].max():
                a = spans.pop()[0]
        spans.append((a, b))
    through, overall = ((beam - floor) / usual).sum(axis=0), (gained / usual).sum(axis=0)
    # Averaging has widened each one.
    return [
        Burst(
            a - 0.5 + (inset := min(width // 2, (b - a - 1) / 2)),
            b - 0.5 - inset,
            float(through[a:b].sum() / max(overall[a:b].sum(), through[a:b].sum(), 1e-30)),
            float(level[a:b].max()),
        )
        for a, b in spans
    ]


def _runs(flags: Flags, bridged: float) -> list[list[int]]:
    """The starts and stops of the runs of True, over gaps that are shorter than `bridged`."""
    starts, stops = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).T
    is_apart = starts[1:] - stops[:-1] >= bridged
    firsts, lasts = np.r_[starts[:1], starts[1:][is_apart]], np.r_[stops[:-1][is_apart], stops[-1:]]
    return np.c_[firsts, lasts].tolist()
