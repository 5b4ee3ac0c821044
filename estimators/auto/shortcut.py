"""The search of `search`, compiled whole, for blocks that are just well-parted plane waves.

Most of the general search's time on such a block goes into Python. This gives the same answer where
none of its other steps could matter, and leaves every other block to it.
"""

import numpy as np
from numpy.typing import NDArray

from ..fitting.diffuse import diffuse_fields
from ..fitting.likelihood import Data, fit_bin, in_white_noise, maximise
from ..model.direction_grid import search_grid
from ..model.directions import Space, least_separation
from ..model.manifold import Manifold
from ..numerics.array_types import Complexes, Integers, Reals
from ..numerics.compiled import kernel
from ..numerics.dense import assign
from .evidence import against_noise, best_shares, is_sampling_error
from .leftover import Misfit, leftover_of, misfit_of
from .noise import WORTHWHILE, fit_noise
from .scan import scan
from .search import may_hide_more, needed_after, worth_fitting
from .widths import Band

# In RMS phase: a beam.
_WELL_PARTED = 1.8
# Beyond what the test needs, each source is missed by this much log-likelihood.
_MARGIN = 10.0
# Sources that are missed this many times more owe nothing to the shape of the noise.
_BEYOND_DOUBT = 10.0
_ROUGH_BINS = 8


def find_plain_blocks(
    manifold: Manifold,
    band: Band,
    factor: Complexes,
    ranks: Integers,
    most: Integers,
    needed: float,
) -> dict[int, Reals]:
    """The sources of those blocks that need no more than this. `ranks` are the evident ones."""
    space, grid = manifold.space, search_grid(manifold)
    points = np.empty((len(factor), max(most.max(), 1), 3))
    # The eigenvalues vouch for the first sources, so a few bins will do to find them.
    bins = np.arange(len(space.scales))[:: -max(len(space.scales) // _ROUGH_BINS, 1)]
    thinned = space._replace(
        scales=space.scales[bins], pattern=space.pattern[bins[: len(space.pattern)]]
    )
    starts = ranks * (ranks < most)
    _place_roughly(
        thinned, grid.table[bins], grid.points, factor.take(bins, axis=1), starts, points
    )
    searched = space, band, grid.table, grid.points, diffuse_fields(manifold)
    counts = _count(*searched, factor, ranks, most, needed, points)
    return {n: points[n, :count] for n, count in enumerate(counts.tolist()) if count >= 0}


@kernel
def _place_roughly(
    space: Space,
    table: NDArray[np.complex64],
    grid: Reals,
    factor: Complexes,
    counts: Integers,
    points: Reals,
) -> None:
    """Fill in each block's first `counts` of `points`, as precisely as one snapshot would."""
    anything = np.full(len(table), np.inf)
    for block in range(len(factor)):
        data, found = in_white_noise(factor[block], 1.0), points[block]
        for size in range(counts[block]):
            leftover = leftover_of(space, data, found[:size], anything)[0]
            assign(found[size], grid[np.argmax(scan(leftover, table))])
            assign(found, maximise(space, data, found[: size + 1].copy())[0])


@kernel
def _count(
    space: Space,
    band: Band,
    table: NDArray[np.complex64],
    grid: Reals,
    fields: Reals,
    factor: Complexes,
    ranks: Integers,
    most: Integers,
    needed: float,
    points: Reals,
) -> Integers:
    """Each block's count, with its rough `points` made final; -1 for a block that needs more."""
    counts = np.full(len(factor), -1)
    for block in range(len(factor)):
        if ranks[block] >= most[block]:
            continue
        data, rough = in_white_noise(factor[block], band.n_snapshots), points[block, : ranks[block]]
        found = _grown(space, band, table, grid, data, rough.copy(), most[block], needed)
        if len(found) < most[block] and _is_plain(space, band, fields, data, found, needed):
            counts[block] = len(found)
            assign(points[block], found)
    return counts


@kernel
def _grown(
    space: Space,
    band: Band,
    table: NDArray[np.complex64],
    grid: Reals,
    data: Data,
    rough: Reals,
    most: int,
    needed: float,
) -> Reals:
    """The largest set, from `rough` on, whose last source stands out from sampling noise."""
    bins, sensors, _ = data.factor.shape
    anything, no_misfit = np.full(bins, np.inf), Misfit(np.zeros(bins), np.zeros(bins), 0.0)
    best = points = maximise(space, data, rough)[0] if len(rough) else rough
    for size in range(len(rough), most):
        start = np.empty((size + 1, 3))
        assign(start, points)
        leftover = leftover_of(space, data, points, anything)[0]
        assign(start[size], grid[np.argmax(scan(leftover, table))])
        share = best_shares(space, leftover, start[size:])
        promise = against_noise(space, band, leftover.dimension, share, no_misfit)
        is_promising, is_few = promise >= worth_fitting(needed), band.n_snapshots * bins < sensors
        if not may_hide_more(share, sensors, size - len(best), is_promising, is_few):
            break
        points = maximise(space, data, start)[0]
        share = best_shares(space, leftover, np.concatenate((points, start[size:])))
        evidence = against_noise(space, band, leftover.dimension, share, no_misfit)
        if evidence > needed_after(needed, size + 1 - len(best)):
            best = points
    return best


@kernel
def _is_plain(
    space: Space, band: Band, fields: Reals, data: Data, points: Reals, needed: float
) -> bool:
    if least_separation(space, points) < _WELL_PARTED:
        return False
    misfit = misfit_of(space, band, data, points)
    if not is_sampling_error(misfit.distance.sum(), misfit.freedom.sum(), band):
        return False
    # Noise gives a source about one for each bin.
    unit = (needed + _MARGIN + 2 * len(space.scales)) / band.n_snapshots
    least = _least_missed(space, data, points, _BEYOND_DOUBT * unit) / unit
    if least < 1 or (len(points) and least > _BEYOND_DOUBT):
        return least >= 1
    return len(fit_noise(space, band, data, points, fields, WORTHWHILE).whitener) == 0


@kernel
def _least_missed(space: Space, data: Data, points: Reals, enough: float) -> float:
    """The least that the cost rises without one of the sources, or anything above `enough`."""
    rises = np.zeros(len(points))
    for index in range(len(space.scales) if len(points) else 0):
        others, cost = points[:-1].copy(), fit_bin(space, data, index, points).cost
        for left_out in range(len(points) - 1, -1, -1):
            rises[left_out] += fit_bin(space, data, index, others).cost - cost
            if left_out:
                assign(others[left_out - 1], points[left_out])
        if rises.min() > enough:  # no later bin can lower a rise
            break
    return rises.min() if len(points) else np.inf
