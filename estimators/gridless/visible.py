"""Waves that no direction could give.

Sensors d wavelengths apart see directions only at the frequencies |f| ≤ d. For d < ½, a program
may also find atoms outside that region: a slower wave along the structure, say. MUSIC would take a
sidelobe for each of them, so they are found and removed first.
"""

import numpy as np

from ..arrays import Complexes, Integers, Reals
from ..manifold import Lattice
from .lags import toeplitz
from .vandermonde import Decomposition

# Noise can carry an endfire source's atom out of the visible region by this share of a beam.
_ENDFIRE_MARGIN = 0.25


def visible_limits(lattice: Lattice) -> Reals:
    """For each bin, the largest |f| that is taken for a direction."""
    return np.minimum(lattice.spacings + _ENDFIRE_MARGIN / lattice.size, 0.5)


def count_hidden(lattice: Lattice, vectors: Complexes, counts: Integers) -> Integers:
    """(blocks, bins): how many dimensions of the signal subspace lie mostly beyond the limit.

    `vectors` (blocks, bins, n, n) are eigenvectors, largest first, of a uniform line.
    """
    lags, widths = np.arange(vectors.shape[-1]), 2 * visible_limits(lattice)[:, None]
    beyond = toeplitz((lags == 0) - widths * np.sinc(widths * lags))
    width = max(counts.max(), 1)
    signal = vectors[..., :width] * (lags[:width] < counts[:, None])[:, None, None]
    shares = np.linalg.eigvalsh(signal.conj().swapaxes(-1, -2) @ beyond @ signal)
    return (shares > 0.5).sum(axis=-1)


def visible_part(atoms: Decomposition, limit: float, size: int) -> Complexes:
    """The Toeplitz matrix of the atoms within the limit, and of the noise."""
    powers = atoms.powers * (np.abs(atoms.frequencies) <= limit)
    lags = np.exp(2j * np.pi * np.outer(np.arange(size), atoms.frequencies)) @ powers
    return toeplitz(lags) + atoms.noise_power * np.eye(size)
