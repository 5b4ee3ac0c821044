"""A real source is not quite a point, and a bin is not quite one frequency.

Both leave a little of a source along the derivatives of its steering vector. That is treated as
noise, up to what the widths allow. Otherwise every loud source would be a close pair, and would
pull its faint neighbours aside.
"""

import math
from typing import NamedTuple

import numpy as np

from ..fitting.likelihood import Data, Fit, fit_bin, whitened
from ..model.directions import LINE, Space, tangents
from ..model.steering import fill_slope
from ..numerics.array_types import Complexes, Reals
from ..numerics.compiled import kernel
from ..numerics.dense import adjoint, assign, energy, left_singular, product, project_out, squared

# A tone between two bins is smeared more than the average over a flat spectrum.
SMEAR_MARGIN = 2.0
# Widths are modelled once they could move a test by this many deviations.
_NOTICEABLE = 1.0


class Band(NamedTuple):
    """How a block's bins were made."""

    n_snapshots: float
    redundancy: float
    smear: float
    """A bin's RMS width over the highest frequency."""
    extent: float
    """How far a source may move or spread in a block, as RMS phase."""


@kernel
def fit_wide_sources(
    space: Space, band: Band, data: Data, index: int, points: Reals
) -> tuple[Fit, Complexes, float]:
    """One bin's fit with the widths taken out of its residual, and what they add to the noise.

    They add U·Uᴴ times the noise, where U is given by its adjoint. The last value is their score.
    """
    fit = fit_bin(space, data, index, points)
    angles = space.dimension - space.is_loose
    are_parallel = space.shape == LINE and not space.is_loose
    each = 0 if band.smear <= 0 else 1 if are_parallel else 1 + angles
    rows, score = np.zeros((each * len(points), len(fit.atoms)), np.complex128), 0.0
    smear, extent = SMEAR_MARGIN * band.smear / space.scales[index], band.extent / space.sharpness
    for source in range(len(points)):
        point, axes = points[source], tangents(space, points[source])
        for axis in range(each):
            tangent, width = axes[max(axis - 1, 0)], extent
            if are_parallel:  # both widths lie along the line
                width = math.hypot(smear * point[0], extent)
            elif axis == 0:
                tangent, width = point, smear
            slope = np.empty((len(fit.atoms), 1), np.complex128)
            fill_slope(space, index, point, tangent, fit.atoms[:, source], slope[:, 0])
            slope = whitened(data, index, slope)
            score += _discount(fit, source, slope, width, rows[source * each + axis])
    return fit, rows, score


@kernel
def shaded(space: Space, band: Band, data: Data, points: Reals) -> Data:
    """`data`, which has no shades, whitened further by its sources' widths if those show."""
    bins, sensors, _ = data.factor.shape
    if band.smear <= 0 or len(points) == 0:
        return data
    found, score = [], 0.0
    for index in range(bins):
        _, rows, here = fit_wide_sources(space, band, data, index, points)
        found.append(rows)
        score += here
    if score * math.sqrt(band.n_snapshots) < _NOTICEABLE * math.sqrt(bins):
        return data
    shades, factor = np.empty((bins, sensors, len(found[0])), np.complex128), data.factor.copy()
    for index in range(bins):
        values, turns = left_singular(found[index])
        for column in range(len(values)):
            root = math.sqrt(1 + values[column])
            for row in range(len(values)):
                turns[row, column] *= 1 / math.sqrt(root * (1 + root))
        assign(shades[index], product(adjoint(found[index]), turns))
        assign(factor[index], project_out(shades[index], data.factor[index])[1])
    return Data(factor, data.whitener, shades, data.n_snapshots)


@kernel
def _discount(fit: Fit, source: int, slope: Complexes, width: float, row: Complexes) -> float:
    """Shrink the residual towards the noise along one slope. Returns the excess over the noise."""
    sensors, count = fit.atoms.shape
    power = 0.0
    for rank in range(count):
        power += squared(fit.mixing[source, rank]) * max(fit.values[rank] - fit.noise, 0.0)
    # Two atoms that share one source can each have far more power than both together.
    power = min(power, 1.0)
    outside = project_out(fit.basis, slope)[1]
    size = energy(outside)
    if not size * width > 1e-20 or sensors - count < 2:
        return 0.0
    along = product(adjoint(outside), fit.residual)
    seen = energy(along) / size
    noise = (energy(fit.residual) - seen) / (sensors - count - 1)
    excess = min(seen - noise, power * width * width * size)
    if not (excess > 0 and noise > 0):
        return 0.0
    cut, stretch = (1 - math.sqrt(1 - excess / seen)) / size, math.sqrt(excess / (size * noise))
    for sensor in range(sensors):
        row[sensor] = np.conj(slope[sensor, 0]) * stretch
        for column in range(along.shape[1]):
            fit.residual[sensor, column] -= cut * outside[sensor, 0] * along[0, column]
    return excess / noise
