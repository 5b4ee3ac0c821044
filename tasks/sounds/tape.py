"""The samples of consecutive recordings on one axis, with what is missing from them marked."""

from collections.abc import Iterator, Sequence

import numpy as np

from doaflow.estimators.numerics.array_types import Flags
from doaflow.storage.files.errors import RequestError
from doaflow.storage.files.times import SECOND
from doaflow.tasks.sounds.takes import Take


class Tape:
    """Sample 0 is the first of the first recording. The others lie where their clocks say."""

    def __init__(self, takes: Sequence[Take]) -> None:
        for take in takes:
            take.check_samples()
        self.takes, self.info = takes, takes[0].info
        dtype = np.result_type(*(take.info.dtype for take in takes))
        is_double = dtype in (np.float64, np.complex128)
        self.real: np.dtype[np.floating] = np.dtype(np.float64 if is_double else np.float32)
        self.dtype = np.result_type(self.real, np.complex64) if dtype.kind == "c" else self.real
        # Beyond this, sums of squares overflow; such values come from damage, not from sensors.
        self._largest = float(np.finfo(self.real).max) ** 0.35
        starts, stops = [0], [self.info.n_samples]
        for take in takes[1:]:
            # Clocks in file names are rounded, so a file may seem to start before the last ends.
            starts.append(max(self._by_the_clock(take), stops[-1]))
            stops.append(starts[-1] + take.info.n_samples)
        self.starts, self.stops = np.array(starts), np.array(stops)
        self._n_released = 0

    def _by_the_clock(self, take: Take) -> int:
        first, info = self.info, take.info
        kinds = ((i.sample_rate, i.center_frequency, i.clip_level) for i in (first, info))
        if len(set(kinds)) > 1 or not first.sample_rate:
            raise RequestError(
                f"{self.takes[0].result.recording} and {take.result.recording} cannot go into one "
                "file: they need one known sample rate, tuning and full scale; choose with "
                "--recording, --start and --end"
            )
        assert first.start_ns is not None
        assert info.start_ns is not None
        return round((info.start_ns - first.start_ns) * first.sample_rate / SECOND)

    def read(self, start: int, stop: int) -> tuple[np.ndarray, Flags]:
        """(time, channel), and the channels that lack samples which others have.

        What is missing is filled with the channel's mean, so that an offset makes no step.
        """
        samples = np.empty((stop - start, self.info.n_channels), self.dtype)
        may_be_damaged = False
        for take, offset, first, last in self._overlapping(start, stop):
            raw = take.samples.read(first - offset, last - offset)
            may_be_damaged |= raw.dtype.kind in "fc"
            samples[first - start : last - start] = raw
        missing = self._missing(start, stop)
        parts = samples.view(self.real)
        if may_be_damaged and not -self._largest < parts.min() <= parts.max() < self._largest:
            with np.errstate(invalid="ignore", over="ignore"):
                damaged = ~(np.abs(samples) < self._largest)
            missing = damaged if missing is None else missing | damaged
        if missing is None:
            return samples, np.zeros(samples.shape[1], bool)
        samples[missing] = 0
        means = samples.sum(axis=0) / np.maximum((~missing).sum(axis=0), 1).astype(self.real)
        is_broken = np.asarray(missing[~missing.all(axis=1)].any(axis=0))
        return np.where(missing, means, samples), is_broken

    def is_recorded(self, start: int, stop: int) -> Flags | None:
        """Which samples any channel has; None if all. The tape's two ends are no gaps."""
        missing = self._missing(start, stop)
        if missing is None:
            return None
        places = np.arange(start, stop)
        return ~missing.all(axis=1) | (places < 0) | (places >= self.stops[-1])

    def release_before(self, sample: int) -> None:
        while self._n_released + 1 < len(self.takes) and self.stops[self._n_released] < sample:
            self.takes[self._n_released].release()
            self._n_released += 1

    def _overlapping(self, start: int, stop: int) -> Iterator[tuple[Take, int, int, int]]:
        """Each recording's place, and the first and last of its samples in the range."""
        for n in range(self.stops.searchsorted(start, "right"), self.starts.searchsorted(stop)):
            offset = int(self.starts[n])
            yield self.takes[n], offset, max(start, offset), min(stop, int(self.stops[n]))

    def _missing(self, start: int, stop: int) -> Flags | None:
        """(time, channel); None if nothing is."""
        covered, gaps = [], []
        for take, offset, first, last in self._overlapping(start, stop):
            covered.append((first - start, last - start))
            own = take.gaps[(take.gaps[:, 1] < last - offset) & (take.gaps[:, 2] > first - offset)]
            gaps += (own + np.array([0, 1, 1]) * (offset - start)).tolist()
        if not gaps and sum(last - first for first, last in covered) == stop - start:
            return None
        missing = np.ones((stop - start, self.info.n_channels), bool)
        for first, last in covered:
            missing[first:last] = False
        for channel, first, last in gaps:
            missing[max(first, 0) : last, slice(None) if channel < 0 else channel] = True
        return missing
