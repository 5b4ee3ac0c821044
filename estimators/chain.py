"""The steps every method goes through: solve, count, refine, describe."""

import numpy as np

from .arrays import Complexes, Integers, Reals
from .likelihood import maximise_blocks
from .manifold import Manifold
from .methods import METHODS
from .music import music_peaks
from .order import count_sources
from .problem import Problem, Solution, descending_eigenpairs
from .request import most_sources
from .results import Findings, findings_of
from .settings import Settings
from .uncorrelated import fit_uncorrelated


def pose(factor: Complexes, n_snapshots: float, manifold: Manifold, settings: Settings) -> Problem:
    """Scale factors (blocks, bins, M, rank) so that nothing downstream depends on their units."""
    sensors, rank = factor.shape[2:]
    peak = np.abs(factor.view(float)).max(axis=(2, 3), keepdims=True)
    # An empty bin of an audible block stands in as white noise of no power.
    shaped = np.where(peak > 0, factor / np.where(peak > 0, peak, 1), np.eye(sensors, rank))
    root = np.sqrt((shaped.view(float) ** 2).sum(axis=(2, 3), keepdims=True) / sensors)
    method = METHODS[settings.method]
    most = most_sources(manifold, method, n_snapshots)
    rule = settings.order or method.order
    return Problem(
        factor=shaped / root,
        level=(peak * root)[..., 0, 0] ** 2,
        n_snapshots=float(n_snapshots),
        manifold=manifold,
        false_alarm=settings.false_alarm,
        backend=settings.backend,
        order=rule if settings.n_sources is None else int(settings.n_sources),
        counter=lambda problem: np.minimum(count_sources(problem), most),
    )


def run_chain(problem: Problem, settings: Settings) -> Findings:
    method = METHODS[settings.method]
    solution = method.solve(problem, settings.method_options())
    refinement = settings.refine or method.refine
    fitted = None
    if solution.covariance is not None and (refinement == "music" or problem.order == "sorte"):
        fitted = solution.eigenpairs or descending_eigenpairs(solution.covariance)
    if solution.counts is not None:
        counts = solution.counts
    elif fitted is not None and problem.order == "sorte":
        most = most_sources(problem.manifold, method, problem.n_snapshots)
        counts = np.minimum(count_sources(problem, fitted[0]), most)
    else:
        counts = problem.counts
    counts = np.where(solution.converged, counts, 0).astype(np.int64)
    if refinement == "music":
        points = _music(problem, solution, fitted, counts)
    else:
        points = _located(solution, counts)
    # A method that brings its own noise model has maximised the likelihood under it already.
    if refinement == "ml" and solution.whitener is None:
        _maximise_likelihood(problem, points)
    return findings_of(problem, solution, _nearest_broadside(problem.manifold, points))


def _located(solution: Solution, counts: Integers) -> Reals:
    points = solution.locate(counts)[:, : counts.max()]
    wanted = np.arange(points.shape[1]) < counts[:, None]
    return np.ascontiguousarray(np.where(wanted[..., None], points, np.nan))


def _music(
    problem: Problem, solution: Solution, fitted: tuple[Reals, Complexes] | None, counts: Integers
) -> Reals:
    vectors = (fitted or problem.eigenpairs)[1]
    manifold = (solution.manifold if fitted else None) or problem.manifold
    # MUSIC needs a noise subspace: without one, the method's own directions stand.
    crowded = counts >= manifold.n_sensors
    points = np.full((len(counts), counts.max(), 3), np.nan)
    for part in (
        music_peaks(manifold, vectors, counts * ~crowded),
        *([_located(solution, counts * crowded)] if crowded.any() else []),
    ):
        np.copyto(points[:, : part.shape[1]], part, where=np.isfinite(part))
    return points


def _maximise_likelihood(problem: Problem, points: Reals) -> None:
    manifold, length = problem.manifold, problem.n_snapshots
    counts = np.isfinite(points[..., 0]).sum(axis=1)
    crowded = counts >= manifold.n_sensors
    maximise_blocks(manifold.space, problem.factor, length, points, counts * ~crowded)
    for block in np.flatnonzero(crowded):
        start = points[block, : counts[block]]
        start[:] = fit_uncorrelated(manifold, problem.covariance[block], length, start).points


def _nearest_broadside(manifold: Manifold, points: Reals) -> Reals:
    """Of directions that an undersampled line cannot tell apart, always choose the same one."""
    lattice = manifold.lattice
    if lattice is not None and len(lattice.spacings) == 1 and lattice.spacings[0] > 0.5001:
        period = 1 / lattice.spacings[0]
        points[..., 0] -= period * np.rint(points[..., 0] / period)
    return points
