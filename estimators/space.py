"""The set of directions that is searched, in the form that compiled code takes.

A direction is a point v with three components, and sensor m sees the phase
`scales[bin] · coordinates[m] · v`. What v means depends on the shape:

    LINE      (cosine of the angle from the axis, 0, 0)
    CIRCLE    a horizontal unit vector
    DOME      a unit vector on one side of a flat array, in the array's own frame
    SPHERE    a unit vector
    SLOWNESS  the horizontal slowness over its largest allowed value
"""

import math
from typing import NamedTuple

import numpy as np

from .arrays import Complexes, Reals
from .compiled import kernel

LINE, CIRCLE, DOME, SPHERE, SLOWNESS = range(5)

# The dome is parametrised by its shadow on the array's plane, whose slope diverges at the rim.
_LOWEST_DOME_HEIGHT = 0.05


class Space(NamedTuple):
    shape: int
    dimension: int
    """Free parameters per direction: 1 or 2."""
    inner_radius: float
    """The smallest allowed length of a SLOWNESS point."""
    coordinates: Reals
    """(M, 3) centred positions, in radians at the highest frequency."""
    scales: Reals
    """Each bin's frequency over the highest."""
    sharpness: float
    """RMS phase change across the sensors per unit step; a beam is about 1.8 / sharpness wide."""
    extents: Reals
    """For each parameter, the RMS phase change over its whole range."""


@kernel
def steering(space: Space, scale: float, points: Reals) -> Complexes:
    """The (M, K) steering vectors of `points` (K, 3) at one frequency."""
    atoms = np.empty((len(space.coordinates), len(points)), np.complex128)
    for sensor in range(len(space.coordinates)):
        for source in range(len(points)):
            angle = scale * phase(space, sensor, points[source])
            atoms[sensor, source] = complex(math.cos(angle), math.sin(angle))
    return atoms


@kernel
def phase(space: Space, sensor: int, vector: Reals) -> float:
    """The sensor's phase at the highest frequency; for a tangent, its rate of change."""
    position = space.coordinates[sensor]
    return position[0] * vector[0] + position[1] * vector[1] + position[2] * vector[2]


@kernel
def tangents(space: Space, point: Reals) -> Reals:
    """The (2, 3) derivatives of a point by its parameters; the first `dimension` are in use."""
    x, y, z = point[0], point[1], point[2]
    rows = np.zeros((2, 3))
    if space.shape == CIRCLE:
        rows[0, 0], rows[0, 1] = -y, x
    elif space.shape == SPHERE:
        azimuth = math.atan2(y, x)
        cosine, sine = math.cos(azimuth), math.sin(azimuth)
        rows[0, 0], rows[0, 1] = -sine, cosine
        rows[1, 0], rows[1, 1], rows[1, 2] = -z * cosine, -z * sine, math.hypot(x, y)
    else:
        rows[0, 0] = rows[1, 1] = 1.0
        if space.shape == DOME:
            height = max(z, _LOWEST_DOME_HEIGHT)
            rows[0, 2], rows[1, 2] = -x / height, -y / height
    return rows


@kernel
def moved(space: Space, points: Reals, steps: Reals) -> Reals:
    """`points` (K, 3) after `steps` (K · dimension,) in their parameters, kept inside the space."""
    result = points.copy()
    for source in range(len(points)):
        rows, point = tangents(space, points[source]), result[source]
        for parameter in range(space.dimension):
            for axis in range(3):
                point[axis] += steps[source * space.dimension + parameter] * rows[parameter, axis]
        flat = math.hypot(point[0], point[1])
        if space.shape == CIRCLE or space.shape == SPHERE:
            stretch = 1 / math.hypot(flat, point[2])
        else:
            stretch = min(max(flat, space.inner_radius), 1.0) / flat if flat > 0 else 1.0
        for axis in range(3):
            point[axis] *= stretch
        if space.shape == DOME:
            point[2] = math.sqrt(max(1 - flat * flat, 0.0))
    return result


@kernel
def separation(space: Space, first: Reals, second: Reals) -> float:
    """The RMS difference in radians between two directions' phases at the highest frequency."""
    total = 0.0
    for sensor in range(len(space.coordinates)):
        total += (phase(space, sensor, first) - phase(space, sensor, second)) ** 2
    return math.sqrt(total / len(space.coordinates))


@kernel
def least_separation(space: Space, points: Reals) -> float:
    least = math.inf
    for first in range(len(points)):
        for second in range(first):
            least = min(least, separation(space, points[first], points[second]))
    return least


@kernel
def band_looks(space: Space, first: int, stop: int) -> float:
    """How many independent views of the surroundings a run of bins gives.

    Steering vectors change with frequency as they do with direction: once per beam's width.
    """
    scales = space.scales[first:stop]
    return 1 + (scales.max() - scales.min()) * space.sharpness / 1.8
