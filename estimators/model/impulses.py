"""The covariance between impulses, such as snapping shrimp, raindrops or sparks.

A few loud frames can hold nearly all of a block's power, and so hide every steady source. Giving
them next to no weight is a robust M-estimate of the covariance, or in radio terms a noise blanker.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import grey_opening

from ..numerics.array_types import Reals
from .reduction import reduce_snapshots, square_factor

# An impulse is over within this many frames, and this many times louder than what is around it.
_LONGEST, _LOUDER = 7, 3.0
# With fewer frames in a block, too few would be left.
_FEWEST_FRAMES = 3 * _LONGEST


class Quiet(NamedTuple):
    factor: np.ndarray
    """(bins, M, rank), in the units of the block's own factor."""
    kept: float
    """The share of the block's snapshots that it is worth."""


def between_impulses(spectra: np.ndarray, power: Reals) -> Quiet | None:
    """Of spectra (bins, M, frames), if impulses hold most of their `power` (bins, frames)."""
    frames = power.shape[1]
    if frames < _FEWEST_FRAMES:
        return None
    usual = np.partition(power, frames // 4, axis=1)[:, frames // 4, None]
    level = (power / (usual + 1e-9 * power.mean() + 1e-300)).mean(axis=0) + 1e-300
    excess = level / grey_opening(level, _LONGEST, mode="mirror")
    if 2 * level[excess > _LOUDER].sum() < level.sum():
        return None
    weights = np.minimum(_LOUDER / 2 / excess, 1) ** 2
    factor = reduce_snapshots(spectra * np.sqrt(weights / weights.mean()))
    return Quiet(factor, float(weights.mean() ** 2 / np.square(weights).mean()))


def pooled(first: Quiet, second: Quiet, share: float) -> Quiet:
    """Of two stretches of time, the second of which is this `share` of both."""
    rows = np.dstack([first.factor * math.sqrt(1 - share), second.factor * math.sqrt(share)])
    kept = 1 / ((1 - share) / first.kept + share / second.kept)
    return Quiet(square_factor(rows) if rows.shape[2] > rows.shape[1] else rows, kept)
