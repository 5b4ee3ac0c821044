"""MUSIC without a grid error: the directions closest to the signal subspace.

The spectrum is Σ_bins ‖Eᴴa‖², with E an orthonormal basis of each bin's signal subspace, so all
bins weigh the same. Each start is sought outside the span of the directions before it, which keeps
a close pair apart even when one cell of the grid holds both.
"""

import math

import numpy as np
from numpy.typing import NDArray

from .arrays import Complexes, Integers, Reals
from .compiled import kernel
from .dense import adjoint, assign, energy, orthonormalise, project_out, solve_positive, squared
from .grid import search_grid
from .likelihood import Data, maximise
from .manifold import Manifold
from .problem import NOISE_FLOOR
from .space import Space, moved, phase, separation, steering, tangents

# In RMS phase: peaks closer than the first are one peak; steps stay between the other two.
_SAME_PEAK, _SHORTEST_STEP, _LONGEST_STEP = 1e-3, 1e-6, 0.4
# The precision of the joint fit that separates a pair, as a number of snapshots.
_SEPARATING_SNAPSHOTS = 100.0
# With less of its power outside the known directions, a point is lost in single-precision rounding.
_LEAST_OUTSIDE = 3e-5


def music_peaks(manifold: Manifold, vectors: Complexes, counts: Integers) -> Reals:
    """Points (blocks, K, 3), NaN-padded, from eigenvectors (blocks, bins, M, M), largest first."""
    grid = search_grid(manifold)
    points = np.full((len(counts), counts.max(initial=0), 3), np.nan)
    vectors = np.ascontiguousarray(vectors)
    _peaks_of_blocks(manifold.space, grid.table, grid.points, vectors, counts, points)
    return points


@kernel
def climb(space: Space, beams: Complexes, start: Reals) -> tuple[Reals, float]:
    """The maximum of Σ_bins ‖beamsᴴ·a‖² nearest to `start` (1, 3), and its height."""
    point = start
    height, ascent, curvature = _beam_power(space, beams, point)
    longest = _LONGEST_STEP
    for _ in range(40):
        step = solve_positive(curvature, 0.0, ascent)
        is_concave = math.isfinite(step[-1])
        if not is_concave:
            step = ascent.copy()
        length = space.sharpness * math.hypot(step[0], step[-1] * (space.dimension - 1))
        if length > longest or (length > 0 and not is_concave):
            for axis in range(space.dimension):
                step[axis] *= longest / length
        trial = moved(space, point, step)
        travel = separation(space, trial[0], point[0])
        if travel < _SHORTEST_STEP:
            return trial, height
        trial_height, trial_ascent, trial_curvature = _beam_power(space, beams, trial)
        if trial_height >= height:
            point, height, ascent, curvature = trial, trial_height, trial_ascent, trial_curvature
        else:
            longest = min(length, longest) / 3
    return point, height


@kernel
def _beam_power(space: Space, beams: Complexes, point: Reals) -> tuple[float, Reals, Reals]:
    """The height at a point, half its gradient, and minus half its Hessian."""
    size, rows = space.dimension, tangents(space, point[0])
    height, ascent, curvature = 0.0, np.zeros(size), np.zeros((size, size))
    rates = np.empty((size, beams.shape[1]))
    for axis in range(size):
        for sensor in range(beams.shape[1]):
            rates[axis, sensor] = phase(space, sensor, rows[axis])
    for index in range(len(beams)):
        scale = space.scales[index]
        atom = steering(space, scale, point)
        for beam in range(beams.shape[2]):
            for first in range(size):
                for second in range(first + 1):
                    response = along_first = along_second = bend = 0j
                    for sensor in range(len(atom)):
                        term = np.conj(beams[index, sensor, beam]) * atom[sensor, 0]
                        response += term
                        along_first += term * rates[first, sensor]
                        along_second += term * rates[second, sensor]
                        bend += term * (rates[first, sensor] * rates[second, sensor])
                    product = np.conj(response) * bend - np.conj(along_first) * along_second
                    curvature[first, second] += scale * scale * product.real
                ascent[first] -= scale * (np.conj(response) * along_first).imag
            height += squared(response)
    return height, ascent, curvature


@kernel
def _peaks_of_blocks(
    space: Space,
    table: NDArray[np.complex64],
    grid: Reals,
    vectors: Complexes,
    counts: Integers,
    points: Reals,
) -> None:
    for block in range(len(counts)):
        count = counts[block]
        signal = vectors[block, :, :, :count].copy()
        data = Data(signal, np.empty((0, 0, 0)), _SEPARATING_SNAPSHOTS)
        found = points[block, :count]
        for source in range(count):
            assign(found[source], grid[_next_start(space, signal, table, found[:source].copy())])
            if _climb_apart(space, signal, found[: source + 1], source):
                continue
            # It ran into an earlier peak: fit all of them to the subspace together.
            assign(found[: source + 1], maximise(space, data, found[: source + 1].copy())[0])
            peaks, apart = found[: source + 1].copy(), True
            for other in range(source + 1):
                apart = apart and _climb_apart(space, signal, peaks[: other + 1], other)
            if apart:
                assign(found[: source + 1], peaks)


@kernel
def _climb_apart(space: Space, signal: Complexes, points: Reals, last: int) -> bool:
    """Move the last point to its peak, unless an earlier point is there already."""
    peak = climb(space, signal, points[last:].copy())[0][0]
    for other in range(last):
        if separation(space, peak, points[other]) < _SAME_PEAK:
            return False
    assign(points[last], peak)
    return True


@kernel
def _next_start(space: Space, signal: Complexes, table: NDArray[np.complex64], known: Reals) -> int:
    """The grid point that best matches the signal subspace outside the known directions."""
    sensors, rank = signal.shape[1:]
    heights = np.zeros(table.shape[1])
    rows = np.empty((rank + len(known), sensors), np.complex64)
    for index in range(len(table)):
        basis = orthonormalise(steering(space, space.scales[index], known))[0]
        residual = project_out(basis, signal[index])[1]
        assign(rows, adjoint(residual))
        assign(rows[rank:], adjoint(basis))
        responses, left = np.dot(table[index], rows.T), energy(residual) + NOISE_FLOOR * sensors
        for point in range(len(heights)):
            caught, outside = 0.0, float(sensors)
            for row in range(rank):
                caught += squared(responses[point, row])
            for row in range(rank, len(rows)):
                outside -= squared(responses[point, row])
            if outside > _LEAST_OUTSIDE * sensors:
                heights[point] += min(caught / (left * outside), 1.0)
    return int(np.argmax(heights))
