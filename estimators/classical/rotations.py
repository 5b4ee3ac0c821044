"""Directions from the phase steps between a uniform line's sensors, as root-MUSIC and ESPRIT find.

Both are narrowband. Over a band each bin gives its own steps. Each source takes from every bin the
step closest to its peak in the band's MUSIC spectrum, which also settles aliases, and then the
weighted median of those, in which bins that do not hold the source have little say.
"""

from collections.abc import Callable

import numpy as np

from ..model.declaration import Support
from ..model.problem import NOISE_FLOOR, Problem, Solution
from ..numerics.array_types import Complexes, Reals
from .music import music_points
from .smoothing import SmoothingOptions, Subspace, by_subspace

UNIFORM_LINE: tuple[Support, ...] = ("uniform line", "band", "one snapshot")

PhaseSteps = Callable[[Complexes, Reals], Reals]
"""From signal subspaces (n, m, K) and the largest steps (n,) that waves can make, steps (n, K)."""


def from_phase_steps(steps_of: PhaseSteps) -> Callable[[Problem, SmoothingOptions], Solution]:
    """A method's `solve`."""

    def estimate(group: Subspace) -> tuple[Reals, None]:
        blocks, bins, sensors = group.values.shape
        points = np.zeros((blocks, group.n_sources, 3))
        if group.n_sources:
            space = group.manifold.space
            along = space.coordinates[:, 0]
            widest = space.scales * np.ptp(along) / (sensors - 1)
            signal = group.vectors[..., np.argsort(along), : group.n_sources]
            steps = steps_of(signal.reshape(-1, sensors, group.n_sources), np.tile(widest, blocks))
            steps = steps.reshape(blocks, bins, group.n_sources)
            cosines = steps[:, 0] / widest if bins == 1 else _joint(group, signal, steps, widest)
            points[..., 0] = np.clip(cosines, -1, 1)
            points[np.isnan(cosines)] = np.nan
        return points, None

    return lambda problem, options: by_subspace(problem, options, estimate)


def _joint(group: Subspace, signal: Complexes, steps: Reals, widest: Reals) -> Reals:
    sensors, widest = signal.shape[2], widest[:, None]
    guides = music_points(group)[..., 0]
    expected = guides[:, None] * widest
    gaps = (steps[..., None, :] - expected[..., None] + np.pi) % (2 * np.pi) - np.pi
    closest = np.argmin(np.nan_to_num(np.abs(gaps), nan=np.inf), axis=-1, keepdims=True)
    matched = expected + np.take_along_axis(gaps, closest, -1)[..., 0]
    # The inverse of the null spectrum grows as the source's signal-to-noise ratio in the bin.
    atoms = np.exp(-1j * expected[..., None] * np.arange(sensors))
    null = sensors - np.square(np.abs(atoms @ signal)).sum(axis=-1)
    weights = np.where(np.isnan(matched), 0, widest**2 / np.maximum(null, NOISE_FLOOR))
    order = np.argsort(matched / widest, axis=1)
    running = np.cumsum(np.take_along_axis(weights, order, 1), axis=1)
    middle = np.argmax(running >= running[:, -1:] / 2, axis=1, keepdims=True)
    return np.take_along_axis(matched / widest, np.take_along_axis(order, middle, 1), 1)[:, 0]
