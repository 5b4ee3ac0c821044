"""From the rows of a sparse solution to sources.

A source between grid points shows as several rows with one waveform, and noise as weak rows of its
own. Rows are joined or dropped one at a time, whichever changes the fitted signal AX least.

To first order, rows Xₙ at phase distances dₙ from a centre draw the waveform ΣXₙ on the centre's
steering vector and the moment D = Σ dₙ·Xₙ on its derivative. The centre is put where D is least,
and a join costs the growth of ‖D‖², plus an estimate of the second order. Sources with different
waveforms have a large moment, so they stay apart even in adjacent cells.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..model.directions import moved
from ..model.manifold import Manifold
from ..numerics.array_types import Complexes, Reals
from ..numerics.compiled import kernel
from ..numerics.dense import energy, squared

# In RMS phase and in radians; beyond them the expansion fails.
_FARTHEST_PHASE, _FARTHEST_ANGLE = 1.3, 0.7
# Neighbours whose waveforms have this squared correlation are one source.
_ONE_WAVEFORM = 0.6
_MOST_ROWS = 96


class Metric(NamedTuple):
    to_phase: Reals
    """(any, 3): turns a difference of points into one whose length is the RMS phase."""
    period: float
    """The distance between a line's exact aliases, or 0."""
    twist: float
    """The phase by which steering vectors one period apart differ."""


def strongest_sources(
    manifold: Manifold, points: Reals, rows: Complexes, count: int, spacing: float
) -> Reals:
    """At most `count` points, strongest first, from `rows` (k, any) at `points` (k, 3).

    Rows within about `spacing` that share a waveform are joined even if that leaves fewer.
    """
    powers, metric = np.square(rows.view(float)).sum(axis=1), metric_of(manifold)
    kept = np.argsort(-powers)[: min(max(_MOST_ROWS, 8 * count), np.count_nonzero(powers))]
    points, rows = points[kept], rows[kept]
    if rows.shape[1] > 2 * len(rows) > 0:
        rows = np.transpose(np.linalg.qr(rows.T, mode="r"))
    moments = np.zeros((len(rows), 1 + len(metric.to_phase), rows.shape[1]), complex)
    moments[:, 0] = rows
    powers = _merge(metric, 1.5 * spacing, points, moments, count)
    points = points[np.argsort(-powers)[: np.count_nonzero(powers)]]
    if metric.period:
        turns = np.rint(points[:, 0] / metric.period)
        points[:, 0] -= metric.period * turns * (np.abs(points[:, 0]) > 1)
    return moved(manifold.space, points, np.zeros(len(points) * manifold.space.dimension))


@lru_cache(maxsize=8)
def metric_of(manifold: Manifold) -> Metric:
    space, lattice = manifold.space, manifold.lattice
    _, spreads, axes = np.linalg.svd(space.coordinates, full_matrices=False)
    spreads *= np.sqrt(np.mean(space.scales**2) / manifold.n_sensors)
    period = 1 / lattice.spacings[0] if lattice is not None and len(space.scales) == 1 else 0.0
    to_phase = (spreads[:, None] * axes)[spreads > 1e-9 * spreads[0]]
    return Metric(to_phase, float(period), float(period * space.coordinates[0, 0]))


@kernel
def _merge(metric: Metric, reach: float, points: Reals, moments: Complexes, count: int) -> Reals:
    """Merge in place and return each row's power, 0 for those that are gone.

    `moments` holds each row's waveform, followed by its moment along each axis.
    """
    size, joint = len(points), np.empty(moments.shape[1:], np.complex128)
    powers, costs = np.zeros(size), np.full((size, size), np.inf)
    for row in range(size):
        powers[row] = costs[row, row] = energy(moments[row, 0])
        for other in range(row):
            costs[row, other] = _join(metric, reach, points, moments, other, row, joint)[0]
    for left in range(size, 0, -1):
        least, keep, lose = math.inf, 0, 0
        for row in range(size):
            for other in range(row + 1 if powers[row] else 0):
                if costs[row, other] < least and powers[other]:
                    least, keep, lose = costs[row, other], other, row
        if least == math.inf or (left <= count and least > 0):
            break
        powers[lose] = 0.0
        if keep == lose:
            continue
        _, share, alias = _join(metric, reach, points, moments, keep, lose, joint)
        points[lose, 0] += alias
        for axis in range(3):
            points[keep, axis] += share * (points[lose, axis] - points[keep, axis])
        for order in range(len(joint)):
            for column in range(moments.shape[2]):
                moments[keep, order, column] = joint[order, column]
        powers[keep] = costs[keep, keep] = max(energy(joint[0]), 1e-300)
        for other in range(size):
            if other != keep and powers[other]:
                low, high = min(keep, other), max(keep, other)
                costs[high, low] = _join(metric, reach, points, moments, low, high, joint)[0]
    return powers


@kernel
def _join(
    metric: Metric,
    reach: float,
    points: Reals,
    moments: Complexes,
    keep: int,
    lose: int,
    joint: Complexes,
) -> tuple[float, float, float]:
    """Fill in the joint moments. Return the cost, the centre's share of the way from `keep` to
    `lose`, and the shift that takes `lose` to its closest alias."""
    x, y = points[lose, 0] - points[keep, 0], points[lose, 1] - points[keep, 1]
    turns = -np.rint(x / metric.period) if metric.period else 0.0
    x, z = x + turns * metric.period, points[lose, 2] - points[keep, 2]
    gap, squared_gap = np.empty(len(metric.to_phase)), 1e-300
    for axis, row in enumerate(metric.to_phase):
        gap[axis] = row[0] * x + row[1] * y + row[2] * z
        squared_gap += gap[axis] ** 2
    if squared_gap > _FARTHEST_PHASE**2 or math.hypot(x, y) > _FARTHEST_ANGLE:
        return math.inf, 0.0, 0.0
    turn = complex(math.cos(turns * metric.twist), -math.sin(turns * metric.twist))
    first = second = cross = cost = pull = 0.0
    for column in range(joint.shape[1]):
        kept, lost = moments[keep, 0, column], turn * moments[lose, 0, column]
        joint[0, column] = kept + lost
        first, second = first + squared(kept), second + squared(lost)
        cross += (kept * np.conj(lost)).real
        for axis in range(len(gap)):
            one, other = moments[keep, 1 + axis, column], turn * moments[lose, 1 + axis, column]
            joint[1 + axis, column] = one + other + gap[axis] * lost
            pull += gap[axis] * (joint[1 + axis, column] * np.conj(kept + lost)).real
            cost -= squared(one) + squared(other)
    share = min(max(pull / (squared_gap * (first + second + 2 * cross) + 1e-300), -2.0), 3.0)
    for axis in range(len(gap)):
        for column in range(joint.shape[1]):
            joint[1 + axis, column] -= share * gap[axis] * joint[0, column]
            cost += squared(joint[1 + axis, column])
    near, far = share * share, (1 - share) ** 2
    bend = near * near * first + 2 * near * far * cross + far * far * second
    cost = max(cost + 0.5 * squared_gap**2 * bend, 1e-300)
    is_one = cross * cross > _ONE_WAVEFORM * first * second and math.hypot(x, y) <= reach
    return (0.0 if is_one else cost), share, turns * metric.period
