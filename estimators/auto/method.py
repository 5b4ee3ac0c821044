"""`auto`: maximum likelihood, with the number of sources and the shape of the noise tested."""

import numpy as np

from ..arrays import Integers, Reals
from ..criteria import information_scores
from ..grid import search_grid
from ..capacity import most_correlated_sources
from ..likelihood import Data
from ..method import ANY_SEARCH, Method, Options
from ..problem import Problem, Solution
from .block import Block, Model
from .crowd import fit_crowd
from .leftover import Band
from .search import count_and_place, place

# In a block of a real recording, a source may wander or spread by this RMS phase across the
# array (a twentieth of a beam) and still be one source.
_EXTENT = 0.1
_LARGEST_CROWD_ARRAY = 16


def find_sources(problem: Problem, counts: Integers | None = None) -> Solution:
    """The sources of each block: `counts` of them, or as many as pass the test."""
    blocks, bins, sensors, _ = problem.factor.shape
    manifold, length, waves = problem.manifold, problem.n_snapshots, problem.manifold.waves
    band = Band(length, float(waves.bin_redundancy), waves.smear, _EXTENT if waves.smear else 0.0)
    most, ranks = most_correlated_sources(manifold, length), _ranks(problem)
    eigenvalues, white = np.ascontiguousarray(problem.eigenvalues), np.empty((0, 0, 0))
    factor, whitener = problem.factor.copy(), np.empty((blocks, bins, sensors, sensors))
    found, uncorrelated = [], np.zeros(blocks, bool)
    for index in range(blocks):
        raw = Data(problem.factor[index], white, length)
        block = Block(search_grid(manifold), band, raw, eigenvalues[index])
        if counts is None:
            model = count_and_place(block, problem.false_alarm, most)
        else:
            model = place(block, problem.false_alarm, counts[index] * (counts[index] <= most), most)
        crowd = _crowd(
            problem, index, model, ranks[index], None if counts is None else counts[index]
        )
        model = model.polished()
        factor[index] = model.block.raw.factor
        whitener[index] = model.data.whitener if len(model.data.whitener) else np.eye(sensors)
        uncorrelated[index] = crowd is not None
        found.append(model.steadiest_points() if crowd is None else crowd)
    sizes = np.array([len(points) for points in found])
    padded = np.full((blocks, sizes.max(), 3), np.nan)
    for index, points in enumerate(found):
        padded[index, : len(points)] = points
    return Solution(
        locate=lambda _: padded,
        converged=np.ones(blocks, bool),
        counts=sizes,
        factor=factor,
        whitener=whitener,
        uncorrelated=uncorrelated,
    )


def _ranks(problem: Problem) -> Integers:
    if problem.n_snapshots < 2:
        return np.zeros(len(problem.factor), np.int64)
    scores = information_scores(problem.eigenvalues, problem.n_snapshots, "mdl")
    return scores.sum(axis=1).argmin(axis=-1)


def _crowd(
    problem: Problem, index: int, model: Model, rank: int, count: int | None
) -> Reals | None:
    """Uncorrelated sources, where there are too many for `model` and the array can tell."""
    manifold, length = problem.manifold, problem.n_snapshots
    sensors, bins = manifold.n_sensors, len(manifold.space.scales)
    if count is None:
        possible = bins == 1 and sensors <= min(_LARGEST_CROWD_ARRAY, manifold.n_baselines, length)
        if not possible or 2 * rank < sensors or (model.fits and len(model) < sensors - 1):
            return None
    elif count <= len(model):
        return None
    points = fit_crowd(manifold, problem.covariance[index], length, problem.false_alarm, count)
    return points if len(points) >= max(len(model) + 1, count or rank) else None


def _solve(problem: Problem, options: Options) -> Solution:
    return find_sources(problem, None if problem.order == "test" else problem.counts)


METHOD = Method(
    description="Maximum likelihood with a tested number of sources; nothing to tune",
    family="auto",
    supports=(*ANY_SEARCH, "one snapshot", "more sources than sensors"),
    solve=_solve,
    refine="ml",
)
