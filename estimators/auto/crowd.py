"""More sources than the eigenvalues can show: fit them as uncorrelated, then prune.

A sparse array has more distinct baselines than sensors, and uncorrelated sources need only those.
"""

import math

import numpy as np
from scipy.special import fdtrc

from ..fitting.uncorrelated import UncorrelatedFit, fit_uncorrelated, power_scores
from ..model.capacity import most_uncorrelated_sources
from ..model.manifold import Manifold
from ..numerics.array_types import Complexes, Reals

# The misfit is judged on at least this many degrees of freedom.
_LEAST_FREEDOM = 4
# A crowded fit can stall short of its optimum, so pruning goes on past this many worse ones.
_PATIENCE = 2


def fit_crowd(
    manifold: Manifold,
    covariance: Complexes,
    n_snapshots: float,
    false_alarm: float,
    start: Reals,
    count: int | None = None,
) -> Reals:
    """Of the `start` points in one block (bins, M, M): `count`, or those that pass the test."""
    sensors, per_source = manifold.n_sensors, manifold.space.dimension + 1
    most = min(most_uncorrelated_sources(manifold), (sensors**2 - 1 - _LEAST_FREEDOM) // per_source)
    fit = fit_uncorrelated(manifold, covariance, n_snapshots, start[: max(most, count or 0)])
    # Noise gets about one chance in each beam.
    level = false_alarm / math.prod(1 + 3 * manifold.space.extents)
    fits = [fit]
    while len(fit.points) > (count or 1):
        rest = np.delete(fit.points, np.argmin(power_scores(manifold, fit)), axis=0)
        fit = fit_uncorrelated(manifold, covariance, n_snapshots, rest)
        freedom = sensors**2 - 1 - per_source * len(fits[-1].points)
        dropped = len(fits[-1].points) - len(fit.points)
        if count or _chance(fit, fits[-1], n_snapshots, freedom) > level**dropped:
            fits.append(fit)
        elif dropped > _PATIENCE:
            break
    return fits[-1].points


def _chance(
    smaller: UncorrelatedFit, larger: UncorrelatedFit, n_snapshots: float, freedom: int
) -> float:
    """That error alone gives the larger fit its lead: an F test on the misfit beyond sampling."""
    dispersion = max(n_snapshots * np.sum(np.abs(larger.error) ** 2) / freedom, 1 + 1e-3)
    lead = max(2 * n_snapshots * (smaller.cost - larger.cost), 0.0)
    return float(fdtrc(1, freedom * (dispersion / (dispersion - 1)) ** 2, lead / dispersion)) / 2
