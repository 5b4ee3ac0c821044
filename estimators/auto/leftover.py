"""What a set of sources leaves unexplained, and how far that is from noise."""

from typing import NamedTuple

import numpy as np

from ..fitting.likelihood import Data, fit_bin
from ..model.directions import Space
from ..model.problem import NOISE_FLOOR
from ..numerics.array_types import Complexes, Reals
from ..numerics.compiled import kernel
from ..numerics.dense import adjoint, assign, energy, product, squared
from ..results.explained import misfit_of_bin
from .scan import Leftover, probe
from .widths import Band

# Persistence is measured as the correlation of the errors in neighbouring bins. Any source but the
# first may be an echo, which is steady although its interference with the direct path is not.
_PERSISTENCE_MARGIN, _LEAST_PERSISTENCE, _LEAST_PERSISTENCE_BESIDE_ECHOES = 1.5, 0.075, 0.5


class Misfit(NamedTuple):
    """How far a block is from its fitted model."""

    distance: Reals
    """For each bin, squared and in units of sampling error, so about χ² if the model is right."""
    freedom: Reals
    """What sampling alone would give."""
    persistence: float
    """The share of the misfit that stays the same from bin to bin."""


@kernel
def leftover_of(
    space: Space, data: Data, points: Reals, steady: Reals
) -> tuple[Leftover, Complexes]:
    """The probes for a further source, and the residuals (bins, M, rank) behind them.

    A bin speaks for a source only if that would bring its noise down to `steady`.
    """
    bins, sensors, rank = data.factor.shape
    probes = np.empty((bins, sensors, rank + sensors), np.complex128)
    residuals, least = np.empty((bins, sensors, rank), np.complex128), np.empty(bins)
    rest = sensors - len(points)
    for index in range(bins):
        fit = fit_bin(space, data, index, points)
        assign(residuals[index], fit.residual)
        assign(probes[index], probe(data, index, fit.basis, fit.residual))
        least[index] = 1 - steady[index] * max(rest - 1, 1) / (energy(fit.residual) + NOISE_FLOOR)
    return Leftover(probes, rank, rest, least), residuals


@kernel
def misfit_of(space: Space, band: Band, data: Data, points: Reals) -> Misfit:
    bins, sensors, _ = data.factor.shape
    rest = sensors - len(points)
    distance, freedom = np.zeros(bins), np.zeros(bins)
    lag = 3 if band.redundancy > 1 else 1  # the nearest bin that shares no noise
    recent = np.zeros((lag, sensors, sensors), np.complex128)
    alike = unlike = 0.0
    for index in range(bins):
        fit = fit_bin(space, data, index, points)
        distance[index], freedom[index] = misfit_of_bin(fit, data.n_snapshots)
        if bins <= lag or freedom[index] == 0:
            continue
        seen = product(fit.residual, adjoint(fit.residual))
        inside, stretch = product(fit.basis, adjoint(fit.basis)), rest / energy(fit.residual)
        before = recent[index % lag]
        for row in range(sensors):
            for column in range(sensors):
                error = seen[row, column] * stretch + inside[row, column] - (row == column)
                alike += (np.conj(before[row, column]) * error).real
                unlike += squared(error) * (index >= lag)
                before[row, column] = error
    persistence = _PERSISTENCE_MARGIN * alike / unlike if rest > 1 and unlike > 0 else 1.0
    least = _LEAST_PERSISTENCE_BESIDE_ECHOES if len(points) > 1 else _LEAST_PERSISTENCE
    return Misfit(distance, freedom, max(persistence, least))
