"""What is known of each channel before its samples are looked at."""

from collections.abc import Sequence

import numpy as np

from doaflow.storage.files.errors import Fault
from doaflow.storage.files.sensor_ids import abridge, pick_channels
from doaflow.storage.recordings.recording import RecordingInfo
from doaflow.storage.recordings.timeline import gap_table
from doaflow.storage.trial.trial_file import Trial
from doaflow.tasks.reduce.calibration import fitted_for_trial
from doaflow.tasks.reduce.framing import Frames

# A timing step inside a block is harmless while it turns the highest bin by less than this.
_HARMLESS_RADIANS = 0.05


class ChannelFacts:
    """The user's corrections, and the gaps and timing offsets of the recording."""

    def __init__(self, info: RecordingInfo, trial: Trial, frames: Frames | None) -> None:
        self.dropped = _chosen(trial.array.drop, info, "array.drop")
        inverted = _inverted(info, trial)
        self._response = np.where(inverted, -1, 1)[None]
        self.fitted = fitted_for_trial(info, trial, frames)
        if self.fitted:
            common = self.fitted.calibration.common(frames.frequencies if frames else None)
            self._response = self._response * common
        self._radians_per_sample = np.zeros(1)
        if frames is not None:
            self._radians_per_sample = 2 * np.pi * np.array(frames.bins) / frames.size
        self._gaps = gap_table(info.gaps)
        self._offsets, self._phases = _by_channel(info.offsets), _by_channel(info.phases)

    def has_gap(self, start: int, stop: int) -> bool:
        return bool(((self._gaps[:, 1] < stop) & (self._gaps[:, 2] > start)).any())

    def during(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The channels that miss samples, and the (bin, channel) factors that correct them all."""
        broken = self._gaps[(self._gaps[:, 1] < stop) & (self._gaps[:, 2] > start), 0]
        missing = np.full(len(self.dropped), (broken < 0).any())
        missing[broken] = True
        late = np.zeros(len(missing))
        for channel, steps in self._offsets.items():
            seen = _within(steps, start, stop)
            late[channel] = seen.mean()
            step = np.ptp(seen) * abs(self._radians_per_sample).max()
            missing[channel] |= step > _HARMLESS_RADIANS
        turns = np.ones(len(missing), complex)
        for channel, steps in self._phases.items():
            seen = np.exp(1j * np.radians(_within(steps, start, stop)))
            turns[channel] = seen[0]
            missing[channel] |= abs(seen - seen[0]).max() > _HARMLESS_RADIANS
        response = self._response * turns if self._phases else self._response
        if not late.any():
            return missing, 1 / response
        return missing, np.exp(-1j * np.outer(self._radians_per_sample, late)) / response


def _by_channel(changes: Sequence[tuple[int, int, float]]) -> dict[int, np.ndarray]:
    """For each channel that has any, the samples at which a value changes and the new values."""
    steps: dict[int, list[tuple[int, float]]] = {}
    for channel, start, value in changes:
        steps.setdefault(channel, [(-1, 0.0)]).append((start, value))
    return {channel: np.array(rows).T for channel, rows in steps.items()}


def _within(steps: np.ndarray, start: int, stop: int) -> np.ndarray:
    first, last = np.searchsorted(steps[0], [start, stop - 1], side="right")
    return steps[1, first - 1 : last]


def _inverted(info: RecordingInfo, trial: Trial) -> np.ndarray:
    """The user may have listed the sensors that point the other way, or all but those."""
    listed = _chosen(trial.array.invert, info, "array.invert")
    opposed = np.isin(np.arange(info.n_channels), info.inverted)
    return listed if (listed != opposed).all() else listed | opposed


def _chosen(entries: Sequence[int | str], info: RecordingInfo, key: str) -> np.ndarray:
    chosen = np.zeros(info.n_channels, bool)
    picks = pick_channels(entries, info.channel_ids, info.channel_numbers)
    for entry, picked in zip(entries, picks, strict=True):
        if not picked:
            raise Fault(f"{key} names {entry!r}, but its channels are {abridge(info.channel_ids)}")
        chosen[picked] = True
    return chosen
