"""Steps for the sensors' own noise levels and gains, as far as they stand out from the misfit."""

import math

import numpy as np

from ..numerics.array_types import Complexes, Reals
from ..numerics.compiled import kernel
from ..numerics.dense import energy, product, squared
from .constants import CLEAR, QUIETEST
from .model import Block, Freedom, Model


@kernel
def sensor_steps(
    block: Block,
    freedom: Freedom,
    model: Model,
    whitener: Complexes,
    error: Complexes,
    columns: Complexes,
    atoms: Complexes,
    with_gains: bool,
) -> tuple[Reals, Reals, float]:
    """Factors for the levels and for the gains, and what they would take off the distance."""
    bins, sensors, _ = whitener.shape
    ratios, weights = np.ones((bins, sensors)), np.zeros((bins, sensors))
    looks, distance, diagonal = max(bins / block.redundancy, 1.0), 0.0, 0.0
    for index in range(bins):
        white, images = whitener[index], product(error[index], whitener[index])
        distance += energy(error[index])
        lengths, excess = _overlaps(white, white), _overlaps(white, images)
        for sensor in range(sensors):
            ratios[index, sensor] = max(1 + excess[sensor] / lengths[sensor], 1e-6)
            weights[index, sensor] = (
                model.powers[index, 0] * model.levels[index, sensor] * lengths[sensor]
            )
            diagonal += (excess[sensor] / lengths[sensor]) ** 2
    # The variance of an entry of E, but for what uneven levels add to it.
    scatter = max((distance - diagonal) / (bins * sensors * (sensors - 1)), 1 / block.n_snapshots)
    levels, common, shared, own = np.ones((bins, sensors)), np.ones(sensors), 0.0, 0.0
    for sensor in range(sensors):
        total = weight = 1e-9
        for index in range(bins):
            total += weights[index, sensor] ** 2 * ratios[index, sensor]
            weight += weights[index, sensor] ** 2
        common[sensor] = total / weight
        shared += _deviance(common[sensor], scatter * bins / (looks * weight))
        for index in range(bins):
            own += _deviance(ratios[index, sensor] / common[sensor], scatter) * looks / bins
    trust_shared, trust_own = _trust(shared, sensors), _trust(own, looks * sensors)
    for index in range(bins if trust_shared + trust_own else 0):
        typical = 0.0
        for sensor in range(sensors):
            apart = ratios[index, sensor] / common[sensor]
            levels[index, sensor] = common[sensor] ** trust_shared * apart**trust_own
            typical += math.sqrt(levels[index, sensor] * model.levels[index, sensor]) / sensors
        for sensor in range(sensors):
            least = typical * typical / (QUIETEST * model.levels[index, sensor])
            levels[index, sensor] = max(levels[index, sensor], least)
        levels[index] /= math.exp(np.log(levels[index]).mean())
    change = (trust_shared * shared + trust_own * own) * scatter * bins / looks
    gains = np.ones(sensors)
    if with_gains and len(model.points):
        pulls, information = sensor_pulls(freedom, model, whitener, error, columns, atoms)
        pull, size = pulls.real.sum(axis=0), information.sum(axis=0) + 1e-30
        pull -= size * pull.sum() / size.sum()  # a gain common to all is the waves' power
        gain = (pull * pull / size).sum()
        trust = _trust(gain / (scatter * bins / looks), sensors)
        for sensor in range(sensors):
            gains[sensor] = math.exp(min(max(trust * pull[sensor] / size[sensor], -0.5), 0.5))
        change += trust * gain
    return levels, gains, change


@kernel
def sensor_pulls(
    freedom: Freedom,
    model: Model,
    whitener: Complexes,
    error: Complexes,
    columns: Complexes,
    atoms: Complexes,
) -> tuple[Complexes, Reals]:
    """(K, M): each wave's score for each sensor's log gain and phase, and its information."""
    bins, count, sensors = atoms.shape
    pulls, information = np.zeros((count, sensors), np.complex128), np.zeros((count, sensors))
    for index in range(bins if count else 0):
        white, rows = whitener[index], np.conj(atoms[index])
        images, lengths = product(product(rows, error[index]), white), _overlaps(white, white)
        for wave in range(count):
            power = model.powers[index, 1 + len(freedom.fields) + wave]
            strength = power * power * energy(rows[wave : wave + 1])
            for sensor in range(sensors):
                atom = columns[index, wave, sensor]
                pulls[wave, sensor] += 2 * power * atom * images[wave, sensor]
                information[wave, sensor] += 2 * strength * lengths[sensor] * squared(atom)
    return pulls, information


@kernel
def _overlaps(lower: Complexes, other: Complexes) -> Reals:
    """The real part of the diagonal of lowerᴴ·other."""
    sums = np.zeros(len(lower))
    for row in range(len(lower)):
        for column in range(row + 1):
            left, right = lower[row, column], other[row, column]
            sums[column] += left.real * right.real + left.imag * right.imag
    return sums


@kernel
def _deviance(ratio: float, variance: float) -> float:
    """Of a power from its expected value; 1 on average."""
    return 2 * (ratio - 1 - math.log(ratio)) / (variance * (1 + min(variance, 1.0) / 6))


@kernel
def _trust(deviance: float, freedom: float) -> float:
    """The James–Stein weight of a clear effect, and 0 for any other."""
    is_clear = deviance > freedom + CLEAR * (math.sqrt(2 * freedom) + 1)
    return 1 - freedom / deviance if is_clear else 0.0
