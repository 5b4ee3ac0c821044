"""Short-time spectra of the kept bins, and the test for bins that hold only leakage."""

import math
from functools import cached_property

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from doaflow.tasks.blocks import Frames

# Leakage counts only from bins this much louder than the one it reaches: from the others it is
# part of any smooth spectrum.
_LOUDER = 10.0
# Sidelobes further away than this many bins lie below 1e-22.
_LEAKAGE_REACH = 4096
_CACHED_BYTES = 2**18


class ShortTimeSpectra:
    """Scaled so that powers summed over a band's bins, or a tone's power, are variances."""

    def __init__(self, frames: Frames, *, is_complex: bool, precision: np.dtype) -> None:
        self._frames, self._is_complex = frames, is_complex
        self._real = np.finfo(precision).dtype
        self.sample_dtype = precision if is_complex else self._real
        window = np.sin(np.pi * np.arange(frames.size) / frames.size) ** 2
        gain = window.sum() ** 2 if frames.are_tones else frames.size * (window**2).sum()
        self._window = (window * math.sqrt((1 if is_complex else 2) / gain)).astype(self._real)
        bins = np.array(frames.bins)
        self._nearest = np.rint(bins).astype(int)
        first, last = self._nearest[[0, -1]]
        self._kept = slice(first, last + 1) if first >= 0 else self._nearest
        self._lowest = [0, 1, -1] if is_complex else [0, 1]
        self._tones = None
        if frames.are_tones:
            turns = np.outer(np.arange(frames.size), bins) / frames.size
            self._tones = np.exp(-2j * np.pi * turns).astype(precision)
        # A tone at the very centre of baseband samples is their mean.
        self._keeps_mean = frames.are_tones and bool((abs(bins) < 2).any())
        self._trends: dict[int, np.ndarray] = {}

    def transform(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Snapshots (bin, channel, frame), and each channel's whole spectrum summed over frames.

        `samples` are (channel, time), and are overwritten.
        """
        size, n_channels = self._frames.size, len(samples)
        framed = sliding_window_view(samples, size, axis=1)[:, :: self._frames.hop]
        trend = self._trend(samples.shape[1])
        transform = scipy.fft.fft if self._is_complex else scipy.fft.rfft
        snapshots = np.empty((len(self._nearest), *framed.shape[:2]), complex)
        lowest = np.empty((*framed.shape[:2], len(self._lowest)), complex)
        squares = np.empty((n_channels, 2 * size if self._is_complex else size + 2))
        # A few channels at a time stay in the processor's cache from step to step.
        step = max(_CACHED_BYTES // samples[0].nbytes, 1)
        for group in (slice(first, first + step) for first in range(0, n_channels, step)):
            if not self._keeps_mean:
                samples[group] -= (samples[group] @ trend.T) @ trend
            windowed = framed[group] * self._window
            spectra = transform(windowed)
            kept = spectra[..., self._kept] if self._tones is None else windowed @ self._tones
            snapshots[:, group] = kept.transpose(2, 0, 1)
            lowest[group] = spectra[..., self._lowest]
            parts = spectra.view(self._real)
            squares[group] = np.einsum("cfk,cfk->ck", parts, parts)
        power = squares[:, ::2] + squares[:, 1::2]
        if not self._keeps_mean and lowest.shape[1] > 1:
            power[:, self._lowest] = _leaking_part(lowest)
        return snapshots, power

    def leaky_bins(self, power: np.ndarray) -> np.ndarray:
        """Bins in which the sidelobes of louder frequencies could pass for a source.

        Leakage keeps the phases of the frequency it came from, so it points the wrong way.
        `power` holds the spectra of the channels in use.
        """
        totals = power[:, self._nearest].sum(axis=1, keepdims=True)
        spectrum = (power / np.where(totals > 0, totals, np.inf)).sum(axis=0)
        own = spectrum[self._nearest]
        size = self._frames.size
        if not self._is_complex:
            spectrum = np.concatenate([spectrum, spectrum[-2:0:-1]])
        reach = len(self._sidelobes) // 2
        around = spectrum[
            np.arange(self._nearest.min() - reach, self._nearest.max() + reach + 1) % size
        ]
        leaked = np.convolve(around, self._sidelobes, "valid")[self._nearest - self._nearest.min()]
        # About the weakest plane wave, relative to the noise, that a bin can reveal.
        noticeable = 0.5 / math.sqrt(max(len(power), 1) * self._frames.count)
        return leaked > own * (noticeable + _LOUDER * self._sidelobes.sum())

    @cached_property
    def _sidelobes(self) -> np.ndarray:
        """The share of a bin's power that the Hann window can spill at each distance."""
        reach = min(self._frames.size // 2, _LEAKAGE_REACH)
        distance = np.maximum(abs(np.arange(-reach, reach + 1.0)), 2.5)
        envelope = 1 / (np.pi * distance * (distance**2 - 1)) ** 2 / 1.5
        envelope[reach - 1 : reach + 2] = 0
        return envelope

    def _trend(self, length: int) -> np.ndarray:
        """Orthonormal rows for an offset and a steady drift."""
        if length not in self._trends:
            rows = np.stack([np.ones(length), np.linspace(-1, 1, length)])
            rows /= np.linalg.norm(rows, axis=1, keepdims=True)
            self._trends[length] = rows.astype(self.sample_dtype)
        return self._trends[length]


def _leaking_part(lowest: np.ndarray) -> np.ndarray:
    """The power of bins 0 and ±1, (channel, frame, bin), without each frame's steady level.

    A level has no sidelobes however high it is; its change from frame to frame has.
    """
    level = lowest[..., :1]
    change = abs(np.diff(level, axis=1)) ** 2 * lowest.shape[1] / (lowest.shape[1] - 1)
    beside = abs(lowest[..., 1:] + level / 2) ** 2
    return np.concatenate([change.sum(axis=1), beside.sum(axis=1)], axis=1)
