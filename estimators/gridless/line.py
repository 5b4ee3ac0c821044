"""A problem as the gridless methods see it: sensors in order along the line, bins as a batch."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Complexes, Integers, Reals
from ..manifold import Lattice
from ..music import music_peaks
from ..problem import Problem, Solution, descending_eigenpairs
from .program import Fit
from .vandermonde import decompose

# Noise can carry an endfire source's atom out of the visible region by this share of a beam.
_ENDFIRE_MARGIN = 0.25
# Below this share of T's largest eigenvalue lies what the solvers leave of a zero.
_RANK_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Line:
    """Its arrays have one entry for each bin of each block."""

    problem: Problem

    @cached_property
    def lattice(self) -> Lattice:
        if self.problem.manifold.lattice is None:
            raise ValueError("the sensors do not sit on a uniform line")
        return self.problem.manifold.lattice

    @cached_property
    def places(self) -> Integers:
        """Ω, rising."""
        return np.sort(self.lattice.indexes)

    @cached_property
    def factor(self) -> Complexes:
        """Y/√L after the lossless reduction, (batch, M, rank)."""
        rows = self.problem.factor.take(np.argsort(self.lattice.indexes), axis=2)
        return rows.reshape(-1, *rows.shape[2:])

    @cached_property
    def covariance(self) -> Complexes:
        """R, (batch, M, M)."""
        matrices, order = self.problem.covariance, np.argsort(self.lattice.indexes)
        if (np.diff(order) != 1).any():
            matrices = matrices.take(order, axis=2).take(order, axis=3)
        return matrices.reshape(-1, len(order), len(order))

    def spread(self, matrices: np.ndarray) -> Complexes:
        """Γᵀ·matrices·Γ: from the sensors to all N places, with zeros at the empty ones."""
        size = self.lattice.size
        if self.lattice.is_full:
            return np.asarray(matrices, complex).reshape(-1, size, size)
        full = np.zeros((*matrices.shape[:-2], size, size), complex)
        full[..., self.places[:, None], self.places] = matrices
        return full.reshape(-1, size, size)

    def by_block(self, values: np.ndarray) -> np.ndarray:
        """From (batch, ...) to (blocks, bins, ...)."""
        return values.reshape(*self.problem.level.shape, *values.shape[1:])

    def solution(self, fit: Fit, *, noise_floor: bool, counts: Integers | None = None) -> Solution:
        """The solution whose directions are the atoms of T, which may hold a `noise_floor`."""
        matrices = self.by_block(fit.matrix)
        return Solution(
            locate=lambda wanted: self._atoms(matrices, wanted, noise_floor),
            converged=self.by_block(fit.converged).all(axis=1),
            objective=self.by_block(fit.objective).sum(axis=1),
            covariance=matrices,
            manifold=self.problem.manifold.filled,
            counts=counts,
        )

    def _atoms(self, matrices: Complexes, counts: Integers, noise_floor: bool) -> Reals:
        values, vectors = descending_eigenpairs(matrices)
        if matrices.shape[1] > 1:
            # Each bin has atoms of its own; the directions that all agree on are MUSIC's.
            return music_peaks(self.problem.manifold.filled, vectors, counts)
        spacing, points = self.lattice.spacings[0], np.full((len(counts), counts.max(), 3), np.nan)
        for block in np.flatnonzero(counts):
            noise = values[block, 0, -1] * noise_floor
            atoms = decompose(values[block, 0], vectors[block, 0], noise, _RANK_TOLERANCE)
            strongest = atoms.frequencies[: counts[block]]
            seen = strongest[np.abs(strongest) <= spacing + _ENDFIRE_MARGIN / self.lattice.size]
            points[block, : len(seen)] = np.clip(seen / spacing, -1, 1)[:, None] * [1, 0, 0]
        return points
