"""More sources than the eigenvalues can show: fit them as uncorrelated, then prune.

A sparse array has more distinct baselines than sensors, and uncorrelated sources need only those.
"""

import math

import numpy as np
from scipy.special import fdtrc

from ..arrays import Complexes, Reals
from ..capacity import most_uncorrelated_sources
from ..grid import search_grid
from ..manifold import Manifold
from ..uncorrelated import UncorrelatedFit, fit_uncorrelated, power_scores

_START_DENSITY, _START_ROUNDS = 2.0, 60
# The misfit is judged on at least this many degrees of freedom.
_LEAST_FREEDOM = 4


def fit_crowd(
    manifold: Manifold,
    covariance: Complexes,
    n_snapshots: float,
    false_alarm: float,
    count: int | None = None,
) -> Reals:
    """The sources in one block (bins, M, M): `count` of them, or those that pass the test."""
    sensors, per_source = manifold.n_sensors, manifold.space.dimension + 1
    most = min(most_uncorrelated_sources(manifold), (sensors**2 - 1 - _LEAST_FREEDOM) // per_source)
    start = _sparse_start(manifold, covariance, max(most, count or 0))
    fit = fit_uncorrelated(manifold, covariance, n_snapshots, start)
    # Noise gets about one chance in each beam.
    level = false_alarm / math.prod(1 + 3 * manifold.space.extents)
    while len(fit.points) > (count or 1):
        rest = np.delete(fit.points, np.argmin(power_scores(manifold, fit)), axis=0)
        smaller = fit_uncorrelated(manifold, covariance, n_snapshots, rest)
        freedom = sensors**2 - 1 - per_source * len(fit.points)
        if count is None and _chance(smaller, fit, n_snapshots, freedom) < level:
            break
        fit = smaller
    return fit.points


def _chance(
    smaller: UncorrelatedFit, larger: UncorrelatedFit, n_snapshots: float, freedom: int
) -> float:
    """That error alone gives the larger fit its lead: an F test on the misfit beyond sampling."""
    dispersion = max(n_snapshots * np.sum(np.abs(larger.error) ** 2) / freedom, 1 + 1e-3)
    lead = max(2 * n_snapshots * (smaller.cost - larger.cost), 0.0)
    return float(fdtrc(1, freedom * (dispersion / (dispersion - 1)) ** 2, lead / dispersion)) / 2


def _sparse_start(manifold: Manifold, covariance: Complexes, count: int) -> Reals:
    """The peaks of a sparse spectrum: the same likelihood, over the powers on a grid."""
    grid = search_grid(manifold, _START_DENSITY)
    atoms, identity = manifold.steering(grid.points), np.eye(manifold.n_sensors)
    powers = np.full((len(atoms), 1, len(grid.points)), 1 / len(grid.points))
    noise = np.full((len(atoms), 1, 1), 0.1)
    for _ in range(_START_ROUNDS):
        inverse = np.linalg.inv((atoms * powers) @ atoms.conj().swapaxes(1, 2) + noise * identity)
        seen = inverse @ covariance @ inverse
        beams = [np.sum(atoms.conj() * (matrix @ atoms), axis=1).real for matrix in (seen, inverse)]
        powers *= (beams[0] / beams[1])[:, None]
        traces = [np.trace(matrix, 0, 1, 2).real[:, None, None] for matrix in (seen, inverse)]
        noise = np.maximum(noise * traces[0] / traces[1], 1e-8)
    peaks = grid.peaks(powers.sum(axis=0), count)[0]
    return grid.points[peaks[peaks >= 0]]
