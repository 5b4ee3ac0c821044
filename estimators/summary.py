"""Powers, noise and error bars of a set of directions, whichever method found them.

A direction's variance has three parts:

- the Cramér–Rao bound at the fitted powers;
- model error: where a source leaks into the residual more than sampling explains (poor
  calibration, reverberation), the bound grows by that ratio, as in a sandwich estimate;
- the squared distance to the likelihood's maximum, so a coarse grid shows in the error bar.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arrays import Complexes, Flags, Integers, Reals
from .compiled import kernel
from .dense import assign, energy, inverse_root, solve_positive, squared
from .grid import highest_peaks, search_grid
from .likelihood import (
    Data,
    accumulate,
    column_energy,
    fit_bin,
    ridge_for,
    sensitivities,
    whiten,
)
from .manifold import Manifold
from .music import climb
from .problem import NOISE_FLOOR, Problem
from .space import Space, band_looks, moved, steering
from .uncorrelated import direction_information, fit_uncorrelated

# Another lobe is a twin when it is this similar and within this log-likelihood of the source.
_TWIN_SIMILARITY, _TWIN_LOSS = 0.9, 5.0


class Summary(NamedTuple):
    """Of a batch of blocks, on the scaled data."""

    power: Reals
    """(blocks, bins, K)."""
    noise: Reals
    """(blocks, bins)."""
    edges: Reals
    """(blocks, K, 4, 3): the ends of the two axes of each two-deviation error ellipse."""
    evidence: Reals
    """(blocks, bins, K): the log-likelihood that rests on each source's steering vector."""


def summarise(
    problem: Problem, points: Reals, whitener: Complexes | None, uncorrelated: Flags | None
) -> Summary:
    """Describe `points` (blocks, K, 3), which are padded with NaN."""
    blocks, bins, sensors, _ = problem.factor.shape
    counts = np.isfinite(points[..., 0]).sum(axis=1)
    crowded = (counts >= sensors) | (False if uncorrelated is None else uncorrelated)
    summary = Summary(
        power=np.zeros((blocks, bins, points.shape[1])),
        noise=np.zeros((blocks, bins)),
        edges=np.full((blocks, points.shape[1], 4, 3), np.nan),
        evidence=np.zeros((blocks, bins, points.shape[1])),
    )
    _summarise_blocks(
        problem.manifold.space,
        problem.factor,
        np.empty((blocks, 0, 0, 0), complex) if whitener is None else whitener,
        problem.n_snapshots,
        problem.manifold.waves.bin_redundancy,
        points,
        np.where(crowded, 0, counts),
        summary,
    )
    for block in np.flatnonzero(crowded):
        _summarise_crowd(problem, block, points[block, : counts[block]], summary)
    return summary


def have_twins(manifold: Manifold, points: Reals, evidence: Reals) -> Flags:
    """The blocks in which a grating lobe or a mirror image fits about as well as some source."""
    grid = search_grid(manifold)
    return _have_twins(manifold.space, grid.table, grid.points, grid.neighbours, points, evidence)


def _summarise_crowd(problem: Problem, block: int, points: Reals, summary: Summary) -> None:
    manifold, count, length = problem.manifold, len(points), problem.n_snapshots
    fit = fit_uncorrelated(manifold, problem.covariance[block], length, points, move=False)
    descent, information = direction_information(manifold, fit)
    freedom = max(fit.error.size - fit.powers.size - len(descent), 1)
    misfit = max(length * np.sum(np.abs(fit.error) ** 2) / freedom, 1.0)
    inflation = np.full(count, misfit * manifold.waves.bin_redundancy)
    _draw_edges(manifold.space, points, descent, information, inflation / length, summary, block)
    summary.power[block, :, :count], summary.noise[block] = fit.powers[:, :-1], fit.powers[:, -1]
    seen = np.sum(np.abs(fit.whitener @ manifold.steering(points)) ** 2, axis=1)
    summary.evidence[block, :, :count] = length / inflation * (seen * fit.powers[:, :-1]) ** 2


@kernel
def _summarise_blocks(
    space: Space,
    factor: Complexes,
    whitener: Complexes,
    n_snapshots: float,
    redundancy: float,
    points: Reals,
    counts: Integers,
    summary: Summary,
) -> None:
    for block in range(len(factor)):
        data = whiten(factor[block], whitener[block], n_snapshots)
        found = points[block, : counts[block]].copy()
        _summarise_block(space, data, redundancy, found, summary, block)


@kernel
def _summarise_block(
    space: Space, data: Data, redundancy: float, points: Reals, summary: Summary, block: int
) -> None:
    bins, sensors, _ = data.factor.shape
    count, size, length = len(points), len(points) * space.dimension, data.n_snapshots
    # Each fitted angle takes half a complex degree of freedom from the residual.
    unfitted = max(1 - size / (2 * bins * length * (sensors - count)), 0.1)
    descent, information = np.zeros(size), np.zeros((size, size))
    leak, weight, weight_squared = np.zeros(count), np.zeros(count), np.zeros(count)
    for index in range(bins):
        fit = fit_bin(space, data, index, points)
        noise = energy(fit.residual) / ((sensors - count) * unfitted) + NOISE_FLOOR
        summary.noise[block, index] = noise
        slopes, pulls, strengths = sensitivities(space, data, index, points, fit)
        for source in range(count):
            for rank in range(count):
                power = squared(fit.mixing[source, rank]) * (fit.values[rank] - noise)
                summary.power[block, index, source] += power
                strengths[source, rank] *= fit.noise / noise
            for sensor in range(sensors):
                pulls[sensor, source] *= fit.noise / noise
            slope = column_energy(slopes, source * space.dimension)
            strength = strengths[source, source].real
            leak[source] += slope * column_energy(pulls, source)
            weight[source] += slope * strength
            weight_squared[source] += (slope * strength) ** 2
            summary.evidence[block, index, source] = sensors * strength
        accumulate(slopes, pulls, strengths, descent, information)
    spread = np.full(count, redundancy / length)
    freedom = max(sensors - count - space.dimension / (2 * bins), 0.25)
    for source in range(count):
        if weight_squared[source] > 0:
            busy_bins = weight[source] ** 2 / weight_squared[source]
            chance = math.sqrt(min(redundancy / busy_bins, 1.0) / freedom)
            excess = max(length * leak[source] / (freedom * weight[source]) - 1 - chance, 0.0)
            # Model error changes slowly with frequency, so it does not average out over the bins.
            spread[source] += excess * max(busy_bins / band_looks(space, 0, bins), 1.0) / length
        for index in range(bins):
            summary.evidence[block, index, source] /= spread[source]
    _draw_edges(space, points, descent, information, spread, summary, block)


@kernel
def _draw_edges(
    space: Space,
    points: Reals,
    descent: Reals,
    information: Reals,
    spread: Reals,
    summary: Summary,
    block: int,
) -> None:
    """Error ellipses from the information per snapshot, each widened by its source's `spread`."""
    size, ridge = space.dimension, ridge_for(information)
    root, offset = inverse_root(information, ridge), solve_positive(information, ridge, descent)
    for source in range(len(points)):
        variance = np.zeros((2, 2))
        for row in range(size):
            for column in range(size):
                first, second = source * size + row, source * size + column
                for inner in range(len(root)):
                    variance[row, column] += (
                        spread[source] * root[inner, first] * root[inner, second]
                    )
                variance[row, column] += offset[first] * offset[second]
        middle, tilt = (variance[0, 0] + variance[1, 1]) / 2, (variance[0, 0] - variance[1, 1]) / 2
        radius, angle = math.hypot(tilt, variance[0, 1]), math.atan2(variance[0, 1], tilt) / 2
        for end in range(4):
            deviation = math.sqrt(max(middle + (-radius if end % 2 else radius), 0.0))
            reach = 2 * deviation if deviation < 10 else 20.0  # also where it is NaN
            turn = (angle if deviation < math.inf else 0.0) + end * math.pi / 2
            step = np.array([reach * math.cos(turn), reach * math.sin(turn)])
            assign(summary.edges[block, source, end], moved(space, points[source:][:1], step)[0])


@kernel
def _have_twins(
    space: Space,
    table: NDArray[np.complex64],
    grid: Reals,
    neighbours: Integers,
    points: Reals,
    evidence: Reals,
) -> Flags:
    found = np.zeros(len(points), np.bool_)
    bins, _, sensors = table.shape
    beams, single = np.empty((bins, sensors, 1), np.complex128), np.empty(sensors, np.complex64)
    for block in range(len(points)):
        for source in range(points.shape[1]):
            point, total = points[block, source : source + 1], evidence[block, :, source].sum()
            if not total > 0:
                continue
            pattern = np.zeros(len(grid))
            for index in range(bins):
                atom = steering(space, space.scales[index], point)
                weight = math.sqrt(evidence[block, index, source] / total) / sensors
                for sensor in range(sensors):
                    beams[index, sensor, 0] = weight * atom[sensor, 0]
                    single[sensor] = np.conj(beams[index, sensor, 0])
                for place, response in enumerate(np.dot(table[index], single)):
                    pattern[place] += squared(response)
            for place in highest_peaks(pattern, neighbours, 4):
                if place >= 0 and pattern[place] > 0.7 and _is_far(space, grid[place], point[0]):
                    twin, similarity = climb(space, beams, grid[place : place + 1].copy())
                    if similarity > max(_TWIN_SIMILARITY, 1 - _TWIN_LOSS / total):
                        found[block] |= _is_far(space, twin[0], point[0])
    return found


@kernel
def _is_far(space: Space, first: Reals, second: Reals) -> bool:
    apart = math.hypot(first[0] - second[0], first[1] - second[1])
    return apart * max(space.sharpness, 4.0) > 1.0
