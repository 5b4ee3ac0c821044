"""The shape of the noise: white, unless the residual shows uneven sensors or a diffuse field.

In each bin N = diag(d) + γ·Γ, where Γ is the coherence of a field that comes equally from all
around. Both are fitted by restricted maximum likelihood to what the sources leave over, and each
only as far as it stands out from sampling error.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import j0

from ..arrays import Complexes, Reals
from ..compiled import kernel
from ..dense import adjoint, assign, energy, inverse_root, product, project_out
from ..likelihood import Data, fit_bin, whiten
from ..manifold import Manifold
from ..problem import NOISE_FLOOR
from ..space import Space

_MOST_ROUNDS = 6
# A departure from white noise is modelled once it is this many deviations strong.
_CLEAR = 3.0
# No sensor is trusted more than this many times the typical one: a dead one looks noiseless too.
_QUIETEST = 30.0


@lru_cache(maxsize=4)
def diffuse_fields(manifold: Manifold) -> Complexes:
    """Coherences (2, bins, M, M) of noise from all around in space, and from all around a plane."""
    coordinates = manifold.space.coordinates
    phases = manifold.space.scales[:, None, None] * cdist(coordinates, coordinates)
    return np.array([np.sinc(phases / np.pi), j0(phases)], complex)


@kernel
def fit_noise(space: Space, raw: Data, points: Reals, fields: Complexes, redundancy: float) -> Data:
    """Whiten `raw` by the noise that is left once the sources at `points` are taken out."""
    bins, sensors, _ = raw.factor.shape
    dimension, length = sensors - len(points), raw.n_snapshots
    data, field = raw, -1
    if dimension < 2:
        return data
    levels, diffuse = np.ones((bins, sensors)), np.zeros(bins)
    for _ in range(_MOST_ROUNDS):
        ratios, trends = np.empty((bins, sensors)), np.zeros((len(fields), bins, 3))
        for index in range(bins):
            _measure(space, data, index, points, fields, field, ratios, trends)
        if field < 0:
            field = _clearest_field(trends, length, redundancy)
        changed = field >= 0 and _update_diffuse(trends[field], length, levels, diffuse)
        # Sensor levels are judged only once the diffuse part, which shows in them too, has settled.
        if not changed and dimension * dimension >= 2 * sensors and length * bins >= 4:
            changed = _update_levels(ratios, length, redundancy, levels)
        if not changed:
            break
        data = whiten(raw.factor, _whitener(levels, diffuse, fields[max(field, 0)]), length)
    return data


@kernel
def _measure(
    space: Space,
    data: Data,
    index: int,
    points: Reals,
    fields: Complexes,
    chosen: int,
    ratios: Reals,
    trends: Reals,
) -> None:
    """Compare one bin's residual with the present model.

    `ratios` gets each sensor's residual power over its expected value. `trends` gets, for each
    field still in question, the regression of the residual on it: slope, information and mean.
    """
    fit = fit_bin(space, data, index, points)
    sensors, count = fit.basis.shape
    weights = np.eye(sensors, dtype=np.complex128)
    if len(data.whitener):
        weights = data.whitener[index]
    outside = project_out(fit.basis, weights)[1]
    back = adjoint(outside)
    precision, weighted = product(back, outside), product(back, fit.residual)
    seen = product(weighted, adjoint(weighted))
    noise = energy(fit.residual) / (sensors - count)
    audible = noise > NOISE_FLOOR
    for sensor in range(sensors):
        expected = noise * precision[sensor, sensor].real
        ratio = seen[sensor, sensor].real / expected if audible and expected > 0 else 1.0
        ratios[index, sensor] = max(ratio, 1e-6)
    for field in range(len(fields)):
        if audible and (chosen < 0 or field == chosen):
            shaped = product(precision, fields[field, index])
            mean = square = observed = 0.0
            for row in range(sensors):
                mean += shaped[row, row].real / (sensors - count)
                for column in range(sensors):
                    square += (shaped[row, column] * shaped[column, row]).real
                    observed += seen[row, column].real * fields[field, index, row, column].real
            information = square - (sensors - count) * mean * mean
            if information > 1e-3 * square:  # else the field looks white here
                trends[field, index, 0] = (
                    observed / noise - (sensors - count) * mean
                ) / information
                trends[field, index, 1], trends[field, index, 2] = information, mean


@kernel
def _clearest_field(trends: Reals, n_snapshots: float, redundancy: float) -> int:
    """The field that the residual shows most, or -1 if none is clear."""
    best, strongest, bins = -1, 0.0, trends.shape[1]
    for field in range(len(trends)):
        total = strength = 0.0
        for index in range(bins):
            score = trends[field, index, 0] * math.sqrt(n_snapshots * trends[field, index, 1])
            total += score
            strength += max(score, 0.0) ** 2
        shared = min(redundancy, bins)
        everywhere = total > _CLEAR * math.sqrt(bins * shared)
        somewhere = strength > bins / 2 + _CLEAR**2 + _CLEAR * math.sqrt(1.25 * bins * shared)
        if (everywhere or somewhere) and strength > strongest:
            best, strongest = field, strength
    return best


@kernel
def _update_diffuse(trend: Reals, n_snapshots: float, levels: Reals, diffuse: Reals) -> bool:
    """One scoring step, N ← keep·N + slope·Γ, unless it would change nothing that matters."""
    slopes, change = np.zeros(len(trend)), 0.0
    for index in range(len(trend)):
        slope, information, mean = trend[index, 0], trend[index, 1], trend[index, 2]
        if information > 0:
            # Neither part may turn negative.
            slopes[index] = min(
                max(slope, -diffuse[index] / (1 - diffuse[index] * mean)), 0.97 / mean
            )
            change += n_snapshots * information * slopes[index] ** 2
    if change < 0.3 * len(trend):
        return False
    for index in range(len(trend)):
        keep = 1 - slopes[index] * trend[index, 2]
        diffuse[index] = max(keep * diffuse[index] + slopes[index], 0.0)
        for sensor in range(levels.shape[1]):
            levels[index, sensor] *= keep
    return True


@kernel
def _update_levels(ratios: Reals, n_snapshots: float, redundancy: float, levels: Reals) -> bool:
    """Scale the sensor levels by their ratios: the part common to all bins, then each bin's own."""
    bins, sensors = ratios.shape
    looks = max(bins / redundancy, 1.0)
    common = np.zeros(sensors)
    for index in range(bins):
        for sensor in range(sensors):
            common[sensor] += ratios[index, sensor] / bins
    shared = own = 0.0
    for sensor in range(sensors):
        shared += _deviance(common[sensor], n_snapshots * looks)
        for index in range(bins):
            own += _deviance(ratios[index, sensor] / common[sensor], n_snapshots) * looks / bins
    trust_shared, trust_own = _trust(shared, sensors - 1.0), _trust(own, looks * sensors)
    if trust_shared == 0 and trust_own == 0:
        return False
    for index in range(bins):
        typical = 0.0
        for sensor in range(sensors):
            deviation = ratios[index, sensor] / common[sensor]
            levels[index, sensor] *= common[sensor] ** trust_shared * deviation**trust_own
            typical += math.sqrt(levels[index, sensor]) / sensors
        for sensor in range(sensors):
            levels[index, sensor] = max(levels[index, sensor], typical * typical / _QUIETEST)
    return True


@kernel
def _deviance(ratio: float, n_snapshots: float) -> float:
    """Of a power estimate from its expected value; 1 on average."""
    return 2 * n_snapshots * (ratio - 1 - math.log(ratio)) / (1 + 1 / (6 * n_snapshots))


@kernel
def _trust(deviance: float, freedom: float) -> float:
    """The James–Stein weight of a clear effect, and 0 for any other."""
    return 1 - freedom / deviance if deviance > freedom + _CLEAR * math.sqrt(2 * freedom) else 0.0


@kernel
def _whitener(levels: Reals, diffuse: Reals, field: Complexes) -> Complexes:
    """For N scaled to a mean diagonal of 1, which is done to `levels` and `diffuse` too."""
    bins, sensors = levels.shape
    whitener, model = (
        np.empty((bins, sensors, sensors), np.complex128),
        np.empty((sensors, sensors)),
    )
    for index in range(bins):
        total = diffuse[index] + levels[index].mean()
        diffuse[index] /= total
        for row in range(sensors):
            levels[index, row] = max(levels[index, row] / total, 1e-9)
            for column in range(sensors):
                model[row, column] = diffuse[index] * field[index, row, column].real
            model[row, row] += levels[index, row]
        assign(whitener[index], inverse_root(model, 0.0))
    return whitener
