"""Decide, block by block, which channels can be trusted. docs/formats.md gives the rules."""

from enum import IntEnum
from functools import lru_cache

import numpy as np
from scipy.special import gammainccinv, gammaincinv


class ChannelState(IntEnum):
    """The numbers are stored in archives: add to them, and never change them."""

    OK = 0
    DEAD = 1
    CLIPPED = 2
    NOT_FINITE = 3
    NOISY = 4
    REVERSED = 5
    MISSING = 6
    DROPPED = 7


STATE_ATTRS = {
    "long_name": "channel health; ok and reversed (corrected) channels are used, others left out",
    "flag_values": [state.value for state in ChannelState],
    "flag_meanings": " ".join(state.name.lower() for state in ChannelState),
}

# Clipping this share of Gaussian samples puts the distortion about 28 dB below the signal.
_CLIPPED_SHARE = 0.01
_FEWEST_CLIPPED = 8
# A signal with fewer levels than this rests on its extremes without being clipped.
_FEWEST_LEVELS = 64
_PROBE_SAMPLES = 2048
_DEAD_RATIO = 10 ** (-20 / 10)
_NOISY_RATIO = 10 ** (15 / 10)
_CHANCE = 1e-4
# With this many bins, no sensor sits in a null of the field in most of them.
_BROAD_BINS = 8


def in_use(states: np.ndarray) -> np.ndarray:
    return (states == ChannelState.OK) | (states == ChannelState.REVERSED)


class SampleSurvey:
    """Faults that show in the samples themselves, gathered over the pieces of one block."""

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
        return self._n_clipped >= max(_CLIPPED_SHARE * self._n_values, _FEWEST_CLIPPED)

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


def coherence_of(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Relative powers (bin, channel) and coherences (bin, channel, channel) with zero diagonals."""
    scaled = factor / abs(factor.view(float)).max()
    power = np.maximum(np.einsum("bcr,bcr->bc", scaled.view(float), scaled.view(float)), 1e-60)
    unit = (scaled * (power**-0.5)[..., None]).astype(np.complex64)
    coherence = unit @ unit.conj().swapaxes(1, 2)
    diagonal = np.arange(factor.shape[1])
    coherence[:, diagonal, diagonal] = 0
    return power, coherence


def level_states(
    power: np.ndarray, coherence: np.ndarray, n_snapshots: float, bin_redundancy: float
) -> np.ndarray:
    """Dead and noisy channels, judged against the majority.

    Loudness alone proves nothing, since coherent sources make loud and quiet places along an
    array. What counts is the power that a channel shares with no other.
    """
    n_bins, n_channels = power.shape
    states = np.full(n_channels, ChannelState.OK, np.int8)
    if n_channels < 3:
        return states
    logs = np.log(power)
    level = np.exp((logs - np.sort(logs, axis=1)[:, [n_channels // 2]]).mean(axis=0))
    if level.min() > 10 * _DEAD_RATIO and level.max() < 2:
        return states
    shared = np.minimum((coherence.real**2 + coherence.imag**2).mean(axis=0).max(axis=1), 1)
    own = level * (1 - shared)
    usual_noise = np.median(own)
    low, high = _chance_ratios(n_snapshots * n_bins / bin_redundancy)
    is_alone = shared < 0.5
    states[is_alone & (level > 2 * high) & (own > _NOISY_RATIO * high * usual_noise)] = (
        ChannelState.NOISY
    )
    floor = 1.0 if n_bins >= _BROAD_BINS else usual_noise
    # A channel that is quiet but coherent only has a low gain; channels that share nothing but
    # are much louder than it do not make it dead.
    states[level < _DEAD_RATIO * low * np.where(is_alone | (n_snapshots < 3), floor, 0)] = (
        ChannelState.DEAD
    )
    return states


@lru_cache(maxsize=64)
def _chance_ratios(n_values: float) -> tuple[float, float]:
    """How far below and above its mean the power of this many complex values may fall."""
    return gammaincinv(n_values, _CHANCE) / n_values, gammainccinv(n_values, _CHANCE) / n_values
