"""What a set of sources leaves unexplained, and how far that is from noise."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Complexes, Reals
from ..compiled import kernel
from ..dense import adjoint, assign, energy, product, project_out, squared
from ..likelihood import Data, Fit, column_energy, fit_bin, whitened
from ..problem import NOISE_FLOOR
from ..scan import Leftover, probe
from ..space import LINE, Space, phase, tangents

# A tone between two bins is smeared more than the average over a flat spectrum.
SMEAR_MARGIN = 2.0
# Persistence is measured as the correlation of the errors in neighbouring bins. Any source but the
# first may be an echo, which is steady although its interference with the direct path is not.
_PERSISTENCE_MARGIN, _LEAST_PERSISTENCE, _LEAST_PERSISTENCE_BESIDE_ECHOES = 1.5, 0.075, 0.5


class Band(NamedTuple):
    """How a block's bins were made."""

    n_snapshots: float
    redundancy: float
    smear: float
    """A bin's RMS width over the highest frequency."""
    extent: float
    """How far a source may move or spread in a block, as RMS phase."""


class Misfit(NamedTuple):
    """How far a block is from its fitted model."""

    distance: Reals
    """For each bin, squared and in units of sampling error, so about χ² if the model is right."""
    freedom: Reals
    """What sampling alone would give."""
    persistence: float
    """The share of the misfit that stays the same from bin to bin."""


@kernel
def fit_wide_sources(space: Space, band: Band, data: Data, index: int, points: Reals) -> Fit:
    """One bin's fit, with what the sources' own width could explain taken out of the residual.

    A real source is not quite a point, and a bin is not quite one frequency. Without this
    allowance, every loud source would be reported as a close pair.
    """
    fit = fit_bin(space, data, index, points)
    smear, extent = SMEAR_MARGIN * band.smear, band.extent * space.scales[index] / space.sharpness
    for source in range(len(points) if smear > 0 else 0):
        point, rows = points[source], tangents(space, points[source])
        if space.shape == LINE:  # both widths lie along the line
            _discount(
                space, data, index, fit, source, rows[0], math.hypot(smear * point[0], extent)
            )
            continue
        _discount(space, data, index, fit, source, point, smear)
        for axis in range(space.dimension):
            _discount(space, data, index, fit, source, rows[axis], extent)
    return fit


@kernel
def leftover_of(space: Space, band: Band, data: Data, points: Reals) -> tuple[Leftover, Complexes]:
    """The probes for a further source, and the residuals (bins, M, rank) behind them."""
    bins, sensors, rank = data.factor.shape
    probes = np.empty((bins, sensors, rank + sensors), np.complex128)
    residuals = np.empty((bins, sensors, rank), np.complex128)
    for index in range(bins):
        fit = fit_wide_sources(space, band, data, index, points)
        assign(residuals[index], fit.residual)
        assign(probes[index], probe(data, index, fit.basis, fit.residual))
    return Leftover(probes, rank, sensors - len(points)), residuals


@kernel
def misfit_of(space: Space, band: Band, data: Data, points: Reals) -> Misfit:
    bins, sensors, _ = data.factor.shape
    rest, length = sensors - len(points), data.n_snapshots
    distance, freedom = np.zeros(bins), np.zeros(bins)
    lag = 3 if band.redundancy > 1 else 1  # the nearest bin that shares no noise
    recent = np.zeros((lag, sensors, sensors), np.complex128)
    alike = unlike = 0.0
    for index in range(bins):
        fit = fit_wide_sources(space, band, data, index, points)
        noise = energy(fit.residual) / rest
        if not noise > NOISE_FLOOR:
            continue
        freedom[index] = length * rest * (rest * rest - 1) / (length * rest + 1)
        cross = product(fit.residual, adjoint(fit.signals))
        for rank in range(len(points)):
            size = max(fit.values[rank], noise)
            distance[index] += 2 * length * column_energy(cross, rank) / (size * noise)
            freedom[index] += 2 * rest * fit.values[rank] / size
        seen, inside = (
            product(fit.residual, adjoint(fit.residual)),
            product(fit.basis, adjoint(fit.basis)),
        )
        before, square = recent[index % lag], 0.0
        for row in range(sensors):
            for column in range(sensors):
                error = seen[row, column] * (1 / noise) + inside[row, column] - (row == column)
                alike += (np.conj(before[row, column]) * error).real
                before[row, column] = error
                square += squared(error)
        distance[index] += length * square
        unlike += square if index >= lag else 0.0
    persistence = _PERSISTENCE_MARGIN * alike / unlike if rest > 1 and unlike > 0 else 1.0
    least = _LEAST_PERSISTENCE_BESIDE_ECHOES if len(points) > 1 else _LEAST_PERSISTENCE
    return Misfit(distance, freedom, max(persistence, least))


@kernel
def _discount(
    space: Space, data: Data, index: int, fit: Fit, source: int, direction: Reals, width: float
) -> None:
    """Shrink the residual towards the noise level along one derivative of a source."""
    sensors, count = fit.atoms.shape
    power = 0.0
    for rank in range(count):
        power += squared(fit.mixing[source, rank]) * max(fit.values[rank] - fit.noise, 0.0)
    # Two atoms that share one source can each have far more power than both together.
    power = min(power, 1.0)
    slope = np.empty((sensors, 1), np.complex128)
    for sensor in range(sensors):
        slope[sensor, 0] = phase(space, sensor, direction) * fit.atoms[sensor, source]
    slope = project_out(fit.basis, whitened(data, index, slope))[1]
    size = energy(slope)
    if not size * width > 0 or sensors - count < 2:
        return
    along = product(adjoint(slope), fit.residual)
    seen, others = energy(along) / size, sensors - count - 1
    noise = (energy(fit.residual) - seen) / others
    if seen > noise:
        cut = (1 - math.sqrt(max(seen - power * width * width * size, noise) / seen)) / size
        for sensor in range(sensors):
            for column in range(along.shape[1]):
                fit.residual[sensor, column] -= cut * slope[sensor, 0] * along[0, column]
