"""Find sources that a grating lobe or a mirror image explains about as well."""

import math

import numpy as np
from numpy.typing import NDArray

from .arrays import Flags, Integers, Reals
from .compiled import kernel
from .dense import squared
from .grid import highest_peaks, search_grid
from .manifold import Manifold
from .music import climb
from .space import Space, steering

# Another lobe is a twin when it is this similar and within this log-likelihood of the source.
_TWIN_SIMILARITY, _TWIN_LOSS = 0.9, 5.0


def have_twins(manifold: Manifold, points: Reals, evidence: Reals) -> Flags:
    """Per block of `points` (blocks, K, 3), given the `evidence` (blocks, bins, K) for them."""
    grid = search_grid(manifold)
    return _have_twins(manifold.space, grid.table, grid.points, grid.neighbours, points, evidence)


@kernel
def _have_twins(
    space: Space,
    table: NDArray[np.complex64],
    grid: Reals,
    neighbours: Integers,
    points: Reals,
    evidence: Reals,
) -> Flags:
    found = np.zeros(len(points), np.bool_)
    bins, _, sensors = table.shape
    beams, single = np.empty((bins, sensors, 1), np.complex128), np.empty(sensors, np.complex64)
    for block in range(len(points)):
        for source in range(points.shape[1]):
            point, total = points[block, source : source + 1], evidence[block, :, source].sum()
            if not total > 0:
                continue
            pattern = np.zeros(len(grid))
            for index in range(bins):
                atom = steering(space, space.scales[index], point)
                weight = math.sqrt(evidence[block, index, source] / total) / sensors
                for sensor in range(sensors):
                    beams[index, sensor, 0] = weight * atom[sensor, 0]
                    single[sensor] = np.conj(beams[index, sensor, 0])
                for place, response in enumerate(np.dot(table[index], single)):
                    pattern[place] += squared(response)
            for place in highest_peaks(pattern, neighbours, 4):
                if place >= 0 and pattern[place] > 0.7 and _is_far(space, grid[place], point[0]):
                    twin, similarity = climb(space, beams, grid[place : place + 1].copy())
                    if similarity > max(_TWIN_SIMILARITY, 1 - _TWIN_LOSS / total):
                        found[block] |= _is_far(space, twin[0], point[0])
    return found


@kernel
def _is_far(space: Space, first: Reals, second: Reals) -> bool:
    apart = math.hypot(first[0] - second[0], first[1] - second[1])
    return apart * max(space.sharpness, 4.0) > 1.0
