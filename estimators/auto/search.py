"""Add sources one at a time, and keep the largest set whose weakest member passes the test."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..model.direction_grid import search_grid
from ..numerics.array_types import Reals
from ..numerics.compiled import kernel
from ..numerics.stacks import adjoints
from ..results.explained import explained_share
from .beam_search import larger_sets
from .block import Block, Model
from .loose import joined, plain

# Sources mask each other, so the search goes on past this many that fail the test.
_PATIENCE = 2
# So many more than a given count are tried.
SPARE_SOURCES = _PATIENCE + 1
# How many may mask each other completely: this many, or a quarter of the sensors.
_MOST_MASKED = 6
# A candidate is worth fitting if noise would match it less often than this many false alarms.
_WORTH_FITTING = 20
# A set replaces another of its size if its log-likelihood is higher by this much.
_BETTER = 0.5
# Steering values. Larger arrays have low sidelobes, and a beam search of them is slow.
_LARGEST_WIDE_SEARCH = 2**14
# Errors of the array can leave this share of the power, which is no reason to search on.
_LITTLE_LEFT = 0.07
# Another set is a rival within this log-likelihood.
_RIVAL = 3.0
# A direction leads if it explains this share of the signal.
_LEADING = 0.5


def count_and_place(block: Block, false_alarm: float, most: int) -> Model:
    """The sources that the data support."""
    needed = -math.log(false_alarm)
    worth = worth_fitting(needed)
    path = _first_steps(block, needed)
    tests = _Tests(path, needed, most)
    for _ in range(4 * most):
        size = len(path) - 1
        if size == most:
            break
        if size < block.evident_rank:
            # Only noise that is not white can account for the gap without more sources.
            if len(path[-1].data.whitener) and path[-1].promise < worth and path[-1].fits:
                break
        else:
            is_promising, is_few = path[-1].promise >= worth, block.has_few_snapshots
            if not (is_promising or is_few):
                break
            failures, sensors = size - tests.largest(size), block.manifold.n_sensors
            if not may_hide_more(path[-1].candidate_share, sensors, failures, is_promising, is_few):
                break
        _extend(path)
        for outdated in range(len(path) - 1, size + 2):
            tests.passed.pop(outdated, None)
    model = path[tests.largest(len(path) - 1)].exact
    # A loose source can take over from an earlier one, which is then left with nothing.
    doubtful = (
        len(model) > 1
        and not model.fits
        and (model.is_loose or not all(map(tests.passes, range(len(model)))))
    )
    return _pruned(model, needed) if doubtful or model.blurred_pair else model


def place(block: Block, false_alarm: float, count: int, most: int) -> Model:
    """The most likely `count` sources. A few more are tried, as they may displace a poor one."""
    path = _first_steps(block, -math.log(false_alarm))[: count + 1]
    for _ in range(4 * count):
        size = len(path) - 1
        if size == most or size == count + SPARE_SOURCES:
            break
        if size >= count and path[-1].promise < -math.log(false_alarm):
            break
        _extend(path)
        if len(path) > size + 1 and path[-1].excess and not _gains_much(path[-1], path[-2]):
            # The misfit dwarfs what any source explains, so loudness is the better guide.
            path[-1:] = [path[-2].grown(path[-2].loudest_peak())] if size < count else []
            if size + 1 >= count:
                break
    model = path[-1]
    while len(model) > count:
        model = model.shrunk()
    while len(model) < min(count, most):
        model = model.grown()
    return model.exact


def searched_widely(
    model: Model, false_alarm: float, count: int | None, most: int
) -> tuple[Model, bool]:
    """The best sources of a beam search, if `model` may be astray, and whether a rival is near."""
    block, grid = model.block, search_grid(model.block.manifold)
    if count == 0 or not _may_be_astray(model):
        return model, False
    if block.is_wide or grid.table.size > _LARGEST_WIDE_SEARCH:
        return _with_each_replaced(model)
    path, found = [block.empty().exact], [(np.empty((1, 0, 3)), np.zeros(1))]
    for size in range(1, (count or most) + 1):
        found.append(larger_sets(grid, block.raw, found[-1][0]))
        if not len(found[-1][0]):
            break
        path.append(block.fit(found[-1][0][0], block.raw))
        if size == len(model):
            path[-1] = _better(model, path[-1])
        if not count and size >= len(model) and _is_explained(path, len(model)):
            break
    if len(path) <= len(model):
        return model, False
    needed = -math.log(false_alarm)
    best = path[count or _Tests(path, needed, len(model), is_wide=True).largest(len(path) - 1)]
    if not count and best.blurred_pair:
        best = _pruned(best, needed)
    # Coherent waves can mimic a distorted source, so more of them must leave nothing but noise.
    if not best.fits and (model.fits or len(best) > max(len(model), block.evident_rank)):
        best = path[len(model)]
    return best, _has_rival(best, *found[len(best)])


def _with_each_replaced(model: Model) -> tuple[Model, bool]:
    """The last step of a beam search alone, where all of it would take too long."""
    block, manifold = model.block, model.block.manifold
    if 2 * len(model) <= manifold.n_sensors:
        return model, False
    points = plain(manifold, model.points)
    rests = np.array([np.delete(points, index, axis=0) for index in range(len(points))])
    sets, costs = larger_sets(search_grid(manifold), block.raw, rests)
    best = _better(model, block.fit(sets[0], block.raw)) if len(sets) else model
    return best, _has_rival(best, sets, costs)


def _gains_much(model: Model, other: Model, beside: Model | None = None) -> bool:
    """Where the model is off, free correlations gain a little from any broad field."""
    beside = beside or model
    return beside.cost(other.points) - beside.cost(model.points) > _BETTER + beside.excess / 20


def _better(first: Model, second: Model) -> Model:
    """Of two sets of one size."""
    if first.is_loose != second.is_loose:
        loose, far = (first, second) if first.is_loose else (second, first)
        return loose if loose.outdoes(far) else far
    return second if second.cost(second.points) < second.cost(first.points) - _BETTER else first


def with_steady_sources(model: Model, false_alarm: float, most: int) -> Model:
    """With each further source that passes the test. The first ones keep their places in order."""
    needed = -math.log(false_alarm)
    while len(model) < most and model.promise > needed:
        # Fitting is slow, and in a room most candidates are echoes that fall far short.
        unfitted = Model(model.block, joined(model.points, model.candidate), model.data)
        if not unfitted.beats(model, needed / 2):
            break
        model = model.block.around(model.points)
        larger = model.grown().exact
        if not larger.beats(model, needed) or larger.blurred_pair:
            break
        model = larger
    return model


def leading(block: Block) -> Model | None:
    """The one direction that holds most of a signal, where none has passed the test."""
    even = block.levelled()
    model = Model(
        even, even.moved(Model(even, np.empty((0, 3)), even.raw).candidate, even.raw), even.raw
    )
    return model if explained_share(model.appraisal) > _LEADING else None


@dataclass
class _Tests:
    """Which sizes of a path pass. In a wide search, those beyond the `known` need the F test."""

    path: list[Model]
    needed: float
    known: int
    is_wide: bool = False
    passed: dict[int, bool] = field(default_factory=lambda: {0: True})

    def passes(self, size: int) -> bool:
        if size not in self.passed:
            # Most sources pass even if all before them failed, which saves testing those.
            self.passed[size] = self._is_source(size, size) or (
                (chances := size - self.largest(size - 1)) < size and self._is_source(size, chances)
            )
        return self.passed[size]

    def _is_source(self, size: int, chances: int) -> bool:
        """Whether the last source of this size passes the test and is no blur of an earlier one."""
        model, smaller = self.path[size].exact, self.path[size - 1]
        needed = needed_after(self.needed, chances)
        if size - 1 in (model.blurred_pair or ()):
            return False
        return (self.is_wide and model.beats(smaller, needed, is_nested=False)) or (
            size <= self.known and model.beats(smaller, needed)
        )

    def largest(self, size: int) -> int:
        return next(smaller for smaller in range(size, -1, -1) if self.passes(smaller))


def _may_be_astray(model: Model) -> bool:
    """Whether signal is left, or the sources are many or coherent on an array with high lobes."""
    block, manifold = model.block, model.block.manifold
    if not model.fits:
        return True
    has_rank = len(model) <= block.evident_rank and not block.has_few_snapshots
    is_plain = has_rank and not model.is_loose and 2 * len(model) < manifold.n_sensors
    return not (is_plain or manifold.is_uniform_line)


def _is_explained(path: list[Model], known: int) -> bool:
    """Whether the last set is large enough. With few snapshots, any set fits."""
    last, block = path[-1], path[-1].block
    if last.share_left < _LITTLE_LEFT or (last.fits and not block.has_few_snapshots):
        return True
    return len(path) > max(known, block.evident_rank) + _MOST_MASKED


def _has_rival(model: Model, sets: Reals, costs: Reals) -> bool:
    """Whether a set that differs by more than a twin fits about as well."""
    if not len(model) or model.is_loose or not len(sets):
        return False
    manifold = model.block.manifold
    dispersion = 1 + model.excess / (2 * (manifold.n_sensors - len(model)))
    close = sets[costs < costs[0] + _RIVAL * dispersion]
    overlaps = adjoints(manifold.steering(close)) @ manifold.steering(model.points)
    likeness = np.square(np.abs(overlaps) / manifold.n_sensors).mean(axis=1).max(axis=2)
    return bool((likeness < 0.7).any())


def _first_steps(block: Block, needed: float) -> list[Model]:
    """No source, or in a wide band the first one too, which shows the sensors' gains."""
    empty = block.empty()
    if not block.is_wide or empty.promise < needed:
        return [empty]
    first = empty.grown().with_common_gains()
    return [empty if first.block is block else first.block.empty(), first]


def _extend(path: list[Model]) -> None:
    """Add a source to the best set of each size so far, or go back to a better smaller set."""
    model = path[-1].grown()
    settled = model.is_rough or (len(model) == model.block.plain_rank and model.is_ideal)
    while (
        not settled
        and len(model) > 1
        and model.hides_better_than(path[-1])
        and not model.blurred_pair
    ):
        smaller = model.shrunk()
        if not _gains_much(smaller, path[-1], model):
            break
        model = smaller
        path.pop()
    path.append(model)


@kernel
def may_hide_more(
    share: Reals, sensors: int, failures: int, is_promising: bool, is_few: bool
) -> bool:
    """Whether to try a candidate with this `share` of each bin, after some sources have failed.

    Equal sources mask each other when the eigenvalues cannot show them: with few snapshots, or
    when they are coherent. If j of them are left, the candidate holds about 1/j of the residual.
    """
    if is_promising and failures <= _PATIENCE:
        return True
    left = max(sensors / 4, _MOST_MASKED) - failures
    return (is_promising or is_few) and len(share) == 1 and share[0] * left > 0.8


@kernel
def worth_fitting(needed: float) -> float:
    return needed - math.log(_WORTH_FITTING)


@kernel
def needed_after(needed: float, chances: int) -> float:
    """Each source that has just failed has given noise another chance."""
    return needed + 2 * math.log(chances)


def _pruned(model: Model, needed: float) -> Model:
    """Make each blurred pair one source, and drop those that fail the test beside the others."""
    while len(model):
        if model.blurred_pair:
            model = model.shrunk()
            continue
        rests = (model.without(index) for index in range(len(model)))
        failed = [rest for rest in rests if not model.beats(rest, needed)]
        if not failed:
            break
        model = min(failed, key=lambda rest: model.cost(rest.points))
    return model
