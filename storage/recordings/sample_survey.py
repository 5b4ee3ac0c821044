"""Constant, clipped and non-finite channels, which show in the samples themselves."""

import numpy as np

# Clipping this share of Gaussian samples puts the distortion about 28 dB below the signal.
_CLIPPED_SHARE = 0.01
_OVERLOADED_SHARE = 0.1
_FEWEST_CLIPPED = 8
# A signal with fewer levels than this rests on its extremes without being clipped.
_FEWEST_LEVELS = 64
_PROBE_SAMPLES = 1024


class SampleSurvey:
    """Gathers over any number of pieces of the same channels."""

    def __init__(self, n_channels: int, clip_level: float | None) -> None:
        self._clip_level = clip_level
        self._first: np.ndarray | None = None
        self._n_clipped = np.zeros(n_channels, int)
        self._n_values = 0
        self.finite = np.ones(n_channels, bool)
        self.varies = np.zeros(n_channels, bool)

    def add(self, samples: np.ndarray) -> None:
        """`samples` are (channel, time) and contiguous."""
        if self._first is None:
            self._first = samples[:, :1].copy()
        values = samples.view(samples.real.dtype)
        low, high = values.min(axis=1), values.max(axis=1)
        finite = np.isfinite(low) & np.isfinite(high)
        self.finite &= finite
        if samples.dtype.kind == "c":
            self.varies |= (samples != self._first).any(axis=1)
        else:
            self.varies |= (low != self._first[:, 0]) | (high != self._first[:, 0])
        self._n_values += values.shape[1]
        # An odd stride sees both parts of complex samples.
        probe = values[:, :: values.shape[1] // _PROBE_SAMPLES | 1]
        at_extremes = ((probe == low[:, None]) | (probe == high[:, None])).sum(axis=1)
        suspect = at_extremes >= max(_CLIPPED_SHARE * probe.shape[1] / 3, _FEWEST_CLIPPED / 2)
        for channel in np.flatnonzero(suspect & finite & (low < high)):
            self._n_clipped[channel] += self._count_clipped(values[channel])

    @property
    def clipped(self) -> np.ndarray:
        clipped = self._n_clipped >= max(_CLIPPED_SHARE * self._n_values, _FEWEST_CLIPPED)
        if len(clipped) > 1 and clipped.mean() > 0.5:
            # An event that grazes full scale everywhere is distorted alike, and keeps its delays.
            clipped &= self._n_clipped >= _OVERLOADED_SHARE * self._n_values
        return clipped

    def _count_clipped(self, values: np.ndarray) -> int:
        """Samples at full scale, or piled up at a lower limit such as an amplifier's."""
        if self._clip_level and (full := np.count_nonzero(abs(values) >= self._clip_level)):
            return int(full)
        low, high = values.min(), values.max()
        near = (high - low) / 100
        piles = [(values == high, values > high - near), (values == low, values < low + near)]
        counts = [(np.count_nonzero(at), np.count_nonzero(close)) for at, close in piles]
        count = sum(at for at, close in counts if at > 2 * (close - at) and at > 1)
        # Silence between one-sided pulses is a pile too, but at zero.
        if not count or 0 in (low, high) or len(np.unique(values)) < _FEWEST_LEVELS:
            return 0
        return int(count)
