"""What the eigenvalues say about the signal's rank, and the false peaks that this exposes."""

import math
from dataclasses import replace

import numpy as np

from ..model.problem import NOISE_FLOOR, Problem, Solution
from ..numerics.array_types import Integers, Reals
from ..numerics.stacks import adjoints

# An eigenvalue this far above the largest of the noise has an eigenvector that can be trusted.
_CLEAR = 2.0
# A source has nearly all of its steering vector in the signal subspace, and a sidelobe little.
_LEAST_SHARE = 0.4


def rank_margins(problem: Problem) -> Reals:
    """Each block's K-th eigenvalue over the largest that noise would give, in its best bin."""
    values, counts, length = problem.eigenpairs[0], problem.counts, problem.n_snapshots
    sensors = values.shape[-1]
    ranks = np.clip(counts, 1, sensors - 1)
    beyond = np.arange(sensors) >= ranks[:, None, None]
    noise = (values * beyond).sum(axis=2) / (sensors - ranks[:, None]) + NOISE_FLOOR
    weakest = np.take_along_axis(values, ranks[:, None, None] - 1, 2)[..., 0]
    margins = (weakest / noise).max(axis=1) * (1 - ranks / length) / _noise_edge(problem)
    return np.where(counts < min(length, sensors), margins, 0.0)


def without_sidelobes(problem: Problem, solution: Solution) -> Solution:
    """Withhold directions that lie outside a clear signal subspace.

    A method that sees a close pair as one source makes up its count with a sidelobe.
    """

    def locate(counts: Integers) -> Reals:
        points, (values, vectors) = solution.locate(counts), problem.eigenpairs
        # Interference and loud channels take eigenvectors too, so all strong ones count.
        floor = np.median(values, axis=2, keepdims=True) * _noise_edge(problem)
        strong = (np.arange(values.shape[2]) < counts[:, None, None]) | (values > floor)
        seen = adjoints(vectors) @ problem.manifold.steering(points)
        shares = (np.abs(seen) ** 2 * strong[..., None]).mean(axis=2).max(axis=1)
        points[(shares < _LEAST_SHARE) & (rank_margins(problem) > _CLEAR)[:, None]] = np.nan
        order = np.argsort(np.isnan(points[..., :1]), axis=1, kind="stable")
        return np.take_along_axis(points, order, 1)

    return replace(solution, locate=locate)


def _noise_edge(problem: Problem) -> float:
    """The Marchenko–Pastur limit of the noise's eigenvalues over its variance, with some room."""
    return (1 + 1.2 * math.sqrt(problem.manifold.n_sensors / problem.n_snapshots)) ** 2
