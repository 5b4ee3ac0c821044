"""What a method is given and what it gives back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

import numpy as np

from ..numerics.array_types import Complexes, Flags, Integers, Reals
from ..numerics.stacks import adjoints
from .direction_grid import Grid
from .manifold import Manifold
from .onsets import Onsets

Order = Literal["test", "sorte", "mdl", "aic"]
Backend = Literal["native", "cvxpy"]

# Data are treated as having at least this share of noise, which keeps exact data solvable.
NOISE_FLOOR = 1e-12


class Counter(Protocol):
    """The chain's counting step, which a method may ask for."""

    def count(self, problem: "Problem", fitted_eigenvalues: Reals | None = None) -> Integers:
        """Each block's count. SORTE reads a fitted covariance's eigenvalues if given."""

    def are_cut(self, problem: "Problem", counts: Integers, fitted: Reals | None) -> Flags:
        """The blocks whose `counts` are less than were counted, as the method holds no more."""

    def search(self, problem: "Problem", counts: Integers | None = None) -> "Solution":
        """The most likely sources of each block: `counts` of them, or those that pass the test."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A batch of finite, audible blocks that share their sensors and snapshot count."""

    factor: Complexes
    """(blocks, bins, M, rank), with R = factor·factorᴴ scaled in each bin to a trace of M."""
    level: Reals
    """(blocks, bins): the mean sensor power that was divided out, in `unit` squared."""
    n_snapshots: float
    """L: the effective number of independent snapshots, which may be below the rank."""
    manifold: Manifold
    false_alarm: float
    backend: Backend
    order: Order | int
    """The rule that counts the sources, or their given number."""
    counter: Counter
    onsets: Sequence[Onsets | None] = ()
    """Each block's, where they are known and the method uses them."""
    unit: Reals | float = 1.0
    """(blocks, 1): the amplitude that `level` counts in; 1 unless its square is out of range."""

    @cached_property
    def counts(self) -> Integers:
        """Each block's number of sources: the given one, or the order rule's. It may be 0."""
        return self.counter.count(self)

    @cached_property
    def tested(self) -> "Solution":
        """The sources that pass the test behind `auto`, which is too slow to run twice."""
        return self.counter.search(self)

    def of_blocks(self, chosen: Flags) -> "Problem":
        """Some of the blocks, without their onsets."""
        return replace(self, factor=self.factor[chosen], level=self.level[chosen], onsets=())

    @cached_property
    def covariance(self) -> Complexes:
        """R, (blocks, bins, M, M)."""
        return self.factor @ adjoints(self.factor)

    @cached_property
    def eigenvalues(self) -> Reals:
        """Those of R, (blocks, bins, M), largest first."""
        if "eigenpairs" in vars(self):
            return self.eigenpairs[0]
        return np.maximum(np.linalg.eigvalsh(self.covariance)[..., ::-1], 0)

    @cached_property
    def eigenpairs(self) -> tuple[Reals, Complexes]:
        """The eigenvalues of R and its eigenvectors as columns, largest first."""
        return descending_eigenpairs(self.covariance)


class Appraisal(NamedTuple):
    """Of the sources in one block."""

    power: Reals
    """(bins, K), by least squares less the noise's share."""
    signal: Reals
    """(bins,): the power at one sensor of all sources together."""
    noise: Reals
    """(bins,)."""
    unexplained: Reals
    """(bins,): the power at one sensor of what is clearly neither these sources nor noise."""
    evidence: Reals
    """(bins, K): the log-likelihood that rests on each source's steering vector."""
    edges: Reals
    """(K, 4, 3): the ends of the two axes of each two-deviation error ellipse."""


@dataclass(frozen=True, eq=False)
class Solution:
    locate: Callable[[Integers], Reals]
    """Given each block's count, its strongest directions: (blocks, any number, 3).

    Strongest first, padded with NaN. Any beyond a block's count are ignored.
    """
    converged: Flags
    objective: Reals | None = None
    """(blocks,): the optimum of the method's program on the scaled data, summed over bins."""
    covariance: Complexes | None = None
    """(blocks, bins, N, N): a fitted covariance, for SORTE and MUSIC to use in place of R."""
    eigenpairs: tuple[Reals, Complexes] | None = None
    """Those of `covariance`, if the method has computed them."""
    manifold: Manifold | None = None
    """The sensors that `covariance` belongs to, if not the problem's."""
    grid: Grid | None = None
    spectrum: Reals | None = None
    """(blocks, G): the method's own spectrum over `grid`."""
    counts: Integers | None = None
    """Set by a method that has applied the problem's order rule itself."""
    appraisals: Mapping[int, Appraisal] | None = None
    """Set by a method that has maximised the likelihood itself: for the blocks in which it found
    more than plane waves in white noise."""
    doubts: Mapping[int, str] | None = None
    """The status of the blocks that the method cannot vouch for."""


def descending_eigenpairs(matrices: Complexes) -> tuple[Reals, Complexes]:
    """Eigenvalues, none negative, and eigenvectors as columns, largest first."""
    values, vectors = np.linalg.eigh(matrices)
    return np.maximum(values[..., ::-1], 0), np.ascontiguousarray(vectors[..., ::-1])
