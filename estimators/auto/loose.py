"""Between far sources that are where they should be, and loose ones that may be near or raised.

The points of a loose space have four components and the others three, which is how a set of
points says what it is.
"""

from functools import lru_cache

import numpy as np

from ..model.direction_grid import Grid, search_grid
from ..model.directions import CIRCLE, DOME, LINE, SLOWNESS, SPHERE, Space, moved
from ..model.manifold import Manifold
from ..numerics.array_types import Flags, Reals

# Steering values. Beyond this, raised sources are reached only from level ones.
_LARGEST_TABLE = 2**22
# The cosine of the elevation above which a wave has no azimuth to speak of.
_OVERHEAD = 0.1


def can_loosen(manifold: Manifold) -> bool:
    """A search of slowness has left elevation free already, and is for waves from far away."""
    return manifold.space.shape != SLOWNESS and manifold.n_sensors > 2


def space_of(manifold: Manifold, points: Reals) -> Space:
    return (manifold.loose if points.shape[1] > 3 else manifold).space


def loosened(points: Reals) -> Reals:
    loose = np.zeros((len(points), 4))
    loose[:, : points.shape[1]] = points
    return loose


def joined(first: Reals, second: Reals) -> Reals:
    alike = first.shape[1] == second.shape[1]
    return np.concatenate([first, second] if alike else [loosened(first), loosened(second)])


def plain(manifold: Manifold, points: Reals) -> Reals:
    """The far points in the same directions, made level if elevation was not asked for."""
    if points.shape[1] == 3:
        return points
    far = points[:, :3] * [1, 1, manifold.space.shape != CIRCLE]
    return moved(manifold.space, far, np.zeros(2 * len(far)))


def are_pickup(manifold: Manifold, points: Reals) -> Flags:
    """Which reach all sensors at once, as electrical noise does, and so have no direction."""
    used = {CIRCLE: 2, SPHERE: 3}.get(manifold.space.shape)
    if used is None:
        return np.zeros(len(points), bool)
    return np.linalg.norm(points[:, :used], axis=1) < _OVERHEAD


@lru_cache(maxsize=4)
def wide_grid(manifold: Manifold, density: float = 1.0) -> tuple[Grid, int]:
    """The search grid and then the loose points beyond it, with the number of the former."""
    grid, space = search_grid(manifold, density), manifold.space
    if not can_loosen(manifold) or space.shape in (LINE, DOME):
        return grid, len(grid.points)
    others = np.zeros((1, 3))
    if space.shape == CIRCLE and grid.table.size * len(grid.points) < 8 * _LARGEST_TABLE:
        around = search_grid(manifold.loose, min(max(space.sharpness / 4, 0.5), 1.0)).points
        others = np.vstack([others, around[np.hypot(around[:, 0], around[:, 1]) < 0.999]])
    return Grid(manifold.loose, np.vstack([grid.points, others])), len(grid.points)
