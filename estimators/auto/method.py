"""`auto`: maximum likelihood, with the number of sources and the shape of the noise tested."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Complexes, Flags, Integers, Reals
from ..criteria import information_scores
from ..grid import search_grid
from ..likelihood import Data
from ..method import ANY_SEARCH, Method, Options
from ..problem import Problem, Solution
from .evidence import Band
from .search import Search

# In a block of a real recording, a source may wander or spread by this RMS phase across the
# array (a twentieth of a beam) and still be one source.
_EXTENT = 0.1
_MOST_EXPECTED = 12


class Sources(NamedTuple):
    points: Reals
    counts: Integers
    whitener: Complexes
    uncorrelated: Flags


def find_sources(problem: Problem, counts: Integers | None = None) -> Sources:
    """The sources of each block: `counts` of them, or as many as pass the test."""
    blocks, bins, sensors, _ = problem.factor.shape
    manifold, length, waves = problem.manifold, problem.n_snapshots, problem.manifold.waves
    smear = waves.bin_spread / max(waves.frequencies) if waves.frequencies else 0.0
    band = Band(length, float(waves.bin_redundancy), smear, _EXTENT if smear else 0.0)
    twice = 2 * length * bins
    most = max(math.ceil(twice * sensors / (twice + manifold.space.dimension)) - 1, 1)
    expected = _expected_counts(problem)
    whitener = np.empty((blocks, bins, sensors, sensors), complex)
    found, uncorrelated = [], np.zeros(blocks, bool)
    for block in range(blocks):
        raw = Data(problem.factor[block], np.empty((0, 0, 0), complex), length)
        eigenvalues = np.ascontiguousarray(problem.eigenvalues[block])
        search = Search(search_grid(manifold), band, raw, eigenvalues, problem.false_alarm, most)
        model = search.count(expected[block]) if counts is None else search.place(counts[block])
        whitener[block] = model.data.whitener if len(model.data.whitener) else np.eye(sensors)
        found.append(model.points)
    sizes = np.array([len(points) for points in found])
    padded = np.full((blocks, sizes.max(), 3), np.nan)
    for block, points in enumerate(found):
        padded[block, : len(points)] = points
    return Sources(padded, sizes, whitener, uncorrelated)


def _expected_counts(problem: Problem) -> Integers:
    """The rank of the signal where a flat noise floor shows it plainly, and 0 elsewhere."""
    sensors = problem.manifold.n_sensors
    if problem.n_snapshots < 2:
        return np.zeros(len(problem.factor), np.int64)
    scores = information_scores(problem.eigenvalues, problem.n_snapshots, "mdl").sum(axis=1)
    ranks = scores.argmin(axis=-1)
    return np.where(ranks <= max(sensors - 2, min(sensors - 1, _MOST_EXPECTED)), ranks, 0)


def _solve(problem: Problem, options: Options) -> Solution:
    sources = find_sources(problem, None if problem.order == "test" else problem.counts)
    return Solution(
        locate=lambda counts: sources.points,
        converged=np.ones(len(problem.factor), bool),
        counts=sources.counts,
        whitener=sources.whitener,
        uncorrelated=sources.uncorrelated,
    )


METHOD = Method(
    description="Maximum likelihood with a tested number of sources; nothing to tune",
    family="auto",
    supports=(*ANY_SEARCH, "one snapshot", "more sources than sensors"),
    solve=_solve,
    refine="ml",
)
