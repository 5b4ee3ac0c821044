"""Look for one more source in what the known ones leave over."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..fitting.likelihood import Data
from ..model.problem import NOISE_FLOOR
from ..numerics.array_types import Complexes, Reals
from ..numerics.compiled import kernel
from ..numerics.dense import adjoint, assign, energy, product, project_out, real_product, squared

# A direction this close to the span of the known sources is lost in single-precision rounding.
_LEAST_NEW_SHARE = 1e-7


class Leftover(NamedTuple):
    """The part of a block outside the span of some sources."""

    probes: Complexes
    """(bins, M, rank + M). A steering vector times a probe gives its correlation with the
    residual (scaled to unit power), then its own whitened part outside the span."""
    rank: int
    dimension: int
    """M less the number of sources."""
    least_share: Reals
    """(bins,): a direction that holds less of the residual counts for nothing."""


@kernel
def probe(data: Data, index: int, basis: Complexes, residual: Complexes) -> Complexes:
    """One bin of `Leftover.probes`."""
    sensors, rank = residual.shape
    inside = product(basis, adjoint(basis))
    stretch = 1 / math.sqrt(energy(residual) + NOISE_FLOOR * sensors)
    columns = np.empty((sensors, rank + sensors), np.complex128)
    for row in range(sensors):
        for column in range(rank):
            columns[row, column] = residual[row, column] * stretch
        for column in range(sensors):
            columns[row, rank + column] = (row == column) - inside[row, column]
    if len(data.shades):
        columns = project_out(data.shades[index], columns)[1]
    for row in range(sensors):
        for column in range(rank + sensors):
            columns[row, column] = np.conj(columns[row, column])
    return real_product(data.whitener[index].T, columns) if len(data.whitener) else columns


@kernel
def shares(responses: np.ndarray, rank: int, least_length: float, least_share: float) -> Reals:
    """For each row of steering vectors · probe, the share of the residual's power along it."""
    result = np.zeros(len(responses))
    for row in range(len(responses)):
        caught = length = 0.0
        for column in range(rank):
            caught += squared(responses[row, column])
        for column in range(rank, responses.shape[1]):
            length += squared(responses[row, column])
        if length > least_length and caught > least_share * length:
            result[row] = min(caught / length, 1 - NOISE_FLOOR)
    return result


@kernel
def gain(share: float, dimension: int) -> float:
    """The log-likelihood per snapshot of one of `dimension` directions holding `share`."""
    others = dimension - 1
    return -math.log(dimension * share) - others * math.log(dimension * (1 - share) / others)


@kernel
def scan(leftover: Leftover, table: NDArray[np.complex64]) -> Reals:
    """How much a source at each point of a grid would raise the likelihood."""
    gains = np.zeros(table.shape[1])
    single = np.empty(leftover.probes.shape[1:], np.complex64)
    for index in range(len(table)):
        assign(single, leftover.probes[index])
        least_length = _LEAST_NEW_SHARE * energy(leftover.probes[index])
        found = shares(
            np.dot(table[index], single), leftover.rank, least_length, leftover.least_share[index]
        )
        for point in range(len(gains)):
            if found[point] * leftover.dimension > 1:
                gains[point] += gain(found[point], leftover.dimension)
            else:
                gains[point] += 1e-9 * found[point]  # ranks the points where none gains
    return gains
