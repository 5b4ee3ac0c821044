"""The model-order step: how many sources each block has, for any method."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincc

from .auto.method import find_sources
from .fitting.eigenvalue_rules import information_scores, sorte_scores
from .model.problem import Problem, Solution, descending_eigenpairs
from .numerics.array_types import Flags, Integers, Reals

# With fewer sensors SORTE can only answer 1 or 2, whatever is there.
_FEWEST_FOR_SORTE = 6


@dataclass(frozen=True)
class SourceCounter:
    """What a `Problem` is handed, so that no method needs to know who counts."""

    most: int
    """The largest count that the method can hold."""
    counts_outside: bool = False
    """A given count is that of a sector, and any sources outside it must be fitted too."""

    def count(self, problem: Problem, fitted_eigenvalues: Reals | None = None) -> Integers:
        counts = count_sources(problem, fitted_eigenvalues)
        if self.counts_outside and counts.any() and not isinstance(problem.order, str):
            counts = np.maximum(counts, np.asarray(problem.tested.counts))
        return np.minimum(counts, self.most)

    def are_cut(self, problem: Problem, counts: Integers, fitted: Reals | None) -> Flags:
        is_full = (counts >= self.most) & isinstance(problem.order, str)
        return is_full & (count_sources(problem, fitted) > self.most) if is_full.any() else is_full

    def search(self, problem: Problem, counts: Integers | None = None) -> Solution:
        return find_sources(problem, counts)


def count_sources(problem: Problem, fitted_eigenvalues: Reals | None = None) -> Integers:
    """Apply the problem's order rule. SORTE reads a fitted covariance's eigenvalues if given.

    Where the eigenvalue rules have too little to go on, the test behind `auto` counts instead:
    SORTE below 6 sensors or M snapshots, MDL and AIC on a single snapshot.
    """
    rule, length = problem.order, problem.n_snapshots
    if not isinstance(rule, str):
        return np.full(len(problem.factor), rule)
    if rule == "sorte" and length >= problem.manifold.n_sensors:
        values = problem.eigenvalues if fitted_eigenvalues is None else fitted_eigenvalues
        if values.shape[-1] >= _FEWEST_FOR_SORTE:
            return _sorte_counts(problem, values) * sensors_cohere(problem)
    if rule in ("mdl", "aic") and length >= 2:
        scores = information_scores(problem.eigenvalues, length, rule).sum(axis=1)
        return np.argmin(scores, axis=-1) * sensors_cohere(problem)
    return np.asarray(problem.tested.counts)


def sensors_cohere(problem: Problem) -> Flags:
    """The detection test: are the sensors more coherent than independent noise would make them?

    Under noise of any level on each sensor, a pair's squared coherence is Beta(1, L − 1) and pairs
    are uncorrelated. Their sum is held against the shifted gamma law with the same three moments.
    """
    _, bins, sensors, _ = problem.factor.shape
    length = problem.n_snapshots
    powers = np.abs(problem.covariance) ** 2
    levels = np.sqrt(powers.diagonal(0, 2, 3)) + np.finfo(float).eps
    total = (powers / (levels[..., None] * levels[..., None, :])).sum(axis=(2, 3))
    pairs, triples = sensors * (sensors - 1) / 2, sensors * (sensors - 1) * (sensors - 2)
    looks = max(bins / problem.manifold.waves.bin_redundancy, 1.0)
    excess = looks * ((total.mean(axis=1) - sensors) / 2 - pairs / length)
    one = (length - 1) / (length**2 * (length + 1))
    skew = 2 * one * (length - 2) / (length * (length + 2))
    variance = looks * pairs * one
    third = looks * (pairs * skew + triples * one / (length * (length + 1)))
    scale = max(third / (2 * variance), 1e-3 * variance**0.5)  # two snapshots have no skew
    shape = variance / scale**2
    return gammaincc(shape, np.maximum(shape + excess / scale, 0)) < problem.false_alarm


def _sorte_counts(problem: Problem, values: Reals) -> Integers:
    scores = sorte_scores((values / values.sum(axis=-1, keepdims=True)).mean(axis=1))
    # The last few gaps often agree by chance, which SORTE takes for a long list of sources.
    # Such a count stands only if the sample covariance has that many strong eigenvalues.
    size, sensors = values.shape[-1], problem.manifold.n_sensors
    doubtful = np.flatnonzero(np.argmin(scores, axis=-1) >= size // 2)
    if doubtful.size:
        sample = descending_eigenpairs(problem.covariance[doubtful])[0]
        rank = information_scores(sample, problem.n_snapshots, "mdl").sum(axis=1).argmin(axis=-1)
        most = np.where(rank < sensors - 1, np.maximum(rank, sensors // 2), size)
        scores[doubtful] = np.where(np.arange(size - 3) < most[:, None], scores[doubtful], np.inf)
    return np.argmin(scores, axis=-1) + 1
