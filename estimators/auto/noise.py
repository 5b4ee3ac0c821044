"""The shape of the noise: white, unless the residual shows uneven sensors or a diffuse field.

In each bin N = diag(d) + γ·Γ, where Γ is the coherence of a field that comes equally from all
around. Both are fitted by restricted maximum likelihood to what the sources leave over, and each
only as far as it stands out from sampling error.
"""

import math

import numpy as np

from ..fitting.likelihood import Data, Fit, whiten
from ..model.directions import Space
from ..model.problem import NOISE_FLOOR
from ..numerics.array_types import Reals
from ..numerics.compiled import kernel
from ..numerics.dense import adjoint, assign, energy, inverse_root, product, real_product
from .widths import Band, fit_wide_sources

# During the search, the noise is fitted only as far as that explains this share of the misfit.
WORTHWHILE = 0.1
_MOST_ROUNDS = 6
# A departure from white noise is modelled once it is this many deviations strong.
_CLEAR = 3.0
# Shares of the misfit that a residual of rank one would have.
_LONE_WAVE, _FEW_WAVES = 0.6, 0.3
# No sensor is trusted more than this many times the typical one: a dead one looks noiseless too.
_QUIETEST = 30.0


@kernel
def fit_noise(
    space: Space, band: Band, raw: Data, points: Reals, fields: Reals, worthwhile: float
) -> Data:
    """Whiten `raw` by the noise that is left once the sources at `points` are taken out.

    A change is made only if it explains the share `worthwhile` of the misfit.
    """
    bins, sensors, _ = raw.factor.shape
    dimension, length, redundancy = sensors - len(points), raw.n_snapshots, band.redundancy
    data, field = raw, -1
    if dimension < 2:
        return data
    levels, diffuse = np.ones((bins, sensors)), np.zeros(bins)
    plain_misfit = 0.0
    for _ in range(_MOST_ROUNDS):
        ratios, trends = np.ones((bins, sensors)), np.zeros((len(fields), bins, 3))
        misfit = 0.0
        for index in range(bins):
            fit = fit_wide_sources(space, band, data, index, points)[0]
            misfit += _measure(data, index, fit, fields, field, ratios, trends)
        if not len(data.whitener):
            plain_misfit = misfit
        # A few waves, or coherent ones with their standing pattern, fit no shape of noise.
        # Whitening for them would only distort the search.
        lone_share = misfit / (bins * length * dimension * (dimension - 1))
        futile = len(data.whitener) > 0 and misfit > (1 - worthwhile) * plain_misfit
        few_waves = lone_share > _FEW_WAVES or not diffuse.any()
        if worthwhile > 0 and (
            (len(data.whitener) and lone_share > _LONE_WAVE) or (futile and few_waves)
        ):
            return raw
        if field < 0:
            field = _clearest_field(trends, length, redundancy)
        least = max(0.3 * bins, worthwhile * misfit)
        changed = field >= 0 and _update_diffuse(trends[field], length, least, levels, diffuse)
        # Sensor levels are judged only once the diffuse part, which shows in them too, has settled.
        if not changed and dimension * dimension >= 2 * sensors and length * bins >= 4:
            changed = _update_levels(ratios, length, redundancy, least, levels)
        if not changed:
            break
        data = whiten(raw.factor, _whitener(levels, diffuse, fields[max(field, 0)]), length)
    return data


@kernel
def _measure(
    data: Data,
    index: int,
    fit: Fit,
    fields: Reals,
    chosen: int,
    ratios: Reals,
    trends: Reals,
) -> float:
    """Compare one bin's residual with the present model, and return its χ² beyond sampling.

    `ratios` gets each sensor's residual power over its expected value. `trends` gets, for each
    field still in question, the regression of the residual on it: slope, information and mean.
    """
    sensors, count = fit.basis.shape
    rest = sensors - count
    noise = energy(fit.residual) / rest
    if not noise > NOISE_FLOOR:
        return 0.0
    seen, real_seen = product(fit.residual, adjoint(fit.residual)), np.empty((sensors, sensors))
    for row in range(sensors):
        for column in range(sensors):
            real_seen[row, column] = seen[row, column].real / noise
    whitener = data.whitener[index] if len(data.whitener) else np.eye(sensors)
    weighted, inside = np.dot(real_seen, whitener), real_product(whitener.T, fit.basis)
    for sensor in range(sensors):
        power, expected = 0.0, -energy(inside[sensor : sensor + 1])
        for row in range(sensor, sensors):
            power += whitener[row, sensor] * weighted[row, sensor]
            expected += whitener[row, sensor] ** 2
        if expected > 0:
            ratios[index, sensor] = max(power / expected, 1e-6)
    for field in range(len(fields)):
        if chosen >= 0 and field != chosen:
            continue
        shape = fields[field, index]
        if len(data.whitener):
            shape = np.dot(np.dot(whitener, shape), whitener.T)
        # The trace and square of the field outside the sources' span, without forming it.
        along = real_product(shape, fit.basis)
        within = product(adjoint(fit.basis), along)
        trace, square, observed = 0.0, energy(within) - 2 * energy(along), 0.0
        for row in range(sensors):
            trace += shape[row, row] - (within[row, row].real if row < count else 0.0)
            for column in range(sensors):
                square += shape[row, column] ** 2
                observed += real_seen[row, column] * shape[row, column]
        information = square - trace * trace / rest
        if information > 1e-3 * square + 1e-12:  # else the field looks white here
            trends[field, index, 0] = (observed - trace) / information
            trends[field, index, 1], trends[field, index, 2] = information, trace / rest
    return data.n_snapshots * (energy(seen) / noise**2 - rest) - rest * rest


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
def _update_diffuse(
    trend: Reals, n_snapshots: float, least: float, levels: Reals, diffuse: Reals
) -> bool:
    """One scoring step, N ← keep·N + slope·Γ, unless its χ² is below `least`."""
    slopes, change = np.zeros(len(trend)), 0.0
    for index in range(len(trend)):
        slope, information, mean = trend[index, 0], trend[index, 1], trend[index, 2]
        if information > 0:
            # Neither part may turn negative.
            slopes[index] = min(
                max(slope, -diffuse[index] / max(1 - diffuse[index] * mean, 1e-9)), 0.97 / mean
            )
            change += n_snapshots * information * slopes[index] ** 2
    if change < least:
        return False
    for index in range(len(trend)):
        keep = 1 - slopes[index] * trend[index, 2]
        diffuse[index] = max(keep * diffuse[index] + slopes[index], 0.0)
        for sensor in range(levels.shape[1]):
            levels[index, sensor] *= keep
    return True


@kernel
def _update_levels(
    ratios: Reals, n_snapshots: float, redundancy: float, least: float, levels: Reals
) -> bool:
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
    if (trust_shared * shared + trust_own * own) * bins / looks < least:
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
def _whitener(levels: Reals, diffuse: Reals, field: Reals) -> Reals:
    """For N scaled to a mean diagonal of 1, which is done to `levels` and `diffuse` too."""
    bins, sensors = levels.shape
    whitener, model = (
        np.empty((bins, sensors, sensors)),
        np.empty((sensors, sensors)),
    )
    for index in range(bins):
        total = diffuse[index] + levels[index].mean()
        diffuse[index] /= total
        for row in range(sensors):
            levels[index, row] = max(levels[index, row] / total, 1e-9)
            for column in range(sensors):
                model[row, column] = diffuse[index] * field[index, row, column]
            model[row, row] += levels[index, row]
        assign(whitener[index], inverse_root(model, 0.0))
    return whitener
