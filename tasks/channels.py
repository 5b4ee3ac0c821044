"""What is known of each channel before its samples are looked at."""

from collections.abc import Sequence

import numpy as np

from doaflow.storage.faults import Fault
from doaflow.storage.recording import RecordingInfo
from doaflow.storage.sensor_ids import abridge, pick_channels, rows_for_channels
from doaflow.storage.trial import Trial
from doaflow.tasks.blocks import Frames

# A timing step inside a block is harmless while it turns the highest bin by less than this.
_HARMLESS_RADIANS = 0.05


class ChannelFacts:
    """The user's corrections, and the gaps and timing offsets of the recording."""

    def __init__(self, info: RecordingInfo, trial: Trial, frames: Frames | None) -> None:
        self.dropped = _chosen(trial.array.drop, info, "array.drop")
        inverted = _chosen(trial.array.invert, info, "array.invert")
        self._response = np.where(inverted, -1, 1) * _calibration(info, trial)
        self._radians_per_sample = np.zeros(1)
        if frames is not None:
            self._radians_per_sample = 2 * np.pi * np.array(frames.bins) / frames.size
        gaps = [(-1 if gap.channel is None else gap.channel, *gap[1:]) for gap in info.gaps]
        self._gaps = np.array(gaps, int).reshape(-1, 3)
        steps: dict[int, list[tuple[int, float]]] = {}
        for channel, start, fraction in info.offsets:
            steps.setdefault(channel, [(-1, 0.0)]).append((start, fraction))
        self._offsets = {channel: np.array(rows).T for channel, rows in steps.items()}

    def during(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The channels that miss samples, and the (bin, channel) factors that correct them all."""
        broken = self._gaps[(self._gaps[:, 1] < stop) & (self._gaps[:, 2] > start), 0]
        missing = np.full(len(self._response), (broken < 0).any())
        missing[broken] = True
        late = np.zeros(len(missing))
        for channel, (starts, fractions) in self._offsets.items():
            first, last = np.searchsorted(starts, [start, stop - 1], side="right")
            seen = fractions[first - 1 : last]
            late[channel] = seen.mean()
            step = np.ptp(seen) * abs(self._radians_per_sample).max()
            missing[channel] |= step > _HARMLESS_RADIANS
        if not late.any():
            return missing, 1 / self._response[None]
        return missing, np.exp(-1j * np.outer(self._radians_per_sample, late)) / self._response


def _chosen(entries: Sequence[int | str], info: RecordingInfo, key: str) -> np.ndarray:
    chosen = np.zeros(info.n_channels, bool)
    picks = pick_channels(entries, info.channel_ids, info.channel_numbers)
    for entry, picked in zip(entries, picks, strict=True):
        if not picked:
            raise Fault(f"{key} names {entry!r}, but its channels are {abridge(info.channel_ids)}")
        chosen[picked] = True
    return chosen


def _calibration(info: RecordingInfo, trial: Trial) -> np.ndarray:
    table = trial.array.calibration
    if table is None:
        return np.ones(info.n_channels)
    rows = rows_for_channels(
        table.ids,
        len(table.gains),
        info.channel_ids,
        named=info.named_channels,
        selected=trial.recordings.channels is not None,
        what="array.calibration",
    )
    return (np.array(table.gains) * np.exp(1j * np.radians(table.phases)))[rows]
