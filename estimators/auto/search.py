"""Add sources one at a time, and keep the largest set whose weakest member passes the test."""

import math

from ..arrays import Reals
from ..space import band_looks
from .block import Block, Model

# Sources mask each other, so the search goes on past this many that fail the test.
_PATIENCE = 2
# How many may mask each other completely: this many, or a quarter of the sensors.
_MOST_MASKED = 6
# A candidate is worth fitting if noise would match it less often than this many false alarms.
_WORTH_FITTING = 20
# A set replaces another of its size if its log-likelihood is higher by this much.
_BETTER = 0.5
# A second search gives noise a second chance, so its sources are held to a stricter level.
_RESTART_PRICE = 10
# In independent views, as `band_looks` counts them.
_WIDE_BAND = 1.5


def count_and_place(block: Block, false_alarm: float, most: int) -> Model:
    """The sources that the data support."""
    needed = -math.log(false_alarm)
    worth = needed - math.log(_WORTH_FITTING)
    bins, sensors = block.eigenvalues.shape
    few_snapshots = block.band.n_snapshots * bins < sensors
    path, passed = _first_steps(block, needed), {0: True}

    def passes(size: int) -> bool:
        if size not in passed:
            # Each failure just before has given noise another chance. Most sources pass even if
            # all did fail, which saves testing those.
            passed[size] = _is_source(path, size, needed + 2 * math.log(size)) or (
                (chances := size - largest(size - 1)) < size
                and _is_source(path, size, needed + 2 * math.log(chances))
            )
        return passed[size]

    def largest(size: int) -> int:
        return next(smaller for smaller in range(size, -1, -1) if passes(smaller))

    for _ in range(4 * most):
        size = len(path) - 1
        if size == most:
            break
        if size < block.evident_rank:
            # Only noise that is not white can account for the gap without more sources.
            if len(path[-1].data.whitener) and path[-1].promise < worth and path[-1].fits:
                break
        else:
            hopeless = path[-1].promise < worth and not few_snapshots
            if hopeless or not _may_hide_more(path[-1], size - largest(size), worth):
                break
        _extend(path)
        for outdated in range(len(path) - 1, size + 2):
            passed.pop(outdated, None)
    model = path[largest(len(path) - 1)].exact
    doubtful = len(model) > 1 and not model.fits and not all(map(passes, range(len(model))))
    return _pruned(model, needed) if doubtful or model.blurred_pair else model


def place(block: Block, false_alarm: float, count: int, most: int) -> Model:
    """The most likely `count` sources. A few more are tried, as they may displace a poor one."""
    path = _first_steps(block, -math.log(false_alarm))[: count + 1]
    for _ in range(4 * count):
        size = len(path) - 1
        if size == most or size == count + _PATIENCE + 1:
            break
        if size >= count and path[-1].promise < -math.log(false_alarm):
            break
        _extend(path)
    model = path[-1]
    while len(model) > count:
        model = model.shrunk()
    while len(model) < min(count, most):
        model = model.grown()
    return model.exact


def restarted(model: Model, start: Reals, false_alarm: float, count: int | None) -> Model:
    """The sources that grow out of other `start` points, if they are better than `model`'s."""
    rival = model.block.fit(start, model.block.raw)
    if count is None:
        rival = _pruned(rival, -math.log(false_alarm / _RESTART_PRICE))
    else:
        while len(rival) != count:
            rival = rival.shrunk() if len(rival) > count else rival.grown().exact
    if len(rival) == len(model):
        return rival if rival.cost(rival.points) < rival.cost(model.points) - _BETTER else model
    if rival.fits != model.fits:
        return rival if rival.fits else model
    if rival.fits:
        return min(model, rival, key=len)
    return rival if len(model) < len(rival) <= model.block.evident_rank else model


def _first_steps(block: Block, needed: float) -> list[Model]:
    """No source, or in a wide band the first one too, which shows the sensors' gains."""
    empty = block.empty()
    if band_looks(empty.space, 0, len(block.eigenvalues)) < _WIDE_BAND or empty.promise < needed:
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
        if model.cost(smaller.points) > model.cost(path[-1].points) - _BETTER:
            break
        model = smaller
        path.pop()
    path.append(model)


def _may_hide_more(model: Model, failures: int, worth: float) -> bool:
    """Whether to go on after some sources have failed the test.

    Equal sources mask each other when the eigenvalues cannot show them: with few snapshots, or
    when they are coherent. If j of them are left, the candidate holds about 1/j of the residual.
    """
    if failures <= _PATIENCE and model.promise >= worth:
        return True
    bins, sensors = model.block.eigenvalues.shape
    left = max(sensors / 4, _MOST_MASKED) - failures
    return bins == 1 and model.candidate_share[0] * left > 0.8


def _is_source(path: list[Model], size: int, needed: float) -> bool:
    """Whether the last source of this size passes the test and is no blur of an earlier one."""
    model = path[size].exact
    return model.beats(path[size - 1], needed) and size - 1 not in (model.blurred_pair or ())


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
