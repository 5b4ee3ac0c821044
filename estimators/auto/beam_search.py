"""Many sets of sources at once, for blocks in which adding one at a time leaves signal over.

With high sidelobes or coherent sources, the best single direction may belong to no source.
"""

import numpy as np
from numpy.typing import NDArray

from ..fitting.likelihood import Data, maximise, total_cost
from ..model.direction_grid import Grid, highest_peaks
from ..model.directions import Space
from ..numerics.array_types import Integers, Reals
from ..numerics.compiled import kernel
from ..numerics.dense import assign
from .leftover import leftover_of
from .scan import scan

# Of each size, this many sets are kept, and the best of them refined. Each grows in a few ways.
_KEPT, _REFINED, _BRANCHES = 30, 12, 6


def larger_sets(grid: Grid, data: Data, sets: Reals) -> tuple[Reals, Reals]:
    """The best sets (any number, K + 1, 3) that grow out of `sets`, best first, and their costs."""
    space = grid.manifold.space
    sets, costs = _distinct(*_branches(space, data, grid.table, grid.points, grid.neighbours, sets))
    sets, costs = sets[:_KEPT], costs[:_KEPT]
    for index in range(min(len(sets), _REFINED)):
        sets[index], costs[index] = maximise(space, data, sets[index].copy())
    return _distinct(sets, costs * data.n_snapshots)


def _distinct(sets: Reals, costs: Reals) -> tuple[Reals, Reals]:
    order = np.argsort(costs)
    sums = np.c_[sets.sum(axis=1), np.square(sets).sum(axis=1)][order]
    first = order[np.sort(np.unique(sums.round(3), axis=0, return_index=True)[1])]
    return sets[first], costs[first]


@kernel
def _branches(
    space: Space,
    data: Data,
    table: NDArray[np.complex64],
    grid: Reals,
    neighbours: Integers,
    sets: Reals,
) -> tuple[Reals, Reals]:
    size, anything = sets.shape[1], np.full(len(table), np.inf)
    grown, costs = np.empty((len(sets) * _BRANCHES, size + 1, 3)), np.empty(len(sets) * _BRANCHES)
    count = 0
    for points in sets:
        gains = scan(leftover_of(space, data, points, anything)[0], table)
        for place in highest_peaks(gains, neighbours, _BRANCHES):
            if place >= 0 and gains[place] > 0:
                assign(grown[count], points)
                assign(grown[count, size], grid[place])
                costs[count] = total_cost(space, data, grown[count])
                count += 1
    return grown[:count], costs[:count]
