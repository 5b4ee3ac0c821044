"""What a track's detections show of their own errors, whatever the source does.

Divided differences cancel smooth motion and leave the white part of the errors (Gasser, Sroka and
Jennen-Steinmetz, 1986). Where that is more than the error bars say, as with echoes, the excess is
added to them. Where it is less, the rest of the error bar is a bias that changes slowly, which no
smoothing takes away.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..numerics.array_types import Reals
from ..numerics.compiled import kernel
from .detections import offset

_MEDIAN_SQUARE = NormalDist().inv_cdf(0.75) ** 2
_ORDER = 4  # differences of this order cancel any cubic motion
OUTLIER = 3.0  # deviations


class Scatter(NamedTuple):
    excess: float
    """The white variance beyond the error bars."""
    white: float
    """The share of the error bars' variance that is white."""


def scatter_of(
    steps: Reals, values: Reals, variances: Reals, is_spherical: bool = False
) -> list[Scatter]:
    """For each axis of `values`, which are (detection, axis)."""
    order = min(_ORDER, max(2, len(steps) // 2))
    if len(steps) <= order:
        return [Scatter(0.0, 1.0)] * values.shape[1]
    # The deviation of a mean of squared differences, which overlap, over that mean.
    doubt = math.sqrt(2 * math.comb(4 * order, 2 * order) / (len(steps) - order))
    doubt /= math.comb(2 * order, order)
    found = []
    steps, values, variances = map(np.ascontiguousarray, (steps, values, variances))
    for squares, expected in _differences(steps, values, variances, order, is_spherical):
        excess = max(float(np.median(squares / _MEDIAN_SQUARE - expected)), 0.0)
        white = float(np.minimum(squares / expected, OUTLIER**2).mean()) * math.exp(doubt)
        found.append(Scatter(excess, 1.0 if excess else min(max(white, 1e-4), 1.0)))
    return found


@kernel
def _differences(
    steps: Reals, values: Reals, variances: Reals, order: int, is_spherical: bool
) -> Reals:
    """(axis, 2, run): each run's squared difference, and the one that its error bars predict.

    The weights have a norm of 1, so that both are in the variance of one detection.
    """
    found = np.zeros((values.shape[1], 2, len(steps) - order))
    for first in range(found.shape[2]):
        norm = 0.0
        for row in range(first, first + order + 1):
            weight = 1.0
            for other in range(first, first + order + 1):
                if other != row:
                    weight *= steps[row] - steps[other]
            weight = 1 / weight
            away = offset(values, first + order // 2, row, is_spherical)
            for axis in range(len(found)):
                found[axis, 0, first] += weight * away[axis]
                found[axis, 1, first] += weight**2 * variances[row, axis]
            norm += weight**2
        for axis in range(len(found)):
            found[axis, 0, first] *= found[axis, 0, first] / norm
            found[axis, 1, first] /= norm
    return found
