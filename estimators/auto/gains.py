"""Even out the sensors' gains, so that amplitude errors are not mistaken for noise."""

import math

import numpy as np

from ..fitting.likelihood import Data, fit_bin
from ..model.directions import Space
from ..model.problem import NOISE_FLOOR
from ..numerics.array_types import Complexes, Reals
from ..numerics.compiled import kernel
from ..numerics.dense import product, squared

# Gains are corrected once the sensors' powers differ from the model by this many deviations.
_CLEAR = 4.0
# Gains common to the band must exceed their scatter over it, and 0.25 dB.
_LEAST_GAIN_ERROR = 0.03


@kernel
def even_gains(
    space: Space, raw: Data, data: Data, points: Reals, each_bin: bool
) -> tuple[Complexes, bool]:
    """`raw.factor` with each sensor scaled to the power that the model fitted to `data` gives it.

    The model includes the standing waves of its own coherent sources, which are therefore kept.
    Those of sources it lacks average out over a wide band, unless `each_bin` gets its own gains.
    The flag says whether the powers differed clearly; if not, the factor is unchanged.
    """
    bins, sensors, rank = raw.factor.shape
    logs, common, deviance = np.zeros((bins, sensors)), np.zeros(sensors), 0.0
    for index in range(bins):
        fit = fit_bin(space, data, index, points)
        heard = product(fit.atoms, fit.mixing)
        floor = _noise_diagonal(data, index)
        for sensor in range(sensors):
            signal, seen, noise = 0.0, NOISE_FLOOR, fit.noise * floor[sensor]
            for source in range(len(points)):
                signal += squared(heard[sensor, source]) * max(fit.values[source] - fit.noise, 0.0)
            for column in range(rank):
                seen += squared(raw.factor[index, sensor, column])
            # The signal is the same in both powers, so only terms with noise in them fluctuate.
            deviance += (
                raw.n_snapshots * (seen - signal - noise) ** 2 / (noise * (noise + 2 * signal))
            )
            logs[index, sensor] = math.log((signal + noise) / seen) / 2
        middle = logs[index].mean()
        for sensor in range(sensors):
            logs[index, sensor] -= middle
            common[sensor] += logs[index, sensor] / bins
    if each_bin:
        clear = deviance > bins * sensors + _CLEAR * math.sqrt(4 * bins * sensors)
    else:
        scatter = 0.0
        for index in range(bins):
            for sensor in range(sensors):
                scatter += (logs[index, sensor] - common[sensor]) ** 2 / bins
        clear = np.dot(common, common) > max(scatter, sensors * _LEAST_GAIN_ERROR**2)
    factor = raw.factor.copy()
    for index in range(bins if clear else 0):
        for sensor in range(sensors):
            gain = math.exp(logs[index, sensor] if each_bin else common[sensor])
            for column in range(rank):
                factor[index, sensor, column] *= gain
    return factor, clear


@kernel
def _noise_diagonal(data: Data, index: int) -> Reals:
    """The diagonal of N = W⁻¹·W⁻ᴴ, for a lower triangular whitener W."""
    sensors = data.factor.shape[1]
    diagonal, column = np.ones(sensors), np.empty(sensors)
    for start in range(sensors if len(data.whitener) else 0):
        whitener = data.whitener[index]
        diagonal[start] -= 1.0
        for row in range(start, sensors):
            value = 1.0 if row == start else 0.0
            for inner in range(start, row):
                value -= whitener[row, inner] * column[inner]
            column[row] = value / whitener[row, row]
            diagonal[row] += column[row] ** 2
    return diagonal
