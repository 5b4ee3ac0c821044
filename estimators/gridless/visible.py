"""Waves that no direction could give.

Sensors d wavelengths apart see directions only at the frequencies |f| ≤ d. For d < ½, a program
may also find atoms outside that region: a slower wave along the structure, say. MUSIC would take a
sidelobe for each of them, so they are found and removed first.
"""

import numpy as np

from ..fitting.lags import toeplitz
from ..model.manifold import Lattice
from ..model.problem import NOISE_FLOOR
from ..numerics.array_types import Complexes, Integers, Reals
from ..numerics.stacks import adjoints
from .vandermonde import Decomposition

# Noise can carry an endfire source's atom out of the visible region by this share of a beam.
_ENDFIRE_MARGIN = 0.25


def visible_limits(lattice: Lattice) -> Reals:
    """For each bin, the largest |f| that is taken for a direction."""
    return np.minimum(lattice.spacings + _ENDFIRE_MARGIN / lattice.size, 0.5)


def count_hidden(lattice: Lattice, vectors: Complexes, counts: Integers) -> Integers:
    """(blocks, bins): how many waves of the signal subspace ESPRIT puts beyond the limit.

    `vectors` (blocks, bins, n, n) are eigenvectors, largest first, of a uniform line.
    """
    hidden, limits = np.zeros(vectors.shape[:2], np.int64), visible_limits(lattice)
    for count in np.unique(counts[counts > 0]) if limits.min() < 0.5 else ():
        signal = vectors[counts == count, ..., :count]
        # Without their last row, orthonormal columns have the Gram matrix I − lastᴴ·last.
        last, shifts = signal[..., -1:, :], adjoints(signal[..., :-1, :]) @ signal[..., 1:, :]
        rest = np.maximum(1 - (last @ adjoints(last)).real, NOISE_FLOOR)
        rotations = np.linalg.eigvals(shifts + adjoints(last) @ (last @ shifts) / rest)
        frequencies = np.angle(rotations) / (2 * np.pi)
        hidden[counts == count] = (np.abs(frequencies) > limits[:, None]).sum(axis=-1)
    return hidden


def visible_part(atoms: Decomposition, limit: float, size: int) -> Complexes:
    """The Toeplitz matrix of the atoms within the limit, and of the noise."""
    powers = atoms.powers * (np.abs(atoms.frequencies) <= limit)
    lags = np.exp(2j * np.pi * np.outer(np.arange(size), atoms.frequencies)) @ powers
    return toeplitz(lags) + atoms.noise_power * np.eye(size)
