"""`auto`: maximum likelihood, with the number of sources and the shape of the noise tested."""

import math
from typing import NamedTuple

import numpy as np

from ..fitting.eigenvalue_rules import mdl
from ..fitting.likelihood import in_white_noise
from ..model.capacity import most_correlated_sources
from ..model.declaration import ANY_SEARCH, Method, Options
from ..model.directions import band_looks
from ..model.problem import Appraisal, Problem, Solution
from ..numerics.array_types import Integers, Reals
from ..results.appraisal import appraise_crowd
from ..results.explained import ENOUGH, explained_share
from .block import Block, Model
from .crowd import fit_crowd
from .evidence import evident_rank
from .report import reported, sources_of
from .search import SPARE_SOURCES, count_and_place, leading, place, searched_widely
from .shortcut import find_plain_blocks
from .starts import sparse_start
from .voices import beside_voices
from .votes import find_voices
from .widths import Band

# In a block of a real recording, a source may wander or spread by this RMS phase across the
# array (a twentieth of a beam) and still be one plane wave.
_EXTENT = 0.1
# Beyond this number of sensors, a search for more sources than that is too slow.
_LARGEST_CROWDED_ARRAY = 16


class Found(NamedTuple):
    points: Reals
    appraisal: Appraisal | None = None
    """None for plane waves in white noise."""
    doubt: str | None = None


def find_sources(problem: Problem, counts: Integers | None = None) -> Solution:
    """The sources of each block: `counts` of them, or as many as pass the test."""
    waves, length = problem.manifold.waves, problem.n_snapshots
    band = Band(length, float(waves.bin_redundancy), waves.smear, _EXTENT if waves.smear else 0.0)
    eigenvalues, ranks = np.ascontiguousarray(problem.eigenvalues), _signal_ranks(problem)
    no_limit, found = np.full(problem.factor.shape[1], np.inf), []
    most = _most_testable(problem, ranks)
    tried = most if counts is None else np.minimum(most, counts + SPARE_SOURCES)
    plain = _plain_blocks(problem, band, eigenvalues, tried)
    for index, factor in enumerate(problem.factor):
        if index in plain and (counts is None or counts[index] == len(plain[index])):
            found.append(Found(plain[index]))
            continue
        raw, count = in_white_noise(factor, length), None if counts is None else int(counts[index])
        block = Block(problem.manifold, band, raw, eigenvalues[index], no_limit)
        onsets = problem.onsets[index] if problem.onsets and count != 0 else None
        if onsets and (voices := find_voices(problem.manifold, onsets, problem.false_alarm)):
            level = problem.false_alarm
            found.append(Found(*beside_voices(block, onsets.steady, voices, level, count)))
        else:
            found.append(
                _in_covariance(problem, index, block, ranks[index], int(most[index]), count)
            )
    sizes = np.array([len(each.points) for each in found])
    padded = np.full((len(found), sizes.max(), 3), np.nan)
    for index, each in enumerate(found):
        padded[index, : len(each.points)] = each.points
    return Solution(
        locate=lambda _: padded,
        converged=np.ones(len(found), bool),
        counts=sizes,
        appraisals={n: each.appraisal for n, each in enumerate(found) if each.appraisal},
        doubts={n: each.doubt for n, each in enumerate(found) if each.doubt},
    )


def _plain_blocks(
    problem: Problem, band: Band, eigenvalues: Reals, most: Integers
) -> dict[int, Reals]:
    """The sources of those blocks that need only the shortcut."""
    manifold, (_, bins, sensors, _) = problem.manifold, problem.factor.shape
    most = most * np.array([not each for each in problem.onsets] or True)
    ranks = np.array([evident_rank(each, band.n_snapshots) for each in eigenvalues])
    if not manifold.is_uniform_line:  # elsewhere, sidelobes can hide many or coherent sources
        most = np.minimum(most, (sensors + 1) // 2) * (band.n_snapshots * bins >= sensors)
        most = np.minimum(most, ranks + 1)
    needed = -math.log(problem.false_alarm)
    return find_plain_blocks(manifold, band, problem.factor, ranks, most, needed)


def _in_covariance(
    problem: Problem, index: int, block: Block, signal_rank: int, testable: int, count: int | None
) -> Found:
    level, most = problem.false_alarm, most_correlated_sources(block.manifold, problem.n_snapshots)
    if count is not None and count > most:
        return _crowd(problem, index, count)
    if count is None:
        most = testable
        model = count_and_place(block, level, most)
    else:
        model = place(block, level, count, most)
    model, has_rival = searched_widely(model, level, count, most)
    if count is None and _may_be_crowded(model, signal_rank):
        crowd = _crowd(problem, index, None)
        # At M − 1 sources, free correlations leave too little to check the directions against.
        if len(crowd.points) >= min(max(len(model) + 1, signal_rank), block.manifold.n_sensors - 1):
            return crowd
    doubt = "unexplained" if model.mimics_an_error else "ambiguous" if has_rival else None
    model = model.polished()
    sources = (
        None if model.is_ideal and model.are_apart else sources_of(model, may_spread=not count)
    )
    if sources is None or (model.is_ideal and len(sources) == len(model)):
        return Found(model.points, None, doubt)
    while count and len(sources) < count and len(model) < most:
        sources = sources_of(model := model.grown().exact, may_spread=False)
    points, appraisal = reported(model, sources)
    is_unheard = count is None and not len(model) and explained_share(appraisal) < ENOUGH
    if is_unheard and (lead := leading(block)):
        return Found(*reported(lead, sources_of(lead)), "unexplained")
    return Found(points, appraisal, doubt)


def _signal_ranks(problem: Problem) -> Integers:
    """How many eigenvalues stand above the noise, in the bin of each block that has the most."""
    if problem.n_snapshots < 2:
        return np.ones(len(problem.factor), np.int64)
    ranks = mdl(problem.eigenvalues, problem.n_snapshots).max(axis=1)
    # With few snapshots, every eigenvalue may be signal and leave no floor to measure from.
    few = problem.n_snapshots < problem.manifold.n_sensors
    return np.full_like(ranks, problem.n_snapshots) if few else ranks


def _most_testable(problem: Problem, ranks: Integers) -> Integers:
    """Enough coherent sources can mimic any signal of a given rank, array errors and all.

    So its 2·rank·(M − K) numbers in each view must outnumber the directions' parameters by half.
    """
    manifold, ranks = problem.manifold, np.maximum(ranks, 1)
    twice = 2 * ranks * band_looks(manifold.space, 0, problem.factor.shape[1])
    testable = twice * manifold.n_sensors // (twice + 1.5 * manifold.space.dimension)
    most = most_correlated_sources(manifold, problem.n_snapshots)
    return np.minimum(np.maximum(testable.astype(np.int64), ranks), most)


def _may_be_crowded(model: Model, rank: int) -> bool:
    """Whether there may be more sources than `model` can hold, and baselines enough to tell."""
    manifold, sensors = model.block.manifold, model.block.manifold.n_sensors
    if model.block.looks > 1 or (model.fits and len(model) < sensors - 1) or 2 * rank < sensors:
        return False
    return sensors <= min(_LARGEST_CROWDED_ARRAY, manifold.n_baselines, model.data.n_snapshots)


def _crowd(problem: Problem, index: int, count: int | None) -> Found:
    manifold, covariance, length = problem.manifold, problem.covariance[index], problem.n_snapshots
    start = sparse_start(problem, index)
    if not len(start):
        return Found(start)
    points = fit_crowd(manifold, covariance, length, problem.false_alarm, start, count)
    return Found(points, appraise_crowd(manifold, covariance, length, points))


def _solve(problem: Problem, options: Options) -> Solution:
    return find_sources(problem, None if problem.order == "test" else problem.counts)


METHOD = Method(
    description="Maximum likelihood with a tested number of sources; nothing to tune",
    family="auto",
    supports=(*ANY_SEARCH, "one snapshot", "more sources than sensors"),
    solve=_solve,
    refine="ml",
    version=2,
)
