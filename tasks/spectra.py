"""The reduce stage: samples in, a self-contained dataset of covariance factors out."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from doaflow.storage.errors import RecordingError
from doaflow.storage.faults import blaming
from doaflow.storage.heading import HeadingLog
from doaflow.storage.recording import RecordingInfo
from doaflow.storage.times import SECOND
from doaflow.storage.trial import Trial
from doaflow.tasks.blocks import BlockPlan, plan_blocks
from doaflow.tasks.health import STATE_ATTRS
from doaflow.tasks.reducer import PIECE_VALUES, BlockReducer, Read

_ATTRS: dict[str, dict[str, Any]] = {
    "factor": {"long_name": "F with F·Fᴴ the covariance, calibrated and aligned"},
    "usable_bin": {"long_name": "1, or 0 where leakage from louder frequencies dominates"},
    "n_snapshots": {"long_name": "effective number of independent snapshots"},
    "block_status": {"long_name": "ok, gap, not_finite or leakage"},
    "channel_state": STATE_ATTRS,
    "heading": {"long_name": "true bearing of the array's +y axis", "units": "degree"},
    "heading_spread": {"long_name": "standard deviation of the heading", "units": "degree"},
    "start_s": {"long_name": "start of the block, in seconds from the recording's start"},
    "end_s": {"long_name": "end of the block, in seconds from the recording's start"},
    "time": {"long_name": "start of the block, UTC"},
    "positions": {"long_name": "sensor positions", "units": "m"},
    "frequency": {"long_name": "centre of the bin; NaN for narrowband data", "units": "Hz"},
}


def reduce_blocks(
    read: Read, info: RecordingInfo, trial: Trial, first: int, last: int
) -> xr.Dataset:
    """Blocks [first, last). Only samples within their `sample_range` are read.

    Each block is reduced on its own, so the result does not depend on the ranges asked for.
    """
    plan = plan_blocks(info, trial)
    read = _ReadAhead(read, plan.sample_range(first, last)[1], info)
    n_blocks, (n_bins, n_channels, _) = last - first, plan.factor_shape
    factor = np.empty((n_blocks, *plan.factor_shape), plan.factor_dtype)
    states = np.empty((n_blocks, n_channels), np.int8)
    usable = np.empty((n_blocks, n_bins), np.int8)
    status = np.empty(n_blocks, object)
    starts = np.array([plan.start_of(block) for block in range(first, last)])
    start_s, end_s = np.array([starts, starts + plan.length]) / (info.sample_rate or np.nan)
    with blaming(info.name, RecordingError):
        heading, heading_spread = _headings(info, trial, start_s, end_s)
        reducer = BlockReducer(info, trial, plan)
        for row in range(n_blocks):
            factor[row], states[row], usable[row], status[row] = reducer.reduce(read, first + row)
    notes = [*info.notes, *plan.notes, *_heading_notes(info, trial)]
    if trial.analysis.channel_health and not reducer.polarity.is_possible:
        notes.append("the array spans too many wavelengths to be checked for reversed channels")
    dataset = xr.Dataset(
        {
            "factor": (("block", "bin", "sensor", "rank"), factor),
            "usable_bin": (("block", "bin"), usable),
            "n_snapshots": ("block", np.full(n_blocks, plan.n_snapshots)),
            "block_status": ("block", status),
            "channel_state": (("block", "sensor"), states),
            "heading": ("block", heading),
            "heading_spread": ("block", heading_spread),
            "positions": (("sensor", "axis"), np.array(info.positions)),
        },
        {
            "block": np.arange(first, last),
            "start_s": ("block", start_s),
            "end_s": ("block", end_s),
            "time": ("block", _times(info, starts, start_s)),
            "sensor": np.array(info.channel_ids, object),
            "axis": np.array(["x", "y", "z"], object),
            "frequency": ("bin", plan.frames.frequencies if plan.frames else [np.nan]),
        },
        _wave_attrs(trial, plan) | {"notes": notes},
    )
    for name, attrs in _ATTRS.items():
        dataset.variables[name].attrs = attrs
    return dataset


class _ReadAhead:
    """Serves short or overlapping blocks from one longer read."""

    def __init__(self, read: Read, limit: int, info: RecordingInfo) -> None:
        self._read, self._limit = read, limit
        self._least = PIECE_VALUES // 4 // info.n_channels ** (1 + (info.content == "covariance"))
        self._start, self._held = 0, np.empty(0)

    def __call__(self, start: int, stop: int) -> np.ndarray:
        if start < self._start or stop > self._start + len(self._held):
            self._start = start
            self._held = self._read(start, min(max(stop, start + self._least), self._limit))
        return self._held[start - self._start : stop - self._start]


def _wave_attrs(trial: Trial, plan: BlockPlan) -> dict[str, Any]:
    if plan.frames is None:
        return {"waves": "narrowband", "wavelength": trial.analysis.wavelength}
    speed = trial.array.speed
    return {
        "waves": "tones" if plan.frames.are_tones else "band",
        "speed": list(speed) if isinstance(speed, tuple) else speed,
        "fft_size": plan.frames.size,
        "bin_redundancy": plan.frames.bin_redundancy,
        "bin_spread": plan.frames.bin_spread,
    }


def _times(info: RecordingInfo, starts: np.ndarray, start_s: np.ndarray) -> np.ndarray:
    times = np.full(len(starts), "NaT", "datetime64[ns]")
    if info.start_ns is not None:
        elapsed = np.where(starts == 0, 0.0, start_s)
        known = np.isfinite(elapsed)
        times[known] = info.start_ns + np.rint(elapsed[known] * SECOND).astype(np.int64)
    return times


def _headings(
    info: RecordingInfo, trial: Trial, start_s: np.ndarray, end_s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    heading = trial.array.heading
    if not isinstance(heading, HeadingLog):
        return np.full(len(start_s), (heading or 0.0) % 360), np.zeros(len(start_s))
    if info.sample_rate is None:
        raise RecordingError(f"{info.name}: a heading log needs recordings.sample_rate")
    return heading.over(info.start_ns, start_s, end_s)


def _heading_notes(info: RecordingInfo, trial: Trial) -> Iterator[str]:
    heading = trial.array.heading
    if heading is not None and not np.ptp(np.array(info.positions), axis=0)[1:].any():
        yield (
            "the heading is that of +y and the sensors lie along x, so it is taken as the line's "
            "broadside; for a towed line, give the positions as [0, y]"
        )
    if isinstance(heading, HeadingLog) and heading.origin_ns is None:
        yield "the heading log's seconds are counted from the start of each recording"
