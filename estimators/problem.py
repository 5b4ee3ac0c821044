"""What a method is given and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Complexes, Flags, Integers, Reals
from .grid import Grid
from .manifold import Manifold
from .method import Backend, Order

# Data are treated as having at least this share of noise, which keeps exact data solvable.
NOISE_FLOOR = 1e-12


@dataclass(frozen=True, eq=False)
class Problem:
    """A batch of finite, audible blocks that share their sensors and snapshot count."""

    factor: Complexes
    """(blocks, bins, M, rank), with R = factor·factorᴴ scaled in each bin to a trace of M."""
    level: Reals
    """(blocks, bins): the mean sensor power that was divided out, in the recording's units."""
    n_snapshots: float
    """L: the effective number of independent snapshots, which may be below the rank."""
    manifold: Manifold
    false_alarm: float
    backend: Backend
    order: Order | int
    """The rule that counts the sources, or their given number."""
    counter: Callable[["Problem"], Integers]

    @cached_property
    def counts(self) -> Integers:
        """Each block's number of sources: the given one, or the order rule's. It may be 0."""
        return self.counter(self)

    @cached_property
    def covariance(self) -> Complexes:
        """R, (blocks, bins, M, M)."""
        return self.factor @ self.factor.conj().swapaxes(-1, -2)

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
    factor: Complexes | None = None
    """The problem's factor with the sensors' gains evened out."""
    whitener: Reals | None = None
    """(blocks, bins, M, M): a lower triangular W with W·N·Wᴴ = I and tr N = M."""
    uncorrelated: Flags | None = None
    """The blocks whose directions rest on the sources being uncorrelated."""


def descending_eigenpairs(matrices: Complexes) -> tuple[Reals, Complexes]:
    """Eigenvalues, none negative, and eigenvectors as columns, largest first."""
    values, vectors = np.linalg.eigh(matrices)
    return np.maximum(values[..., ::-1], 0), np.ascontiguousarray(vectors[..., ::-1])
