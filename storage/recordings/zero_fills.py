"""Gaps that a recorder or a converter has filled with zeros.

Zeros are a fill where a live signal is cut off by them. A signal that fades to zero, or that
rests there because it is quieter than one count, has none.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

Read = Callable[[int, int], np.ndarray]
Span = tuple[int, int]

_SHORTEST = 8
_NEIGHBOURS = 128
_PIECE_VALUES = 2**20


class Fill(NamedTuple):
    """Samples [start, stop) of a channel.

    `is_step` marks a jump far beyond the signal's own changes, which would be heard as a click.
    """

    start: int
    stop: int
    channel: int
    is_step: bool


def has_zero_runs(samples: np.ndarray) -> bool:
    """A quick look at (time, channel) samples for a run that is long enough to be a fill."""
    zero = samples == 0
    for shift in (4, 2, 1):
        if not zero.any():
            return False
        zero = zero[:-shift] & zero[shift:]
    return bool(zero.any())


def find_fills(read: Read, start: int, stop: int, channels: np.ndarray) -> list[Fill]:
    """Those on the flagged `channels` in order of time, judged from samples [start, stop) alone."""
    fills = []
    for first, last, channel, low, high in sorted(_runs(read, start, stop, channels)):
        both = read(low, first)[::-1, channel], read(last, high)[:, channel]
        sides = [
            _floats(side) for side in both if len(side) >= _SHORTEST and np.isfinite(side).all()
        ]
        is_step = any(abs(side[0]) > 2 * abs(np.diff(side)).max() > 0 for side in sides)
        if is_step or any(map(_is_cut_off, sides)):
            fills.append(Fill(first, last, channel, is_step))
    starts, stops = np.array([fill[:2] for fill in fills]).reshape(-1, 2).T

    def is_common_silence(fill: Fill) -> bool:
        """In a pause that most channels fade into, one may seem cut off by chance."""
        middle = (fill.start + fill.stop) // 2
        n_silent = np.count_nonzero(read(middle, middle + 1)[0, channels] == 0)
        n_filled = np.count_nonzero((starts <= middle) & (middle < stops))
        return bool(2 * n_silent > channels.sum() and 2 * n_filled <= n_silent)

    return [fill for fill in fills if fill.is_step or not is_common_silence(fill)]


def _is_cut_off(side: np.ndarray) -> bool:
    """Whether samples that lead away from zeros are lively, and at their level from the first."""
    sizes = abs(side)
    return bool((np.diff(side) != 0).mean() > 0.9 and sizes[:4].mean() > sizes.mean() / 4)


def _runs(read: Read, start: int, stop: int, channels: np.ndarray) -> Iterator[tuple[int, ...]]:
    """Long runs of zeros: their ends, the channel, and how far the signal beside them reaches."""
    edges: dict[int, list[np.ndarray]] = {n: [] for n in np.flatnonzero(channels).tolist()}
    step = max(_PIECE_VALUES // len(channels), 1)
    was_zero = np.zeros(len(channels), bool)
    for first in range(start, stop, step):
        zero = read(first, min(first + step, stop)) == 0
        for channel, found in edges.items():
            changes = np.diff(zero[:, channel], prepend=was_zero[channel])
            found.append(first + np.flatnonzero(changes))
        was_zero = zero[-1]
    for channel, found in edges.items():
        bounds = np.concatenate([[start], *found, np.full(1 + was_zero[channel], stop)])
        firsts, lasts = bounds[1:-1:2], bounds[2::2]
        lows = np.maximum(bounds[:-2:2], firsts - _NEIGHBOURS)
        highs = np.minimum(bounds[3::2], lasts + _NEIGHBOURS)
        is_kept = np.minimum(lasts - firsts, np.maximum(firsts - lows, highs - lasts)) >= _SHORTEST
        runs = np.column_stack([firsts, lasts, np.full(len(firsts), channel), lows, highs])
        yield from map(tuple, runs[is_kept].tolist())


def spans_of(fills: list[Fill]) -> list[Span]:
    """The stretches in which any channel is filled."""
    spans: list[Span] = []
    for start, stop, *_ in fills:
        if spans and start <= spans[-1][1]:
            spans[-1] = spans[-1][0], max(stop, spans[-1][1])
        else:
            spans.append((start, stop))
    return spans


def without(read: Read, spans: list[Span], within: Span, *, bridged: bool) -> Read:
    """With the spans silenced on every channel: by zeros, or if `bridged` by a straight line.

    The line makes no step, and adds nothing to the bins that are used.
    """

    def ends(first: int, last: int) -> list[np.ndarray]:
        low, high = max(first - _NEIGHBOURS, within[0]), min(last + _NEIGHBOURS, within[1])
        sides = [_floats(read(low, first)[::-1]), _floats(read(last, high))]
        # At the end of a block, lead to the level of the signal. A held value would look clipped.
        return [
            side[0] if len(side) else other.mean(axis=0) for side, other in (sides, sides[::-1])
        ]

    lines = [ends(*span) if bridged else [np.zeros(1)] * 2 for span in spans]

    def read_without(start: int, stop: int) -> np.ndarray:
        samples = _floats(read(start, stop))
        for (first, last), (before, after) in zip(spans, lines, strict=True):
            rows = np.arange(max(first, start), min(last, stop))
            share = (rows[:, None] - first + 1) / (last - first + 1)
            with np.errstate(invalid="ignore"):
                samples[rows - start] = before + (after - before) * share
        return samples

    return read_without


def _floats(samples: np.ndarray) -> np.ndarray:
    return samples.astype(np.result_type(samples, float))
