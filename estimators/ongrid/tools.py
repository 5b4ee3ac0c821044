"""Judge a grid, and how many sources the data can determine."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..model.manifold import Manifold, manifold_of
from ..model.sensor_array import SensorArray
from ..model.waves import Waves
from ..numerics.array_types import Reals

# Rows of the Gram matrix held at once.
_CHUNK = 1024


def mutual_coherence(array: SensorArray, azimuths: ArrayLike, *, wavelength: float) -> float:
    """The largest |aᵢᴴaⱼ| / M between the steering vectors of two of the `azimuths`, in degrees.

    ℓ1 minimisation is sure to recover K sources on the grid if it is below 1 / (2K − 1).
    """
    manifold, angles = _checked(array, azimuths, wavelength)
    atoms = manifold.steering(manifold.points(angles))[0]
    return float(
        max(
            np.abs(np.triu(atoms[:, at : at + _CHUNK].conj().T @ atoms[:, at:], 1)).max()
            for at in range(0, len(angles), _CHUNK)
        )
        / len(array)
    )


def cell_ranks(array: SensorArray, azimuths: ArrayLike, *, wavelength: float) -> Reals:
    """The density test of Stoica and Babu (2012), for each of the rising `azimuths`, in degrees.

    It gives the effective rank, trace over largest eigenvalue, of C = ∫ a(θ)·a(θ)ᴴ dθ across the
    point's cell. The grid is dense enough where that is close to 1: one vector then stands for the
    whole cell, and a share 1 − 1/rank of a source's power is lost to the grid.
    """
    manifold, angles = _checked(array, azimuths, wavelength)
    gaps = np.diff(angles)
    if (gaps <= 0).any():
        raise ValueError("azimuths must rise")
    starts, ends = angles - np.r_[gaps[0], gaps] / 2, angles + np.r_[gaps, gaps[-1]] / 2
    swing = np.radians(gaps.max()) * np.linalg.norm(manifold.space.coordinates, axis=1).max()
    nodes, weights = np.polynomial.legendre.leggauss(8 + math.ceil(swing))
    inside = starts[:, None] + (ends - starts)[:, None] * (nodes + 1) / 2
    roots = manifold.steering(manifold.points(inside))[:, 0] * np.sqrt(weights / 2)
    return len(array) / np.linalg.norm(roots, 2, axis=(1, 2)) ** 2


def identifiable_sources(n_sensors: int, rank: int, *, almost_surely: bool = False) -> int:
    """The most sources that noiseless snapshots of this `rank` determine (Wax and Ziskind 1989).

    The rank is the number of snapshots, or 1 for coherent sources. Any M steering vectors are taken
    to be independent, as on a uniform line; no array does better.

    Args:
        almost_surely: for signals drawn at random, K < 2·rank·M / (2·rank + 1). Otherwise for
            all signals, K < (M + rank) / 2.
    """
    if n_sensors < 1 or rank < 1:
        raise ValueError(f"n_sensors and rank must be at least 1, not {n_sensors} and {rank}")
    if almost_surely:
        return (2 * rank * n_sensors - 1) // (2 * rank + 1)
    return min((n_sensors + rank - 1) // 2, n_sensors - 1)


def _checked(array: SensorArray, azimuths: ArrayLike, wavelength: float) -> tuple[Manifold, Reals]:
    angles = np.asarray(azimuths, float)
    if angles.ndim != 1 or len(angles) < 2 or not np.isfinite(angles).all():
        raise ValueError("azimuths must be a list of at least two finite angles")
    return manifold_of(array, Waves(float(wavelength))), angles
