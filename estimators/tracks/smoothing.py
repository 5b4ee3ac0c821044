"""A track's direction in each of its blocks, from the detections before and after it.

Two banks run towards each other and are joined model by model (Fraser and Potter, 1969).
"""

import math
from statistics import NormalDist

import numpy as np

from ..numerics.array_types import Reals
from ..numerics.compiled import kernel
from .motion import (
    N_MODELS,
    PER_AXIS,
    RESTLESS,
    SHARES,
    absorb,
    advance,
    begin,
    nearer_side,
    pooled,
    turn,
)

# A track is no false alarm, so its steady models may start at a rate too, but for the stillest.
_FIRST_RATES = np.array([0.01, 2.0, 2.0, 2.0, 3.0, 15.0])
# The backward bank starts without an opinion, or the forward one's would count twice.
ANY_RATE = np.full(N_MODELS, 30.0)
# A track is taken to be calm unless so many of its detections say otherwise by so many nats.
_CALM, _SAMPLE, _CLEAR = RESTLESS / 10, 1000, 2.0
_MEDIAN_SQUARE = NormalDist().inv_cdf(0.75) ** 2
# Differences of this order cancel any cubic motion, and leave the noise.
_ORDER = 4


@kernel
def smooth(steps: Reals, values: Reals, variances: Reals, restlessness: float) -> Reals:
    """(block, axis, 3): the value, its deviation and its rate.

    `values` are NaN in blocks without a detection, which the first and the last are not.
    """
    count, n_axes = values.shape
    forward = np.empty((count, N_MODELS, 1 + PER_AXIS * n_axes))
    begin(forward[0], values[0], variances[0], _FIRST_RATES)
    for row in range(1, count):
        advance(forward[row - 1], steps[row] - steps[row - 1], forward[row], restlessness)
        if not math.isnan(values[row, 0]):
            absorb(forward[row], values[row], variances[row])
    backward, path = np.empty(forward.shape[1:]), np.empty((count, n_axes, 3))
    begin(backward, values[-1], variances[-1], ANY_RATE)
    for row in range(count - 1, -1, -1):
        if row < count - 1:
            advance(backward, steps[row + 1] - steps[row], backward, restlessness)
            join(forward[row], backward)
            if not math.isnan(values[row, 0]):
                absorb(backward, values[row], variances[row])
        for axis in range(n_axes):
            value, rate, variance, _, _ = pooled(forward[row], 1 + PER_AXIS * axis)
            path[row, axis, 0], path[row, axis, 2] = value, rate
            path[row, axis, 1] = math.sqrt(variance)
    return path


def likeliest_restlessness(steps: Reals, values: Reals, variances: Reals) -> float:
    """How often a track changes its way of moving, as a sample of its detections shows it."""
    sample = steps[:_SAMPLE], values[:_SAMPLE], variances[:_SAMPLE]
    lead = _log_likelihood(*sample, RESTLESS) - _log_likelihood(*sample, _CALM)
    return RESTLESS if lead > _CLEAR else _CALM


@kernel
def _log_likelihood(steps: Reals, values: Reals, variances: Reals, restlessness: float) -> float:
    bank, total = np.empty((N_MODELS, 1 + PER_AXIS * values.shape[1])), 0.0
    begin(bank, values[0], variances[0], _FIRST_RATES)
    for row in range(1, len(steps)):
        advance(bank, steps[row] - steps[row - 1], bank, restlessness)
        total += math.log(absorb(bank, values[row], variances[row]))
    return total


@kernel
def join(bank: Reals, backward: Reals) -> float:
    """Take in what a bank that runs back in time expects here, and return how well they agree."""
    total = 0.0
    for model in range(N_MODELS):
        weight = bank[model, 0] * backward[model, 0] / SHARES[model]
        for at in range(1, bank.shape[1], PER_AXIS):
            dx = turn(backward[model, at] - bank[model, at])
            dv = -backward[model, at + 1] - bank[model, at + 1]
            xx, xv, vv = bank[model, at + 2], bank[model, at + 3], bank[model, at + 4]
            sxx, sxv = xx + backward[model, at + 2], xv - backward[model, at + 3]
            svv = vv + backward[model, at + 4]
            scale = 1 / (sxx * svv - sxv * sxv)
            ixx, ixv, ivv = svv * scale, -sxv * scale, sxx * scale
            distance = dx * dx * ixx + 2 * dx * dv * ixv + dv * dv * ivv
            # A tail that never reaches zero, so that some model is always left.
            weight *= math.sqrt(scale) / (1 + distance / 14) ** 8
            kxx, kxv = xx * ixx + xv * ixv, xx * ixv + xv * ivv
            kvx, kvv = xv * ixx + vv * ixv, xv * ixv + vv * ivv
            bank[model, at] += kxx * dx + kxv * dv
            bank[model, at + 1] += kvx * dx + kvv * dv
            bank[model, at + 2] -= kxx * xx + kxv * xv
            bank[model, at + 3] -= kxx * xv + kxv * vv
            bank[model, at + 4] -= kvx * xv + kvv * vv
        bank[model, 0] = weight
        total += weight
    for model in range(N_MODELS):
        bank[model, 0] /= total
    return total


@kernel
def follow_side(
    steps: Reals, bearings: Reals, variances: Reals, line: Reals, first: float
) -> tuple[Reals, Reals]:
    """A line's detections on the side where `first` lies, and the log density of each."""
    chosen, fits = np.full(len(steps), first), np.zeros(len(steps))
    bank = np.empty((N_MODELS, 1 + PER_AXIS))
    begin(bank, chosen[:1], variances[:1], _FIRST_RATES)
    for row in range(1, len(steps)):
        advance(bank, steps[row] - steps[row - 1], bank, RESTLESS)
        chosen[row] = nearer_side(bank, bearings[row], line[row])
        fits[row] = math.log(absorb(bank, chosen[row : row + 1], variances[row : row + 1]))
    return chosen, fits


def scatter(steps: Reals, values: Reals, variances: Reals) -> float:
    """The variance that detections have beyond their error bars, as echoes give them."""
    excess = _excesses(steps, values, variances)
    return max(float(np.median(excess)), 0.0) if excess.size else 0.0


@kernel
def _excesses(steps: Reals, values: Reals, variances: Reals) -> Reals:
    """For each run of detections, the added variance that makes its divided difference typical."""
    order = min(_ORDER, max(2, len(steps) // 2))
    excess = np.empty(max(len(steps) - order, 0))
    for first in range(len(excess)):
        difference = expected = norm = 0.0
        for row in range(first, first + order + 1):
            weight = 1.0
            for other in range(first, first + order + 1):
                if other != row:
                    weight *= steps[row] - steps[other]
            weight = 1 / weight
            difference += weight * turn(values[row] - values[first])
            expected += weight**2 * variances[row]
            norm += weight**2
        excess[first] = (difference**2 / _MEDIAN_SQUARE - expected) / norm
    return excess
