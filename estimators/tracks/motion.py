"""How a direction moves: an interacting multiple model (IMM) filter (Blom and Bar-Shalom, 1988).

It is a bank of nearly-constant-velocity Kalman filters, from steady to agile. The data weigh the
models, and a source may switch between them at any block. Time is in blocks and angles in degrees.
A bank has a row for each model: its probability, and then for each axis the value, the rate and
their covariance. The first axis is the bearing. A second, if any, is the elevation or the speed.
"""

import math

import numpy as np

from ..numerics.array_types import Reals
from ..numerics.compiled import kernel

N_MODELS, PER_AXIS = 6, 5
# For each model: the deviation of the rate's change in a block, that of a new source's rate, and
# the share of sources that move so.
_PROCESS_NOISE = 6.0 ** np.arange(-4, 2)
FIRST_RATES = np.array([0.01, 0.05, 0.3, 1.0, 3.0, 15.0])
MODEL_PRIORS = np.array([0.3, 0.2, 0.2, 0.2, 0.08, 0.02])
# The chance in each block of a change of model that linking allows for.
SWITCH_PROBABILITY = 0.02
# A source that sweeps fast also changes its rate fast: by these shares of it in a block.
_SWERVE = np.array([0.0, 0.0, 0.03, 0.2, 0.2, 0.2])
# Errors follow Student's t with 5 degrees of freedom, so that one stray detection drags nothing.
_FREEDOM, _PEAK = 5.0, 0.3796


@kernel
def turn(degrees: float) -> float:
    """The same angle between -180 and 180."""
    return degrees - 360.0 * math.floor(degrees / 360.0 + 0.5)


@kernel
def begin(bank: Reals, values: Reals, variances: Reals, rates: Reals) -> None:
    for model in range(N_MODELS):
        bank[model, 0] = MODEL_PRIORS[model]
        for axis in range(len(values)):
            at = 1 + PER_AXIS * axis
            bank[model, at], bank[model, at + 1] = values[axis], 0.0
            bank[model, at + 2], bank[model, at + 3] = variances[axis], 0.0
            bank[model, at + 4] = rates[model] ** 2


@kernel
def predict(bank: Reals, elapsed: float, ahead: Reals, switching: float) -> None:
    """Write into `ahead`, which may be `bank`, what is expected `elapsed` blocks later."""
    change = switching * elapsed / (1 + switching * elapsed)
    for at in range(1, bank.shape[1], PER_AXIS):
        x, v, xx, xv, vv = pooled(bank, at)
        for model in range(N_MODELS):
            joining = change * MODEL_PRIORS[model]
            new = joining / (joining + (1 - change) * bank[model, 0])
            old = 1 - new
            dx, dv = x - bank[model, at], v - bank[model, at + 1]
            mixed_xx = old * bank[model, at + 2] + new * (xx + old * dx * dx)
            mixed_xv = old * bank[model, at + 3] + new * (xv + old * dx * dv)
            mixed_vv = old * bank[model, at + 4] + new * (vv + old * dv * dv)
            rate = bank[model, at + 1] + new * dv
            noise = (_PROCESS_NOISE[model] ** 2 + (_SWERVE[model] * rate) ** 2) * elapsed
            ahead[model, at] = bank[model, at] + new * dx + elapsed * rate
            ahead[model, at + 1] = rate
            ahead[model, at + 2] = mixed_xx + elapsed * (
                2 * mixed_xv + elapsed * (mixed_vv + noise / 3)
            )
            ahead[model, at + 3] = mixed_xv + elapsed * (mixed_vv + noise / 2)
            ahead[model, at + 4] = mixed_vv + noise
    for model in range(N_MODELS):
        ahead[model, 0] = change * MODEL_PRIORS[model] + (1 - change) * bank[model, 0]


@kernel
def pooled(bank: Reals, at: int) -> tuple[float, float, float, float, float]:
    """The mean and covariance over all models, of the axis whose columns start at `at`."""
    x = v = xx = xv = vv = 0.0
    for model in range(N_MODELS):
        x += bank[model, 0] * bank[model, at]
        v += bank[model, 0] * bank[model, at + 1]
    for model in range(N_MODELS):
        dx, dv = bank[model, at] - x, bank[model, at + 1] - v
        xx += bank[model, 0] * (bank[model, at + 2] + dx * dx)
        xv += bank[model, 0] * (bank[model, at + 3] + dx * dv)
        vv += bank[model, 0] * (bank[model, at + 4] + dv * dv)
    return x, v, xx, xv, vv


@kernel
def density(bank: Reals, values: Reals, variances: Reals) -> float:
    """The probability density of a detection, per degree of each axis."""
    total = 0.0
    for model in range(N_MODELS):
        weight = bank[model, 0]
        for axis in range(len(values)):
            at = 1 + PER_AXIS * axis
            miss = turn(values[axis] - bank[model, at])
            weight *= _student(miss, bank[model, at + 2] + variances[axis])
        total += weight
    return total


@kernel
def update(bank: Reals, values: Reals, variances: Reals) -> float:
    """Take a detection in, and return the density that it had."""
    total = 0.0
    for model in range(N_MODELS):
        for axis in range(len(values)):
            at = 1 + PER_AXIS * axis
            miss = turn(values[axis] - bank[model, at])
            xx, xv = bank[model, at + 2], bank[model, at + 3]
            spread = xx + variances[axis]
            bank[model, 0] *= _student(miss, spread)
            # Beyond two deviations, a miss is put down more and more to the detection.
            trust = 1 / max(spread, miss * miss / 4)
            bank[model, at] += xx * trust * miss
            bank[model, at + 1] += xv * trust * miss
            bank[model, at + 2] -= xx * xx * trust
            bank[model, at + 3] -= xx * xv * trust
            bank[model, at + 4] -= xv * xv * trust
        total += bank[model, 0]
    for model in range(N_MODELS):
        bank[model, 0] /= total
    return total


@kernel
def nearer_side(bank: Reals, bearing: float, axis: float) -> float:
    """Of a bearing and its mirror image in a line that points to `axis`, the one expected."""
    expected, mirror = pooled(bank, 1)[0], 2 * axis - bearing
    return mirror if abs(turn(mirror - expected)) < abs(turn(bearing - expected)) else bearing


@kernel
def _student(miss: float, variance: float) -> float:
    fall = _FREEDOM * variance / (_FREEDOM * variance + miss * miss)
    return _PEAK * fall * fall * fall / math.sqrt(variance)
