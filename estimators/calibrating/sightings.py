"""The array's measured response to one source in each of some known directions."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..model.manifold import Manifold, manifold_of
from ..model.sensor_array import SensorArray
from ..model.waves import Waves
from ..numerics.array_types import Complexes, Integers, Reals

# A bin holds one clear source if its first eigenvalue is this many times the second, and this
# many times the most that noise gives.
_LEAD, _ABOVE_NOISE = 2.0, 1.3
# Beyond this signal-to-noise ratio a bin gains no weight: the model's errors outweigh noise.
_AMPLE = 100.0
# In degrees: directions closer than this are one, and are left out together.
_SAME_DIRECTION = 2.0


@dataclass(frozen=True, eq=False)
class Sightings:
    array: SensorArray
    """As drawn, without a calibration."""
    waves: Waves
    azimuth: Reals
    """(n,) degrees; on a line, the whole angle from its axis."""
    elevation: Reals
    with_elevation: bool
    responses: Complexes
    """(n, bins, M), each of squared length M and of any overall phase."""
    weights: Reals
    """(n, bins): zero where the source is not clear."""
    echo: float = 0.0
    """The misfit that the recordings' echoes could account for."""

    def __len__(self) -> int:
        return len(self.azimuth)

    @cached_property
    def manifold(self) -> Manifold:
        return manifold_of(self.array, self.waves, self.with_elevation)

    @cached_property
    def points(self) -> Reals:
        return self.manifold.points(self.azimuth, self.elevation)

    @cached_property
    def ideal(self) -> Complexes:
        """(n, bins, M): the responses of the array as drawn."""
        return self.manifold.steering_rows(self.points).swapaxes(0, 1)

    @property
    def hertz(self) -> Reals:
        """Zero for narrowband data, to which a delay is only a phase."""
        return np.array(self.waves.frequencies or [0.0])

    @cached_property
    def separations(self) -> Reals:
        """(n, n) angles between the directions, in degrees."""
        turn, rise = np.radians([self.azimuth, self.elevation])
        units = np.c_[np.cos(turn) * np.cos(rise), np.sin(turn) * np.cos(rise), np.sin(rise)]
        return np.degrees(np.arccos((units @ units.T).clip(-1, 1)))

    @cached_property
    def groups(self) -> Integers:
        """Each sighting's number among the distinct directions, in order of azimuth."""
        groups = np.full(len(self), -1)
        for index in np.argsort(self.azimuth):
            if groups[index] < 0:
                groups[(groups < 0) & (self.separations[index] < _SAME_DIRECTION)] = (
                    groups.max() + 1
                )
        return groups

    @property
    def n_directions(self) -> int:
        return int(self.groups.max()) + 1

    def chosen(self, which: np.ndarray) -> "Sightings":
        fields = ("azimuth", "elevation", "responses", "weights")
        return replace(self, **{name: getattr(self, name)[which] for name in fields})


def principal_response(covariance: Complexes, n_snapshots: float) -> tuple[Complexes, Reals]:
    """One source's response (bins, M) in covariances (bins, M, M), and each bin's weight."""
    sensors = covariance.shape[-1]
    levels = np.sqrt(covariance.diagonal(0, 1, 2).real)
    levels = np.maximum(levels, 1e-100 * levels.max() + 1e-150)
    coherence = covariance / levels[..., None] / levels[:, None]
    values, vectors = np.linalg.eigh(coherence)
    first, second = values[:, -1], np.maximum(values[:, -2], 1e-12)
    edge = min(_ABOVE_NOISE * (1 + math.sqrt(sensors / n_snapshots)) ** 2, 0.9 * sensors)
    is_clear = (first > _LEAD * second) & (first > edge)
    # The diagonal holds noise too, which would pass for gain: it is refilled from the fit.
    response = vectors[..., -1] * np.sqrt(np.maximum(first - second, 1e-12))[:, None]
    between = coherence * (1 - np.eye(sensors))
    for _ in range(20 if sensors > 2 else 0):
        shares = np.abs(response) ** 2
        pulled = (between @ response[..., None])[..., 0] + shares.clip(max=1) * response
        response = (response + pulled / shares.sum(axis=1, keepdims=True)) / 2
    ratio = (first - second) / (sensors * second)
    return normalised(response * levels), is_clear * ratio / (1 + ratio / _AMPLE)


def normalised(vectors: Complexes) -> Complexes:
    """With a mean power of 1 along the last axis."""
    return vectors / np.sqrt(np.mean(np.abs(vectors) ** 2, axis=-1, keepdims=True) + 1e-300)


def pooled(ratios: Complexes, weights: Reals, membership: Reals) -> tuple[Complexes, Reals]:
    """Weighted means (n, groups, M) of near-equal `ratios` (n, bins, M), and their weights.

    `membership` (groups, bins) says which bins each group holds. An empty group gets ones.
    """
    aligned = ratios * np.exp(-1j * np.angle(ratios.sum(axis=-1, keepdims=True)))
    totals = weights @ membership.T
    sums = membership @ (aligned * weights[..., None]) + (totals == 0)[..., None]
    return normalised(sums), totals


def even_groups(size: int, count: int) -> Reals:
    """The membership of `size` neighbours in at most `count` groups."""
    count = min(size, count)
    return (np.arange(size) * count // size == np.arange(count)[:, None]).astype(float)
