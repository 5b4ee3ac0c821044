"""A grid with its steering vectors."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from pydantic import Field
from scipy.spatial import KDTree

from ..model.declaration import Options
from ..model.direction_grid import Grid, GridTooLargeError, azimuth_grid, search_grid
from ..model.directions import moved
from ..model.manifold import Manifold
from ..numerics.array_types import Complexes, Integers, Reals

# Of the search grid, by dimension: 8 points across a beam, or 4.5 each way.
_DENSITY = {1: 2.0, 2: 1.5}
# In radians: a small array has wide beams, but can still tell this much.
_LONGEST_STEP = {1: 0.0175, 2: 0.06}
_LARGEST = 2**26
_REFINEMENT_FACTOR = 3


class GridOptions(Options):
    grid_size: int | None = Field(None, ge=4, le=100_000)
    """The number of evenly spaced azimuths. By default the grid follows the aperture."""


@dataclass(frozen=True, eq=False)
class Dictionary:
    grid: Grid

    @cached_property
    def atoms(self) -> Complexes:
        """(bins, G, M)."""
        space = self.grid.manifold.space
        entries = len(space.scales) * len(self.grid.points) * len(space.coordinates)
        if entries > _LARGEST:
            raise GridTooLargeError(
                f"the grid needs {entries:.2g} steering values, above the limit of {_LARGEST:.2g}: "
                "use a smaller grid or fewer bins"
            )
        return self.grid.manifold.steering_rows(self.grid.points)

    @cached_property
    def spacing(self) -> float:
        """The longest distance from a point to its nearest neighbour."""
        return float(self._tree.query(self.grid.points, 2)[0][:, 1].max())

    def nearest(self, points: Reals) -> Integers:
        return self._tree.query(points)[1]

    def refined(self, centres: Reals, level: int) -> "Dictionary":
        """With a patch around each centre, a third as coarse and as wide at each `level` from 1."""
        space = self.grid.manifold.space
        reach = np.arange(-2.0 * _REFINEMENT_FACTOR, 2 * _REFINEMENT_FACTOR + 1)
        steps = np.stack(np.meshgrid(*[reach] * space.dimension), -1).reshape(-1, space.dimension)
        steps = np.tile(steps * self.spacing / _REFINEMENT_FACTOR**level, (len(centres), 1))
        patches = moved(space, centres.repeat(len(reach) ** space.dimension, 0), steps.ravel())
        points = np.unique(np.vstack([self.grid.points, patches]).round(12), axis=0)
        order = np.argsort(self.grid.manifold.angles(points)["azimuth"], kind="stable")
        return Dictionary(Grid(self.grid.manifold, points[order]))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.grid.points)


@lru_cache(maxsize=4)
def dictionary_of(manifold: Manifold, size: int | None, density: float | None = None) -> Dictionary:
    """Of `size` even azimuths, or else of a grid that follows the aperture."""
    if manifold.whole is not None:
        # Blocks that lack some sensors share the others' grid, so that their spectra line up.
        return Dictionary(Grid(manifold, dictionary_of(manifold.whole, size, density).grid.points))
    if size is not None:
        return Dictionary(azimuth_grid(manifold, size))
    if density is None:
        dimension, step = manifold.space.dimension, Dictionary(search_grid(manifold)).spacing
        density = max(_DENSITY[dimension], step / _LONGEST_STEP[dimension])
    return Dictionary(search_grid(manifold, density))
