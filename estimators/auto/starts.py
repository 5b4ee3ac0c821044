"""Where to start a crowd of sources: a sparse estimator, which sees all of them at once."""

from dataclasses import replace

import numpy as np

from ..gridless.backends import solve_program
from ..gridless.gls import gls_program
from ..gridless.line import Line
from ..gridless.vandermonde import decompose
from ..model.direction_grid import search_grid
from ..model.problem import Problem
from ..numerics.array_types import Reals
from ..numerics.stacks import adjoints

_LONGEST_GRIDLESS_LINE = 64
_GRID_DENSITY, _GRID_ROUNDS = 2.0, 60


def sparse_start(problem: Problem, index: int) -> Reals:
    """Candidate points for one block, strongest first."""
    block = replace(problem, factor=problem.factor[index : index + 1])
    lattice = problem.manifold.lattice
    if lattice and len(lattice.spacings) == 1 and lattice.size <= _LONGEST_GRIDLESS_LINE:
        return _gridless_start(Line(block))
    return _grid_start(block)


def _gridless_start(line: Line) -> Reals:
    """The atoms of gridless SPICE. Any iterate will do as a start, converged or not."""
    values, vectors = np.linalg.eigh(solve_program(gls_program(line), "native").matrix[0])
    atoms = decompose(values, vectors, max(values[0], 0.0), 1e-7)
    cosines = atoms.frequencies / line.lattice.spacings[0]
    visible = np.abs(cosines) < 1 + 0.5 / line.problem.manifold.space.sharpness
    return cosines[visible, None].clip(-1, 1) * [1, 0, 0]


def _grid_start(block: Problem) -> Reals:
    """The peaks of sparse Bayesian learning on a grid, by MacKay's fixed-point steps."""
    manifold, covariance = block.manifold, block.covariance[0]
    grid = search_grid(manifold, _GRID_DENSITY / manifold.space.dimension)
    atoms, identity = manifold.steering(grid.points), np.eye(manifold.n_sensors)
    powers = np.full((len(atoms), 1, len(grid.points)), 1 / len(grid.points))
    noise = np.full((len(atoms), 1, 1), 0.1)
    for _ in range(_GRID_ROUNDS):
        inverse = np.linalg.inv((atoms * powers) @ adjoints(atoms) + noise * identity)
        seen = inverse @ covariance @ inverse
        beams = [np.sum(atoms.conj() * (matrix @ atoms), axis=1).real for matrix in (seen, inverse)]
        powers *= np.abs(beams[0] / beams[1])[:, None]
        traces = [np.trace(matrix, 0, 1, 2).real[:, None, None] for matrix in (seen, inverse)]
        noise = np.maximum(noise * traces[0] / traces[1], 1e-8)
    spectrum = powers.sum(axis=0)
    peaks = grid.peaks(spectrum, manifold.n_sensors**2)[0]
    return grid.points[peaks[peaks >= 0]]
