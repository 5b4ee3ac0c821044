"""Find sensors that are wired in reverse.

A plane wave is fitted to the coherences with and without changing signs. Signs are changed only
when that fits far better and makes the channel as coherent as the others. Over a wide band
nothing but a reversal turns one channel by half a cycle at every frequency. At one frequency,
coherent sources can, so more is demanded there.
"""

import math
from functools import lru_cache

import numpy as np

_MOST_BINS = 12
# Bins × grid points × sensors; higher frequencies, which would need more, are not looked at.
_MOST_ENTRIES = 2**23
# The search reaches a little beyond the slowest speed, which is never known exactly.
_SLOWNESS_MARGIN = 1.1
_STEPS_PER_CYCLE = 4
_SIGNIFICANT = 5.0
# The spread of the coherent frequencies over their mean; an octave has 0.19.
_WIDE_SPREAD = 0.15


class PolarityTest:
    """`wavenumbers` are each bin's cycles per metre at the slowest speed."""

    def __init__(self, positions: np.ndarray, wavenumbers: np.ndarray, bin_redundancy: float):
        centred = positions - positions.mean(axis=0)
        coordinates = centred @ np.linalg.svd(centred, full_matrices=False)[2].T
        self._wavenumbers, self._bin_redundancy = wavenumbers, bin_redundancy
        extents = np.ptp(coordinates, axis=0) * _SLOWNESS_MARGIN * _STEPS_PER_CYCLE
        steps = np.rint(np.outer(wavenumbers, extents))
        entries = (2 * steps + 1).prod(axis=1) * len(positions)
        self._searchable = entries * min(len(wavenumbers), _MOST_BINS) <= _MOST_ENTRIES
        self._coordinates = coordinates
        self._steps = steps[self._searchable].max(axis=0, initial=0).astype(int)
        self._delays: np.ndarray | None = None
        self._steering = lru_cache(int(_MOST_ENTRIES / entries[self._searchable].max(initial=1)))(
            self._steer
        )

    @property
    def is_possible(self) -> bool:
        return bool(self._searchable.any())

    def reversed_channels(
        self,
        power: np.ndarray,
        coherence: np.ndarray,
        bins: np.ndarray,
        channels: np.ndarray,
        n_snapshots: float,
    ) -> np.ndarray:
        """Flags over `channels`, from their powers and coherences in `bins`."""
        n_channels = len(channels)
        none = np.zeros(n_channels, bool)
        pairs = n_channels * (n_channels - 1)
        if n_channels < 3:
            return none
        parts = coherence.view(np.float32).reshape(len(bins), -1)
        strength = np.einsum("bk,bk->b", parts, parts) / pairs
        best = np.argsort(-strength * self._searchable[bins], kind="stable")[:_MOST_BINS]
        best = best[self._searchable[bins[best]]]
        chance = 1 / n_snapshots
        if not len(best) or (n_snapshots >= 4 and strength[best[0]] < 1.5 * chance):
            return none
        # The most coherent bins are often neighbours, so half are spread over the band instead.
        if len(bins) > _MOST_BINS:
            good = np.flatnonzero(self._searchable[bins] & (strength >= strength[best[0]] / 4))
            spread = good[np.linspace(0, len(good) - 1, _MOST_BINS // 2 + 2).astype(int)]
            best = np.union1d(best[: _MOST_BINS // 2 - 2], spread)
        chosen = coherence[best]
        steering = self._candidates(chosen, bins[best], channels)
        signs, point, plain_point = _search_signs(chosen, steering)
        flipped = signs < 0
        if not flipped.any():
            return none
        weights = np.maximum(strength[best] - (chance if n_snapshots >= 4 else 0), 1e-9)
        wavenumbers = self._wavenumbers[bins[best]]
        mean = np.average(wavenumbers, weights=weights)
        is_wide = np.average((wavenumbers / mean - 1) ** 2, weights=weights) > _WIDE_SPREAD**2
        n_independent = max(len(best) / self._bin_redundancy, 1) * n_snapshots
        fitted = _agreement(chosen, steering[:, point]) * np.outer(signs, signs)
        plain = _agreement(chosen, steering[:, plain_point])
        fit = fitted.sum() / abs(chosen).mean(axis=0).sum()
        levels = np.log10(power[best]).mean(axis=0) * 10
        is_convincing = _is_convincing(
            fitted, plain, flipped, fit, levels, n_independent, is_wide=bool(is_wide)
        )
        return flipped if is_convincing else none

    def _steer(self, index: int) -> np.ndarray:
        if self._delays is None:
            axes = [np.arange(-n, n + 1) / max(n, 1) for n in self._steps]
            grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
            corner = 1 / np.maximum(self._steps, 1) / 2
            grid = grid[np.linalg.norm(np.maximum(abs(grid) - corner, 0), axis=1) <= 1]
            self._delays = 2 * np.pi * _SLOWNESS_MARGIN * grid @ self._coordinates.T
        phases = (self._wavenumbers[index] * self._delays).astype(np.float32)
        return np.cos(phases) + 1j * np.sin(phases)

    def _candidates(
        self, coherence: np.ndarray, bins: np.ndarray, channels: np.ndarray
    ) -> np.ndarray:
        """Steering vectors (bin, direction, channel) worth the full search.

        The more sensors there are, the less one sign moves the beam, and the fewer are needed.
        """
        steering = [self._steering(index) for index in bins.tolist()]
        if len(channels) < len(self._coordinates):
            steering = [vectors[:, channels] for vectors in steering]
        most = max(2**14 // len(channels) ** 2, 32)
        if len(steering[0]) <= 2 * most:
            return np.stack(steering)
        strongest = abs(coherence).sum(axis=(0, 1)).argmax()
        principal = coherence[:, :, [strongest]]
        for _ in range(4):
            principal = coherence @ principal + principal
            principal /= np.linalg.norm(principal, axis=1, keepdims=True) + 1e-30
        beam = sum(abs(a @ v[:, 0].conj()) ** 2 for a, v in zip(steering, principal, strict=True))
        kept = np.argpartition(beam, -most)[-most:]
        return np.stack([vectors[kept] for vectors in steering])


def _search_signs(coherence: np.ndarray, steering: np.ndarray) -> tuple[np.ndarray, int, int]:
    """The signs that give the strongest beam, its direction, and that of the unchanged beam."""
    n_channels = coherence.shape[1]
    signs = np.ones(n_channels, np.float32)
    point = plain_point = -1
    for _ in range((n_channels - 1) // 2):
        signed = steering * signs
        shares = (signed.conj() * (signed @ coherence.swapaxes(1, 2))).real.sum(axis=0)
        beam = shares.sum(axis=1)
        if point < 0:
            point = plain_point = int(beam.argmax())
        after = beam[:, None] - 4 * shares
        if after.max() <= beam.max():
            break
        point, channel = divmod(int(after.argmax()), n_channels)
        signs[channel] *= -1
    return signs, point, plain_point


def _agreement(coherence: np.ndarray, steering: np.ndarray) -> np.ndarray:
    """Each pair's coherence with the delays of one direction removed, averaged over bins."""
    return (steering.conj()[:, :, None] * coherence * steering[:, None, :]).real.mean(axis=0)


def _is_convincing(
    fitted: np.ndarray,
    plain: np.ndarray,
    flipped: np.ndarray,
    fit: float,
    levels: np.ndarray,
    n_independent: float,
    *,
    is_wide: bool,
) -> bool:
    """`fit` is the share of the coherence that the plane wave explains; `levels` are in dB."""
    n_channels, n_flipped = len(flipped), int(flipped.sum())
    n_kept = n_channels - n_flipped
    among_kept = fitted[np.ix_(~flipped, ~flipped)].sum() / (n_kept * (n_kept - 1))
    with_kept = fitted[np.ix_(flipped, ~flipped)].mean(axis=1).min()
    noise = math.sqrt(max(1 - with_kept**2, 0.25) / (2 * n_kept * n_independent))
    # A true reversal seen in an unchanged direction would gain all of this.
    gain = (fitted.sum() - plain.sum()) / (4 * n_flipped * n_kept)
    if with_kept < max(0.6 * among_kept, _SIGNIFICANT * noise) or gain < 2 * noise:
        return False
    if is_wide:
        return fit > 0.4 and gain > 0.2 * with_kept
    if n_channels < 4 * n_flipped + 1:
        return False
    is_opposed = plain[np.ix_(flipped, ~flipped)].mean(axis=1).max() < -0.7 * with_kept
    if is_opposed and (fit > 0.9 or (fit > 0.5 and np.ptp(levels) < 3)):
        return True
    return fit > 0.95 and np.ptp(levels) < 2 and gain > 0.2 * with_kept
