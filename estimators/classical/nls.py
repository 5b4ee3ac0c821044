"""Nonlinear least squares, the maximum-likelihood fit of unknown signals in white noise:

    minimise over θ and X   Σ_bins ‖Y − A(θ)·X‖²

Sources join one at a time from the grid, with Gauss–Newton steps on all of them after each. The
best of a few such starts is kept. Then each source is lifted out and placed afresh while that helps
(Ziskind and Wax's alternating projection).
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Complexes, Reals
from ..grid import highest_peaks
from ..manifold import Manifold
from ..method import ANY_SEARCH, Method, Options
from ..music import music_peaks
from ..ongrid.dictionary import atoms_at, dictionary_of
from ..ongrid.greedy import Projection, gains, project
from ..ongrid.step import responses
from ..problem import Problem, Solution
from ..space import moved, separation, tangents

_MOST_STEPS, _MOST_SWEEPS, _FIRST_GUESSES = 60, 8, 4
# In RMS phase: the longest step, and how close two sources may come.
_LONGEST_STEP, _CLOSEST_PAIR = 0.7, 0.005
# Relative gains in the misfit that end the steps: while sources are still missing, and at last.
_ROUGH, _FINE = 1e-2, 1e-7


class LeastSquares(NamedTuple):
    points: Reals
    rows: Complexes
    residual: Complexes
    misfit: float


def least_squares(manifold: Manifold, data: Complexes, count: int) -> LeastSquares:
    """The best `count` directions, at least one, for one block's data (bins, M, rank)."""
    dictionary = dictionary_of(manifold, None, 1.0)

    def best_with(others: Reals) -> Reals:
        fit = project(atoms_at(manifold, others), data)
        return dictionary.grid.points[np.argmax(gains(dictionary.atoms, fit)[0])]

    def grown(points: Reals) -> tuple[Reals, Projection]:
        while len(points) < count:
            points = _polish(manifold, data, points, _ROUGH)[0]
            points = np.vstack([points, best_with(points)])
        return _polish(manifold, data, points, _FINE)

    # High sidelobes mislead a greedy start. MUSIC is immune where the data have the rank for it.
    has_rank = count <= data.shape[2]
    beam = responses(dictionary.atoms, data)
    firsts = highest_peaks(beam, dictionary.grid.neighbours, 1 if has_rank else _FIRST_GUESSES)
    rivals = [grown(dictionary.grid.points[[first]]) for first in firsts[firsts >= 0]]
    if has_rank and count > 1:
        start = music_peaks(manifold, np.linalg.svd(data)[0][None], np.array([count]))[0]
        if np.isfinite(start).all() and _are_apart(manifold, start):
            rivals.append(_polish(manifold, data, start, _FINE))
    points, fit = _better(*rivals)
    for _ in range(_MOST_SWEEPS if count > 1 else 0):
        before = fit.misfit
        for source in range(count):
            start = points.copy()
            start[source] = best_with(np.delete(points, source, axis=0))
            if separation(manifold.space, start[source], points[source]) > _LONGEST_STEP:
                points, fit = _better((points, fit), _polish(manifold, data, start, _FINE))
        if fit.misfit > before * (1 - 100 * _FINE):
            break
    return LeastSquares(points, fit.rows, fit.residual, fit.misfit)


def _better(*rivals: tuple[Reals, Projection]) -> tuple[Reals, Projection]:
    return min(rivals, key=lambda rival: rival[1].misfit)


def _polish(
    manifold: Manifold, data: Complexes, points: Reals, tolerance: float
) -> tuple[Reals, Projection]:
    space = manifold.space
    longest = _LONGEST_STEP / max(space.sharpness, 2.0)
    atoms = atoms_at(manifold, points)
    fit = project(atoms, data)
    for _ in range(_MOST_STEPS):
        axes = np.concatenate([tangents(space, point)[: space.dimension] for point in points])
        rates = 1j * space.scales[:, None, None] * (axes @ space.coordinates.T)
        slopes = rates * atoms.repeat(space.dimension, axis=1)
        slopes -= (slopes @ fit.basis.conj()) @ fit.basis.swapaxes(1, 2)
        rows = fit.rows.repeat(space.dimension, axis=1)
        descent = ((slopes.conj() @ fit.residual) * rows.conj()).real.sum(axis=(0, 2))
        overlaps = (slopes.conj() @ slopes.swapaxes(1, 2)) * (rows.conj() @ rows.swapaxes(1, 2))
        curvature = overlaps.real.sum(axis=0)
        # The ridge keeps a source that the data barely see from taking a wild step.
        curvature += np.diag(np.abs(descent) / longest + 1e-14 * curvature.trace() + 1e-300)
        step = np.linalg.solve(curvature, descent)
        if step @ descent <= tolerance * fit.misfit + 1e-24:
            break
        for length in (1.0, 0.3, 0.1, 0.01):
            trial = moved(space, points, length * step)
            trial_atoms = atoms_at(manifold, trial)
            trial_fit = project(trial_atoms, data)
            if trial_fit.misfit < fit.misfit and _are_apart(manifold, trial):
                points, atoms, fit = trial, trial_atoms, trial_fit
                break
        else:
            break
    return points, fit


def _are_apart(manifold: Manifold, points: Reals) -> bool:
    return all(
        separation(manifold.space, points[first], points[second]) >= _CLOSEST_PAIR
        for first in range(len(points))
        for second in range(first)
    )


def _solve(problem: Problem, options: Options) -> Solution:
    points = np.full((len(problem.factor), problem.counts.max(), 3), np.nan)
    misfits = np.square(np.abs(problem.factor)).sum(axis=(1, 2, 3))
    for block in np.flatnonzero(problem.counts):
        count = problem.counts[block]
        fit = least_squares(problem.manifold, problem.factor[block], count)
        strongest = np.argsort(-np.square(np.abs(fit.rows)).sum(axis=(0, 2)))
        points[block, :count], misfits[block] = fit.points[strongest], fit.misfit
    return Solution(lambda counts: points, np.ones(len(points), bool), objective=misfits)


METHOD = Method(
    description="Nonlinear least squares: the deterministic maximum-likelihood fit",
    family="classical",
    supports=(*ANY_SEARCH, "one snapshot"),
    solve=_solve,
)
