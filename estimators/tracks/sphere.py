"""Directions with an elevation, followed on the sphere, so that the zenith is like anywhere else.

A filter works in the plane that touches the sphere at its latest detection, with one axis across
and one upwards, both in degrees of arc and counted on from that detection's bearing and elevation.
The plane is rolled along the great circle to the next detection: parallel transport, as in the
unrolling of Jupp and Kent (1987). A constant rate is then a great circle, as straight flight is.
"""

import math

import numpy as np

from ..numerics.array_types import Reals
from ..numerics.compiled import kernel
from .motion import N_MODELS, PER_AXIS

_DEGREE = math.pi / 180
_UNIFORM = 360 / math.sqrt(12)  # the deviation of a bearing of which nothing is known


@kernel
def arc_between(
    bearing: float, elevation: float, to_bearing: float, to_elevation: float
) -> tuple[float, float, float]:
    """How far across and up the second direction lies, and the radians that the axes turn by."""
    half = _DEGREE * (to_bearing - bearing) / 2
    sin_half, cos_half = math.sin(half), math.cos(half)
    sin_from, cos_from = math.sin(_DEGREE * elevation), math.cos(_DEGREE * elevation)
    sin_to, cos_to = math.sin(_DEGREE * to_elevation), math.cos(_DEGREE * to_elevation)
    level = cos_to * (1 - 2 * sin_half**2)
    across, up = 2 * cos_to * sin_half * cos_half, cos_from * sin_to - sin_from * level
    chord = math.sqrt(across**2 + up**2) + 1e-300
    scale = math.atan2(chord, sin_from * sin_to + cos_from * level) / _DEGREE / chord
    ahead = 1 + sin_from * sin_to + cos_from * cos_to
    twist = 2 * math.atan2(sin_half * (sin_from + sin_to), cos_half * ahead)
    return scale * across, scale * up, twist


@kernel
def transport(bank: Reals, origin: Reals, target: Reals) -> None:
    """Move a bank from one detection's plane to another's. Its axes are kept independent."""
    across, up, twist = arc_between(origin[0], origin[1], target[0], target[1])
    cos, sin = math.cos(twist), math.sin(twist)
    for model in range(N_MODELS):
        bank[model, 1] -= origin[0] + across
        bank[model, 1 + PER_AXIS] -= origin[1] + up
        for at in range(1, 1 + PER_AXIS):
            x, y = bank[model, at], bank[model, at + PER_AXIS]
            if at < 3:
                bank[model, at], bank[model, at + PER_AXIS] = cos * x + sin * y, cos * y - sin * x
            else:
                shared = sin * sin * (y - x)
                bank[model, at], bank[model, at + PER_AXIS] = x + shared, y - shared
        bank[model, 1] += target[0]
        bank[model, 1 + PER_AXIS] += target[1]


@kernel
def wrap(path: Reals, values: Reals) -> None:
    """Turn a smoothed path, in the plane of each block's latest detection, into angles."""
    latest = 0
    for row in range(len(path)):
        latest = latest if math.isnan(values[row, 0]) else row
        _wrap_block(path[row], values[latest])


@kernel
def _wrap_block(state: Reals, origin: Reals) -> None:
    across, up = _DEGREE * (state[0, 0] - origin[0]), _DEGREE * (state[1, 0] - origin[1])
    arc = math.sqrt(across**2 + up**2) + 1e-300
    across, up = across * math.sin(arc) / arc, up * math.sin(arc) / arc
    sin_from, cos_from = math.sin(_DEGREE * origin[1]), math.cos(_DEGREE * origin[1])
    ahead = math.cos(arc) * cos_from - up * sin_from
    level = math.sqrt(across**2 + ahead**2) + 1e-12
    state[0, 0] = origin[0] + math.atan2(across, ahead) / _DEGREE
    state[1, 0] = math.atan2(math.cos(arc) * sin_from + up * cos_from, level) / _DEGREE
    twist = arc_between(origin[0], origin[1], state[0, 0], state[1, 0])[2]
    cos, sin = math.cos(twist), math.sin(twist)
    x, y = state[0, 2], state[1, 2]
    state[0, 2], state[1, 2] = (cos * x + sin * y) / level, cos * y - sin * x
    x, y = state[0, 1] ** 2, state[1, 1] ** 2
    state[0, 1] = min(math.sqrt(x + sin * sin * (y - x)) / level, _UNIFORM)
    state[1, 1] = math.sqrt(y - sin * sin * (y - x))


def deviation_across(bearing_std: Reals, elevation: Reals, elevation_std: Reals) -> Reals:
    """In degrees of arc. A bearing's own says nothing once the error ellipse holds the zenith."""
    across = bearing_std * np.cos(np.radians(elevation))
    is_round = 2 * elevation_std > 90 - abs(elevation)
    return np.where(is_round, np.fmax(across, elevation_std), across)
