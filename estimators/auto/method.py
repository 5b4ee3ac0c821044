"""`auto`: stochastic maximum likelihood, with the number of sources tested. See docs/auto.md.

the model     model.py and freedom.py
its fit       settling.py, by scoring.py and sensors.py, or by correlated.py
the test      evidence.py, with misfit.py
the search    search.py, with proposals.py, scan.py and pruning.py
onsets        votes.py
the report    appraisal.py and sources.py
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..fitting.diffuse import diffuse_fields
from ..fitting.likelihood import in_white_noise, maximise
from ..model.capacity import most_correlated_sources, most_uncorrelated_sources
from ..model.declaration import ANY_SEARCH, Method, Options
from ..model.direction_grid import search_grid
from ..model.directions import SLOWNESS
from ..model.manifold import Manifold
from ..model.onsets import Onsets
from ..model.problem import Appraisal, Problem, Solution
from ..model.reduction import with_unit_power
from ..numerics.array_types import Complexes, Flags, Integers, Reals
from ..results.error_bars import appraise
from ..results.explained import ENOUGH, beyond_any_noise, explained_share
from ..results.spectrum import beam_powers
from .constants import (
    BEAM,
    DRY,
    LARGEST_BEAM_SEARCH,
    LEADING,
    LULL,
    SMEAR_MARGIN,
    SPARE_NUMBERS,
)
from .freedom import are_pickup, can_loosen, is_wide_band, wide_grid
from .model import Block, Candidates, Freedom, Question, block_of
from .search import find_waves
from .sources import reported, sources_of, with_voices
from .votes import Voice, find_voices


class Found(NamedTuple):
    points: Reals
    appraisal: Appraisal
    doubt: str | None = None


def find_sources(problem: Problem, counts: Integers | None = None) -> Solution:
    """The sources of each block: `counts` of them, or as many as pass the test."""
    question = _question(problem.manifold, problem.n_snapshots, problem.false_alarm)
    found = [
        _in_block(problem, question, index, None if counts is None else int(counts[index]))
        for index in range(len(problem.factor))
    ]
    sizes = np.array([len(each.points) for each in found])
    padded = np.full((len(found), sizes.max(), 3), np.nan)
    for index, each in enumerate(found):
        padded[index, : len(each.points)] = each.points
    return Solution(
        locate=lambda _: padded,
        converged=np.ones(len(found), bool),
        counts=sizes,
        appraisals={n: each.appraisal for n, each in enumerate(found)},
        doubts={n: each.doubt for n, each in enumerate(found) if each.doubt},
    )


@lru_cache(maxsize=4)
def _question(manifold: Manifold, length: float, false_alarm: float) -> Question:
    space, sensors, bins = manifold.space, manifold.n_sensors, len(manifold.space.scales)
    is_wide = is_wide_band(manifold)
    loose = manifold.loose if can_loosen(manifold) else manifold
    grid = wide_grid(manifold) if is_wide else search_grid(manifold)
    numbers = 2 * length * bins
    most = max(int(sensors * numbers / (numbers + SPARE_NUMBERS * space.dimension)), 1)
    most = min(most, most_correlated_sources(manifold, length))
    has_lobes = not manifold.is_uniform_line and grid.table.size <= LARGEST_BEAM_SEARCH
    if has_lobes and length * bins < sensors:  # more would span any few snapshots
        most = min(most, max((sensors - 1) // 2, 1))
    if length >= sensors:
        most = max(most, most_uncorrelated_sources(manifold) if bins == 1 else 2 * sensors)
    middle = slice(bins // 2, bins // 2 + 1)
    # Where the speed is unknown the waves run along the ground, and so does their diffuse noise.
    field = diffuse_fields(manifold)[[int(space.shape == SLOWNESS)]]
    return Question(
        Freedom(space, np.empty((0, bins, sensors, sensors)), False),
        Freedom(loose.space, field, is_wide),
        space._replace(scales=space.scales[middle].copy(), pattern=space.pattern[middle].copy()),
        Candidates(grid.points, grid.table, grid.neighbours),
        has_lobes,
        -math.log(false_alarm),
        most,
    )


def _in_block(problem: Problem, question: Question, index: int, count: int | None) -> Found:
    manifold, factor = problem.manifold, problem.factor[index]
    onsets, voices = problem.onsets[index] if problem.onsets else None, []
    if onsets and question.rich.is_wide:
        voices = find_voices(manifold, onsets, problem.false_alarm)
    block, share = _steady_block(problem, index, onsets, voices)
    starts = np.zeros((len(voices), 3 + question.rich.space.is_loose))
    for start, voice in zip(starts, voices, strict=True):
        start[: voice.point.shape[1]] = voice.point[0]
    question = question._replace(most=count) if count and count > question.most else question
    given = max((count or 0) - len(voices), 0)
    waves, passed, found = find_waves(block, question, starts, bool(onsets and onsets.quiet), given)
    if count and len(factor) == 1 and waves.shape[1] == 3 and 1 < len(waves) < manifold.n_sensors:
        own = _evidence_beyond_others(manifold, block, waves, found.noise[0])
        found = found._replace(evidence=np.minimum(found.evidence, own))
    if (
        len(factor) == 1
        and waves.shape[1] == 3
        and 0 < passed.sum() == len(waves) == (len(waves) if count is None else count)
    ):
        return Found(waves, found)  # each wave is a source
    if count is None:
        # What cannot be placed within a beam is no direction.
        reach = np.linalg.norm(found.edges[..., :2] - waves[:, None, :2], axis=2).max(axis=1)
        passed &= reach * manifold.space.sharpness < BEAM
    is_steady = found.noise <= block.lulls
    found = _unscaled(manifold, block, waves, found, share, is_steady)
    sources = sources_of(manifold, waves, passed, found)
    # Electrical noise is no source, but nor is it silence if there is nothing else.
    left = found.power[:, ~passed | (are_pickup(manifold, waves) & (not sources))].sum(axis=1)
    sources = with_voices(manifold, sources, voices, factor, found.noise, is_steady.mean() > DRY)
    sources.sort(key=lambda each: -each.power.sum())
    spare = [] if count is None else sources[count:]
    points, found = reported(
        sources[:count], found, left * is_steady + sum(each.power for each in spare)
    )
    if count is None and not sources and explained_share(found) < ENOUGH:
        return _leading(problem, factor) or Found(points, found)
    return Found(points, found)


def _evidence_beyond_others(manifold: Manifold, block: Block, waves: Reals, noise: float) -> Reals:
    """A given count may force in a wave that the others all but span: it has no evidence."""
    beams = np.linalg.pinv(manifold.steering(waves)[0])
    heard = np.square(np.abs(beams @ block.factor[0])).sum(axis=1)
    ratio = np.maximum(heard / (np.square(np.abs(beams)).sum(axis=1) * noise + 1e-30), 1)
    return block.n_snapshots * (ratio - 1 - np.log(ratio))


def _unscaled(
    manifold: Manifold, block: Block, waves: Reals, found: Appraisal, share: Reals, is_steady: Flags
) -> Appraisal:
    """In the whole block's units, with only that unexplained which no noise or echo could be."""
    left = found.unexplained * is_steady
    if (
        explained_share(found._replace(unexplained=left)) < ENOUGH
        and len(waves) < manifold.n_sensors
    ):
        seen = manifold.loose if waves.shape[1] > 3 else manifold
        left = np.minimum(left, beyond_any_noise(seen, block.factor, waves, block.n_snapshots))
    signal, noise = found.signal * share, found.noise * share
    power = _unbiased(found.power, found.noise, manifold.n_sensors, block.n_snapshots)
    return found._replace(
        power=power * share[:, None], signal=signal, noise=noise, unexplained=left * share
    )


def _unbiased(power: Reals, noise: Reals, sensors: int, n_snapshots: float) -> Reals:
    """A bin's power that was held at zero would have been negative, by a half-normal's mean."""
    deviations = power / (noise[:, None] + 1e-30) * sensors * np.sqrt(n_snapshots)
    total = deviations.sum(axis=0)
    fair = np.maximum(total - np.sqrt(2 / np.pi) * (power == 0).sum(axis=0), deviations.max(axis=0))
    return power * fair / (total + 1e-300)


def _steady_block(
    problem: Problem, index: int, onsets: Onsets | None, voices: list[Voice]
) -> tuple[Block, Reals]:
    """The block between its impulses, and each bin's share of the power that this holds."""
    factor, length, waves = problem.factor[index], problem.n_snapshots, problem.manifold.waves
    share = np.ones(len(factor))
    if onsets and onsets.quiet:
        unit = np.broadcast_to(problem.unit, (len(problem.factor), 1))[index]
        scaled, amplitudes = with_unit_power(np.ascontiguousarray(onsets.quiet.factor[None] / unit))
        share = (amplitudes[0] ** 2 / (problem.level[index] + 1e-300)).clip(1e-12, 1)
        factor, length = scaled[0], max(length * onsets.quiet.kept, 1.0)
    lulls = LULL * onsets.steady / share if onsets and voices else np.inf * share
    return block_of(
        factor, length, float(waves.bin_redundancy), SMEAR_MARGIN * waves.smear, lulls
    ), share


def _leading(problem: Problem, factor: Complexes) -> Found | None:
    """The one fallback, for clear signal in which no wave passes: the beam's peak, in doubt."""
    manifold, grid = problem.manifold, search_grid(problem.manifold)
    even = factor / np.sqrt(np.square(np.abs(factor)).sum(axis=2, keepdims=True) + 1e-30)
    data, waves = in_white_noise(even, problem.n_snapshots), manifold.waves
    point = maximise(
        manifold.space, data, grid.points[[beam_powers(grid.table, even[None]).argmax()]]
    )[0]
    found = appraise(manifold.space, data, point, float(waves.bin_redundancy), waves.smear)
    return Found(point, found, "unexplained") if explained_share(found) > LEADING else None


def _solve(problem: Problem, options: Options) -> Solution:
    return find_sources(problem, None if problem.order == "test" else problem.counts)


METHOD = Method(
    description="Maximum likelihood with a tested number of sources; nothing to tune",
    family="auto",
    supports=(*ANY_SEARCH, "one snapshot", "more sources than sensors"),
    solve=_solve,
    refine="ml",
    version=3,
)
