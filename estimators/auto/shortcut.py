"""The search of `search`, compiled whole, for blocks that are just well-parted plane waves.

Most of the general search's time on such a block goes into Python. This gives the same answer where
none of its other steps could matter, and leaves every other block to it.
"""

import numpy as np
from numpy.typing import NDArray

from ..fitting.likelihood import Data, fit_bin, in_white_noise, maximise, total_cost
from ..model.directions import Space, least_separation
from ..numerics.array_types import Complexes, Integers, Reals
from ..numerics.compiled import kernel
from ..numerics.dense import assign
from .evidence import against_noise, best_shares, evident_rank, is_sampling_error
from .leftover import Misfit, leftover_of, misfit_of
from .noise import WORTHWHILE, fit_noise
from .scan import Leftover, probe, scan
from .search import may_hide_more, needed_after, worth_fitting
from .widths import Band

# In RMS phase: a beam.
_WELL_PARTED = 1.8
# Beyond what the test needs, each source is missed by this much log-likelihood.
_MARGIN = 10.0
# Sources that are missed this many times more owe nothing to the shape of the noise.
_BEYOND_DOUBT = 10.0
_ROUGH_BINS = 8


@kernel
def count_plain_blocks(
    space: Space,
    band: Band,
    table: NDArray[np.complex64],
    grid: Reals,
    fields: Reals,
    factor: Complexes,
    eigenvalues: Reals,
    most: Integers,
    needed: float,
    points: Reals,
) -> Integers:
    """Each block's count, with its `points` filled in; -1 for a block that needs more."""
    counts = np.full(len(factor), -1)
    for block in range(len(factor)):
        data = in_white_noise(factor[block], band.n_snapshots)
        rank = evident_rank(eigenvalues[block], band.n_snapshots)
        found = _grown(space, band, table, grid, data, rank, most[block], needed)
        if rank <= len(found) < most[block] and _is_plain(space, band, fields, data, found, needed):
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
    rank: int,
    most: int,
    needed: float,
) -> Reals:
    """The largest set whose last source stands out from sampling noise."""
    bins, sensors, _ = data.factor.shape
    anything, no_misfit = np.full(bins, np.inf), Misfit(np.zeros(bins), np.zeros(bins), 0.0)
    best = points = np.empty((0, 3))
    for size in range(most):
        start = np.empty((size + 1, 3))
        assign(start, points)
        if size < rank:
            # The eigenvalues vouch for it, so a few bins will do to find it, and the test can wait.
            assign(start[size], grid[np.argmax(_rough_scan(space, table, data, points))])
            best = points = maximise(space, data, start)[0]
            continue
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
def _rough_scan(space: Space, table: NDArray[np.complex64], data: Data, points: Reals) -> Reals:
    gains, stride = np.zeros(table.shape[1]), max(len(table) // _ROUGH_BINS, 1)
    _, sensors, rank = data.factor.shape
    for index in range(len(table) - 1, -1, -stride):
        fit = fit_bin(space, data, index, points)
        probes = np.empty((1, sensors, rank + sensors), np.complex128)
        assign(probes, probe(data, index, fit.basis, fit.residual))
        left = Leftover(probes, rank, sensors - len(points), np.zeros(1))
        gains += scan(left, table[index : index + 1])
    return gains


@kernel
def _is_plain(
    space: Space, band: Band, fields: Reals, data: Data, points: Reals, needed: float
) -> bool:
    if least_separation(space, points) < _WELL_PARTED:
        return False
    misfit = misfit_of(space, band, data, points)
    if not is_sampling_error(misfit.distance.sum(), misfit.freedom.sum(), band):
        return False
    others, cost, least = points[:-1].copy(), total_cost(space, data, points), np.inf
    for left_out in range(len(points) - 1, -1, -1):
        least = min(least, (total_cost(space, data, others) - cost) * band.n_snapshots)
        if left_out:
            assign(others[left_out - 1], points[left_out])
    # Noise gives a source about one for each bin.
    least /= needed + _MARGIN + 2 * len(space.scales)
    if least < 1 or (len(points) and least > _BEYOND_DOUBT):
        return least >= 1
    return len(fit_noise(space, band, data, points, fields, WORTHWHILE).whitener) == 0
