"""`auto`: maximum likelihood, with the number of sources and the shape of the noise tested."""

import numpy as np

from ..arrays import Integers, Reals
from ..capacity import most_correlated_sources
from ..criteria import mdl
from ..grid import search_grid
from ..likelihood import Data
from ..method import ANY_SEARCH, Method, Options
from ..problem import Problem, Solution
from .block import Block, Model
from .crowd import fit_crowd
from .leftover import Band
from .search import count_and_place, place, restarted
from .starts import sparse_start

# In a block of a real recording, a source may wander or spread by this RMS phase across the
# array (a twentieth of a beam) and still be one source.
_EXTENT = 0.1
# Beyond these numbers of sensors the first search rarely errs, and a second is slow.
_LARGEST_RESTARTED_ARRAY, _LARGEST_CROWDED_ARRAY = 24, 16
# A second search starts from the peaks with at least this share of the strongest one's power.
_STRONG_SHARE = 0.03


def find_sources(problem: Problem, counts: Integers | None = None) -> Solution:
    """The sources of each block: `counts` of them, or as many as pass the test."""
    blocks, bins, sensors, _ = problem.factor.shape
    manifold, length, waves = problem.manifold, problem.n_snapshots, problem.manifold.waves
    band = Band(length, float(waves.bin_redundancy), waves.smear, _EXTENT if waves.smear else 0.0)
    eigenvalues, white = np.ascontiguousarray(problem.eigenvalues), np.empty((0, 0, 0))
    factor, whitener = problem.factor.copy(), np.empty((blocks, bins, sensors, sensors))
    found, uncorrelated, ranks = [], np.zeros(blocks, bool), _signal_ranks(problem)
    for index in range(blocks):
        raw = Data(problem.factor[index], white, length)
        block = Block(search_grid(manifold), band, raw, eigenvalues[index])
        model, crowd = _search(
            problem, index, block, ranks[index], None if counts is None else counts[index]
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


def _search(
    problem: Problem, index: int, block: Block, signal_rank: int, count: int | None
) -> tuple[Model, Reals | None]:
    """The best model of one block, and the uncorrelated sources that replace it, if any do."""
    manifold, length, level = problem.manifold, problem.n_snapshots, problem.false_alarm
    most, (bins, sensors) = most_correlated_sources(manifold, length), block.eigenvalues.shape
    if count is not None and count > most:
        start, _ = sparse_start(problem, index)
        return block.empty(), fit_crowd(
            manifold, problem.covariance[index], length, level, start, count
        )
    if count is None and bins == 1:
        most = min(most, _most_testable(problem, signal_rank))
    model = (
        count_and_place(block, level, most) if count is None else place(block, level, count, most)
    )
    # Across a band, wrong places do not agree from bin to bin, so the first search stands.
    if bins > 1 or count == 0 or sensors > _LARGEST_RESTARTED_ARRAY:
        return model, None
    rank = block.evident_rank
    if model.fits and (count or rank <= len(model) < sensors - 1):
        return model, None
    start, powers = sparse_start(problem, index)
    if not len(start):
        return model, None
    strong = max(np.count_nonzero(powers > _STRONG_SHARE * powers[0]), rank, count or 0)
    model = restarted(model, start[: min(strong, most)], level, count)
    if count or (model.fits and len(model) < sensors - 1):
        return model, None
    return model, _crowd(problem, index, model, signal_rank, start)


def _signal_ranks(problem: Problem) -> list[int]:
    """How many eigenvalues of each block's first bin stand above the noise."""
    if problem.n_snapshots < 2:
        return [1] * len(problem.factor)
    ranks = mdl(problem.eigenvalues[:, 0], problem.n_snapshots)
    # With few snapshots, every eigenvalue may be signal and leave no floor to measure from.
    few = problem.n_snapshots < problem.manifold.n_sensors
    return (np.full_like(ranks, problem.n_snapshots) if few else ranks).tolist()


def _most_testable(problem: Problem, rank: int) -> int:
    """Enough coherent sources can mimic any signal of a given rank, array errors and all.

    So its 2·rank·(M − K) numbers must outnumber the K directions' parameters by half.
    """
    sensors, twice = problem.manifold.n_sensors, 2 * max(rank, 1)
    return max(int(twice * sensors / (twice + 1.5 * problem.manifold.space.dimension)), rank, 1)


def _crowd(problem: Problem, index: int, model: Model, rank: int, start: Reals) -> Reals | None:
    """More sources than `model` has, where the array has the baselines to tell."""
    manifold, length = problem.manifold, problem.n_snapshots
    if manifold.n_sensors > min(_LARGEST_CROWDED_ARRAY, manifold.n_baselines, length):
        return None
    if 2 * rank < manifold.n_sensors:
        return None
    points = fit_crowd(manifold, problem.covariance[index], length, problem.false_alarm, start)
    # At M − 1 sources, free correlations leave too little to check the directions against.
    least = min(max(len(model) + 1, rank), manifold.n_sensors - 1)
    return points if len(points) >= least else None


def _solve(problem: Problem, options: Options) -> Solution:
    return find_sources(problem, None if problem.order == "test" else problem.counts)


METHOD = Method(
    description="Maximum likelihood with a tested number of sources; nothing to tune",
    family="auto",
    supports=(*ANY_SEARCH, "one snapshot", "more sources than sensors"),
    solve=_solve,
    refine="ml",
)
