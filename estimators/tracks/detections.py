"""Detections as the kernels take them, and how far apart two of them are."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..numerics.array_types import Reals
from ..numerics.compiled import kernel
from .motion import turn
from .sphere import arc_between

Indexes = NDArray[np.int32]
Singles = NDArray[np.float32]


class Detections(NamedTuple):
    """One array's detections in time order, and the blocks that they came from."""

    block: Indexes
    values: Reals
    """(detection, axis) in degrees."""
    variances: Singles
    steps: Reals
    """Each block's time, in blocks."""
    line: Reals
    """The bearing of a line's axis in each block; empty unless it has two sides."""
    is_spherical: bool
    """Whether the second axis is the elevation. Variances are then in degrees of arc."""


@kernel
def offset(values: Reals, origin: int, target: int, is_spherical: bool) -> tuple[float, float]:
    """From one row of `values` to another, along each axis."""
    if is_spherical:
        across, up, _ = arc_between(
            values[origin, 0], values[origin, 1], values[target, 0], values[target, 1]
        )
        return across, up
    second = turn(values[target, 1] - values[origin, 1]) if values.shape[1] > 1 else 0.0
    return turn(values[target, 0] - values[origin, 0]), second


@kernel
def arc_per_degree(found: Detections, index: int) -> float:
    """What a degree of bearing amounts to at a detection."""
    return math.cos(math.radians(found.values[index, 1])) if found.is_spherical else 1.0
