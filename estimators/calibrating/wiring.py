"""Which position each channel is wired to, and the array's rough scale.

Both are found before any delay is known. What a cable does is the same from every direction, so
under the right geometry two channels' phase difference from the ideal is too.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..numerics.array_types import Integers, Reals
from .sightings import Sightings, even_groups

_MOST_BINS, _MOST_SIGHTINGS = 16, 16
# With more sensors, the best-heard channel is taken to be in its right place.
_MOST_FOR_FULL_SEARCH = 96
_LARGEST_SCALE, _MOST_SCALES = 1.6, 61
# Another order is believed if it leaves less than this share of the disagreement.
_CONVINCING = 0.7


class Wiring(NamedTuple):
    order: Integers
    """For each channel, the row of the positions at which its sensor is."""
    scale: float


def best_heard(sightings: Sightings) -> int:
    """The channel whose response is furthest from a null in most sightings."""
    logs = np.log(np.abs(sightings.responses) + 1e-9) * sightings.weights[..., None]
    return int(logs.sum(axis=(0, 1)).argmax())


def find_wiring(sightings: Sightings) -> Wiring:
    search = _Search(sightings)
    drawn, drawn_error = search.at_best_scale(np.arange(len(sightings.array)))
    other = min(search.rival_orders(), key=search.disagreement)
    if (other == drawn.order).all():
        return drawn
    rival, rival_error = search.at_best_scale(other)
    return rival if rival_error + 1e-4 < _CONVINCING * drawn_error else drawn


class _Search:
    def __init__(self, sightings: Sightings) -> None:
        manifold, self._reference = sightings.manifold, best_heard(sightings)
        by_azimuth = np.argsort(sightings.azimuth)
        rows = by_azimuth[even_groups(len(by_azimuth), _MOST_SIGHTINGS).argmax(axis=1)]
        heard = np.sqrt(sightings.weights[rows]).sum(axis=0)
        bins = np.unique((even_groups(len(heard), _MOST_BINS) * heard).argmax(axis=1))
        roots = sightings.weights[np.ix_(rows, bins)].T ** 0.25
        phases = np.angle(sightings.responses[np.ix_(rows, bins)]).swapaxes(0, 1)
        # Both are (bins, sightings, M).
        self._seen = np.exp(1j * phases) * roots[..., None] / np.linalg.norm(roots)
        paths = sightings.points[rows] @ manifold.space.coordinates.T
        self._ideal_phases = np.multiply.outer(manifold.space.scales[bins], paths)
        self._roots = roots / np.linalg.norm(roots)

    def disagreement(self, order: Integers, scale: float = 1.0) -> float:
        """0 if every pair's departure from the ideal is the same from all directions."""
        ratios = self._seen * np.exp(-1j * scale * self._ideal_phases[..., order])
        return 1 - float(np.abs(ratios.swapaxes(1, 2) @ ratios.conj()).sum(axis=0).mean())

    def at_best_scale(self, order: Integers) -> tuple[Wiring, float]:
        reach = math.ceil(2 * np.abs(self._ideal_phases).max() * math.log(_LARGEST_SCALE))
        count = 2 * min(max(reach, 5), _MOST_SCALES // 2) + 1
        scales = np.geomspace(1 / _LARGEST_SCALE, _LARGEST_SCALE, count)
        errors = np.array([self.disagreement(order, scale) for scale in scales])
        # Where aliases make scales tie, the drawn one wins.
        best = np.argmin(errors * (1 + np.abs(np.log(scales))) + 1e-4 * np.abs(np.log(scales)))
        return Wiring(order, float(scales[best])), float(errors[best])

    def rival_orders(self) -> list[Integers]:
        """For each place that the reference channel could have, the others' best places."""
        sensors, reference = self._seen.shape[2], self._reference
        against = self._seen * np.exp(-1j * np.angle(self._seen[..., [reference]]))
        against, ideal = (against * self._roots[..., None]).swapaxes(1, 2), self._ideal_phases
        orders = []
        for place in range(sensors) if sensors <= _MOST_FOR_FULL_SEARCH else [reference]:
            fits: Reals = np.abs(against @ np.exp(1j * (ideal[..., [place]] - ideal))).sum(axis=0)
            orders.append(linear_sum_assignment(fits + 0.01 * np.eye(sensors), maximize=True)[1])
        return orders
