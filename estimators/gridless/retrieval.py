"""From the matrix that a program found to the directions in it."""

from dataclasses import replace

import numpy as np

from ..arrays import Complexes, Flags, Integers, Reals
from ..music import music_peaks
from ..problem import Solution, descending_eigenpairs
from .line import Line
from .program import Fit
from .vandermonde import decompose

# Noise can carry an endfire source's atom out of the visible region by this share of a beam.
_ENDFIRE_MARGIN = 0.25
# On data of unit power, eigenvalues below this are what the solvers leave of a zero.
_ZERO = 1e-7


def covariance_solution(line: Line, fit: Fit) -> Solution:
    """For a T that holds the sources' atoms and a noise floor."""
    return _toeplitz_solution(line, fit, noise_floor=True)


def sparse_solution(line: Line, fit: Fit) -> Solution:
    """For a T that holds atoms alone. A source that the program has left out is not reported."""
    ranks = _ranks(np.linalg.eigvalsh(line.by_block(fit.matrix)))
    solution = _toeplitz_solution(line, fit, noise_floor=False)
    return replace(solution, counts=np.minimum(line.problem.counts, ranks))


def subspace_solution(line: Line, parts: list[tuple[Flags, Fit]]) -> Solution:
    """MUSIC on covariances of the line's first places; each part has those of some blocks.

    A block with as many sources as its covariance has rows has no solution.
    """
    wanted, filled = line.problem.counts, line.problem.manifold.filled
    points = np.full((len(wanted), wanted.max(), 3), np.nan)
    converged, objective = np.empty(len(wanted), bool), np.empty(len(wanted))
    for blocks, fit in parts:
        values, vectors = descending_eigenpairs(line.by_block(fit.matrix))
        size = values.shape[-1]
        converged[blocks] = line.by_block(fit.converged).all(axis=1) & (wanted[blocks] < size)
        objective[blocks] = line.by_block(fit.objective).sum(axis=1)
        counts = np.minimum(wanted[blocks], _ranks(values)) * converged[blocks]
        if counts.any():
            manifold = filled.subset(np.arange(line.lattice.size) < size)
            points[blocks, : counts.max()] = music_peaks(manifold, vectors, counts)
    return Solution(lambda counts: points, converged, objective)


def _toeplitz_solution(line: Line, fit: Fit, noise_floor: bool) -> Solution:
    matrices, size = line.by_block(fit.matrix), line.lattice.size
    return Solution(
        locate=lambda counts: _atoms(line, matrices, counts, noise_floor),
        converged=line.by_block(fit.converged).all(axis=1),
        objective=line.by_block(fit.objective).sum(axis=1),
        covariance=matrices[..., :size, :size],
        manifold=line.problem.manifold.filled,
    )


def _ranks(eigenvalues: Reals) -> Integers:
    return (eigenvalues > _ZERO).sum(axis=-1).max(axis=1)


def _atoms(line: Line, matrices: Complexes, counts: Integers, noise_floor: bool) -> Reals:
    """The strongest atoms of each T, less those that no direction could give."""
    size, spacing = line.lattice.size, line.lattice.spacings[0]
    if matrices.shape[1] > 1:
        # Each bin has atoms of its own; the directions that all agree on are MUSIC's.
        vectors = descending_eigenpairs(matrices[..., :size, :size])[1]
        return music_peaks(line.problem.manifold.filled, vectors, counts)
    points = np.full((len(counts), counts.max(), 3), np.nan)
    for block in np.flatnonzero(counts):
        values, vectors = np.linalg.eigh(matrices[block, 0])
        atoms = decompose(values, vectors, max(values[0], 0.0) * noise_floor, _ZERO)
        strongest = atoms.frequencies[: counts[block]]
        seen = strongest[np.abs(strongest) <= spacing + _ENDFIRE_MARGIN / size]
        points[block, : len(seen)] = np.clip(seen / spacing, -1, 1)[:, None] * [1, 0, 0]
    return points
