"""A response that depends on azimuth, as the periodic spline that the steering kernels read."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import spline_filter1d

from ..numerics.array_types import Complexes, Flags, Reals

_FEWEST_KNOTS, _MOST_KNOTS = 72, 720
# A step between azimuths that is this many times the usual one is a sector without measurements.
_GAP = 3.0


def round_the_circle(azimuths: Reals, is_line: bool) -> tuple[Reals, np.ndarray]:
    """Rising azimuths over the whole turn, and the index among `azimuths` that each stands for.

    A line's two sides are one, so the side up to 180° is mirrored (or the other, if it is alone).
    """
    rows = np.arange(len(azimuths))
    if not is_line:
        return azimuths, rows
    rows = rows[azimuths <= 180] if (azimuths <= 180).sum() > 1 else rows
    turns, first = np.unique(np.r_[azimuths[rows], -azimuths[rows] % 360], return_index=True)
    return turns, np.tile(rows, 2)[first]


def in_gaps(turns: Reals, azimuth: Reals) -> Flags:
    """Whether each `azimuth` is more than a step inside a sector that `turns` leave out."""
    steps = np.diff(turns, append=turns[0] + 360)
    usual = np.quantile(steps, 0.5, method="lower")
    past = (azimuth[..., None] - turns) % 360
    return np.asarray(((steps > _GAP * usual) & (past > usual) & (past < steps - usual)).any(-1))


def spline_of(turns: Reals, values: Complexes) -> Complexes:
    """`Space.pattern` from `values` (bins, turns, M)."""
    ends, closed = np.r_[turns, turns[0] + 360], np.concatenate([values, values[:, :1]], axis=1)
    size = min(len(turns) * -(-_FEWEST_KNOTS // len(turns)), _MOST_KNOTS)
    size = int(np.clip(round(360 / np.median(np.diff(ends))), size, _MOST_KNOTS))
    knots = (np.arange(size) * 360 / size - turns[0]) % 360 + turns[0]
    even = CubicSpline(ends, closed, axis=1, bc_type="periodic")(knots)
    # A cubic would swing widely across a gap, so straight lines bridge it.
    if (unknown := in_gaps(turns, knots)).any():
        shares = [
            np.interp(knots, knots[~unknown], row, period=360) for row in np.eye(size)[:, ~unknown]
        ]
        even = np.transpose(shares) @ even
    weights = spline_filter1d(even, axis=1, mode="grid-wrap", output=complex)
    return np.concatenate([weights, even.mean(axis=1, keepdims=True)], axis=1)
