"""How far a block is from its fitted model: the whitened error E = T·R̂·Tᴴ − I, part by part.

Sampling error falls as the snapshots grow. That of an array, or of echoes, does not, so it has to
be measured.
"""

import math
from typing import NamedTuple

import numpy as np

from ..numerics.array_types import Complexes, Reals
from ..numerics.compiled import kernel
from ..numerics.dense import energy, product
from .constants import CLEAR, LEAST_SKEW
from .model import Block, Freedom, noise_power
from .scoring import Scored


class Misfit(NamedTuple):
    """The first five are each bin's, in units of its noise."""

    dimension: Reals
    """That of the noise subspace."""
    whole: Reals
    """‖E‖²."""
    within: Reals
    """Its part within the noise subspace."""
    across: Reals
    """Half its part between the noise and the signal subspace."""
    leak: Reals
    """The power in one dimension of the noise subspace that is coherent with the waves."""
    shape: float
    """That of a gamma law with the skew of E: 1 for one stray wave, and more for many."""
    coherence: float
    """The sum of the squared correlations between the waves."""
    redundancy: float
    """How many bins share one misfit."""


@kernel
def misfit_of(block: Block, fit: Scored) -> Misfit:
    (bins, sensors, _), length = fit.error.shape, block.n_snapshots
    dimension, within, whole = np.zeros(bins), np.zeros(bins), np.empty(bins)
    leak, chance, across = np.empty(bins), np.empty(bins), np.empty(bins)
    coherence = second = third = 0.0
    for index in range(bins):
        error, half = fit.error[index], product(fit.noise[index], fit.error[index])
        touching, square = 0.0, product(half, half)
        for row in range(sensors):
            dimension[index] += fit.noise[index, row, row].real
            within[index] += square[row, row].real
            for column in range(sensors):
                touching += (half[row, column] * error[column, row]).real
                third += (square[row, column] * half[column, row]).real
        second += max(within[index], 0.0) ** 1.5
        rest, signal = max(dimension[index], 0.5), max(sensors - dimension[index], 1e-3)
        whole[index], across[index] = energy(error), touching - within[index]
        among = whole[index] - within[index] - 2 * across[index]
        coherence += among - signal * signal / length
        energy_each = 1 + among / max(signal, 1.0)
        leak[index] = (across[index] - dimension[index] * signal / length) / (energy_each * rest)
        chance[index] = math.sqrt(signal / rest) / (energy_each * length)
    _beyond_chance(leak, chance, block.redundancy)
    shape = 1 / min(max(third / (second + 1e-300), LEAST_SKEW), 1.0) ** 2
    redundancy = bins / _views(fit.error, whole, length)
    return Misfit(dimension, whole, within, across, leak, shape, coherence / bins, redundancy)


@kernel
def unevenness(block: Block, misfit: Misfit, taken: Reals) -> Reals:
    """The RMS entry of E in the noise subspace beyond sampling error, once a wave is `taken` out.

    The rest of E counts as two more entries, which are all there is where waves fill the space.
    """
    bins, sensors, _ = block.factor.shape
    excess, chance = np.empty(bins), np.empty(bins)
    for index in range(bins):
        size, own = misfit.dimension[index] ** 2 + 2, max(taken[index] - 1, 0.0) ** 2
        own *= 1 + 1 / max(misfit.dimension[index] - 1, 1.0)
        total = misfit.within[index] - own + 2 * (misfit.whole[index] - own) / sensors**2
        excess[index] = total / size - 1 / block.n_snapshots
        chance[index] = math.sqrt(2 / size) / block.n_snapshots
    _beyond_chance(excess, chance, block.redundancy)
    return np.sqrt(excess)


@kernel
def share_left(block: Block, freedom: Freedom, fit: Scored, misfit: Misfit) -> float:
    """Of the signal. With too few snapshots to tell signal from noise, all that is left counts."""
    (bins, sensors, _), length = block.factor.shape, block.n_snapshots
    left = held = 0.0
    for index in range(bins):
        noise, expected = noise_power(freedom, fit.model, index), misfit.dimension[index] ** 2
        excess = length * misfit.within[index] - expected - CLEAR * (math.sqrt(2 * expected) + 2)
        left += noise * (
            1.0 if length * bins < sensors else math.sqrt(max(excess, 0.0) / length) / sensors
        )
        held += max(1 - noise, 0.0)
    return left / (left + held + 1e-300)


@kernel
def _beyond_chance(excess: Reals, deviations: Reals, redundancy: float) -> None:
    """Keep what is clear of each bin's excess. A bin can fit by luck, so the band counts too."""
    common = np.median(excess) - deviations.mean() * math.sqrt(min(redundancy / len(excess), 1.0))
    for index in range(len(excess)):
        excess[index] = max(excess[index] - 2 * deviations[index], common, 1e-30)


@kernel
def _views(error: Complexes, whole: Reals, length: float) -> float:
    """The number of independent errors in the band: the participation ratio of some bins'."""
    bins, sensors, _ = error.shape
    if bins == 1:
        return 1.0
    stride = bins // 48 + 1
    flat = error[::stride].copy()
    rows = flat.reshape(len(flat), -1).view(np.float64)
    for row in range(len(rows)):
        rows[row] /= math.sqrt(whole[row * stride] + 3 * sensors * sensors / length)
    gram = np.dot(rows, rows.T)
    return max(np.trace(gram) ** 2 / ((gram * gram).sum() + 1e-300), 1.0)
