"""Add sources one at a time, and keep the largest set whose weakest member passes the test."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Reals
from ..grid import Grid
from ..likelihood import Data, maximise, total_cost
from ..scan import scan
from .evidence import Band, against_noise, against_rotation, best_shares
from .leftover import leftover_of, misfit_of
from .noise import diffuse_fields, fit_noise

# Sources mask each other, so the search goes on past this many that fail the test.
_PATIENCE = 2
# A smaller set replaces the one found before if its log-likelihood is higher by this much.
_BETTER = 0.5


@dataclass(frozen=True, eq=False)
class Model:
    points: Reals
    data: Data
    """Whitened by the noise that these sources leave."""
    tested: int
    """The size of the largest set so far that has passed the test."""


@dataclass(frozen=True, eq=False)
class Search:
    """The search in one block."""

    grid: Grid
    band: Band
    raw: Data
    eigenvalues: Reals
    """(bins, M), of the sample covariance."""
    false_alarm: float
    most: int

    def count(self, expected: int) -> Model:
        """The sources that the data support. Up to `expected` are tried even if some fail."""
        models = [self._model(np.empty((0, 3)), 0)]
        # Without the snapshots to show a rank, only trying tells whether more sources hide.
        blind = self.band.n_snapshots * len(self.eigenvalues) < self.eigenvalues.shape[1]
        patience = max(_PATIENCE, self.eigenvalues.shape[1] // 4) if blind else _PATIENCE
        for _ in range(4 * self.most):
            size, tested = len(models) - 1, models[-1].tested
            if size == self.most or (size >= expected and size - tested > patience):
                break
            least = -math.inf if blind or size < expected else -math.log(30 * self.false_alarm)
            if not self._grow(models, least, testing=True):
                break
        return models[models[-1].tested]

    def place(self, count: int) -> Model:
        """The most likely `count` sources. One more is tried, as it may displace a poor one."""
        models = [self._model(np.empty((0, 3)), 0)]
        for _ in range(4 * count):
            size = len(models) - 1
            least = -math.log(self.false_alarm) if size == count else -math.inf
            if size == min(count + 1, self.most) or not self._grow(models, least, testing=False):
                break
        while len(models) <= count and self._grow(models, -math.inf, False, swapping=False):
            pass
        return models[min(count, len(models) - 1)]

    def _grow(
        self, models: list[Model], least: float, testing: bool, swapping: bool = True
    ) -> bool:
        """Add the best further source, unless its evidence against plain noise is below `least`."""
        space, band, last = self.grid.manifold.space, self.band, models[-1]
        leftover, residuals = leftover_of(space, last.data, last.points, band.smear, band.extent)
        gains = scan(leftover, self.grid.table)
        start = self.grid.points[np.argmax(gains)][None]
        share, nothing = best_shares(space, leftover, start), np.zeros(len(space.scales))
        plain = against_noise(space, band, leftover.dimension, share, nothing, nothing)
        if plain < least or (testing and gains.max() <= 0):
            return False
        points, _ = maximise(space, last.data, np.concatenate([last.points, start]))
        while swapping and (smaller := self._better_subset(models[-1], points)) is not None:
            points = start = smaller
            models.pop()
        if last is not models[-1]:
            last = models[-1]
            leftover, residuals = leftover_of(
                space, last.data, last.points, band.smear, band.extent
            )
        model = self._model(points, last.tested)
        if testing:
            share = best_shares(space, leftover, np.concatenate([model.points, points, start]))
            misfit = misfit_of(space, model.data, model.points)
            # Each failure before it has given noise another chance.
            needed = 2 * math.log(len(points) - last.tested) - math.log(self.false_alarm)
            dimension = leftover.dimension
            if against_noise(space, band, dimension, share, *misfit) > needed or (
                against_noise(space, band, dimension, share, nothing, nothing) > needed
                and against_rotation(
                    space, band, residuals, self.eigenvalues, dimension, share, *misfit
                )
                > needed
            ):
                model = Model(model.points, model.data, len(points))
        models.append(model)
        return True

    def _model(self, points: Reals, tested: int) -> Model:
        manifold = self.grid.manifold
        fields = diffuse_fields(manifold)
        data = fit_noise(manifold.space, self.raw, points, fields, self.band.redundancy)
        if len(points):
            points, _ = maximise(manifold.space, data, points)
        return Model(points, data, tested)

    def _better_subset(self, rival: Model, points: Reals) -> Reals | None:
        """`points` less one of the older sources, if that beats the `rival` set of that size."""
        if len(points) < 2:
            return None
        space, data = self.grid.manifold.space, rival.data
        subsets = [np.delete(points, index, axis=0) for index in range(len(points))]
        weakest = int(np.argmin([total_cost(space, data, subset) for subset in subsets]))
        if weakest == len(points) - 1:
            return None
        smaller, cost = maximise(space, data, subsets[weakest])
        gain = (total_cost(space, data, rival.points) - cost) * data.n_snapshots
        return smaller if gain > _BETTER else None
