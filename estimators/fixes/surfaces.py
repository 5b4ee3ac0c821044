"""The ground that bearings are laid on: a plane in metres, or the WGS 84 ellipsoid.

Points are rows of (x, y) or of (longitude, latitude). Bearings are degrees from north.
"""

import numpy as np

from ..numerics.array_types import Reals

_EARTH_RADIUS = 6_371_008.8
_CORNERS = 36


class Plane:
    names, is_geographic = ("x", "y"), False

    def between(self, origins: Reals, targets: Reals) -> tuple[Reals, Reals, Reals]:
        """The path's bearing at its origin and at its target, and its length."""
        east, north = (targets - origins).T
        bearing = np.degrees(np.arctan2(east, north))
        return bearing, bearing, np.hypot(east, north)

    def along(self, origins: Reals, bearings: Reals, distances: Reals) -> Reals:
        turn = np.radians(bearings)
        return origins + np.c_[distances * np.sin(turn), distances * np.cos(turn)]

    def outlines(self, centres: Reals, major: Reals, minor: Reals, orientation: Reals) -> Reals:
        """(ellipse, point, 2): closed, and counter-clockwise."""
        turn = 2 * np.pi * (np.arange(_CORNERS + 1) % _CORNERS) / _CORNERS
        ahead, left = np.outer(major, np.cos(turn)), np.outer(minor, np.sin(turn))
        bearings = orientation[:, None] - np.degrees(np.arctan2(left, ahead))
        origins = centres.repeat(len(turn), axis=0)
        points = self.along(origins, bearings.ravel(), np.hypot(ahead, left).ravel())
        return points.reshape(len(centres), len(turn), 2)

    def sweep(self, distances: Reals) -> Reals:
        """How far a path's end moves for a radian's change of its bearing."""
        return distances

    def reach(self, baseline: Reals, own: Reals, other: Reals) -> Reals:
        """A triangle's side from the baseline's end with the angle `own`, in radians.

        It is NaN, or not positive, where the sides do not meet.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            return baseline * np.sin(other) / np.sin(own + other)


class Ellipsoid(Plane):
    """Paths are exact geodesics. A sphere gives the first guess and the error ellipse's scale."""

    names, is_geographic = ("longitude", "latitude"), True

    def __init__(self) -> None:
        from pyproj import Geod  # only geographic arrays pay for the import

        self._geodesics = Geod(ellps="WGS84")

    def between(self, origins: Reals, targets: Reals) -> tuple[Reals, Reals, Reals]:
        ends = (*origins.T, *targets.T)
        out, back, length = map(np.asarray, self._geodesics.inv(*_whole(*ends)))
        return out, back + 180, length

    def along(self, origins: Reals, bearings: Reals, distances: Reals) -> Reals:
        return np.column_stack(self._geodesics.fwd(*_whole(*origins.T, bearings, distances))[:2])

    def sweep(self, distances: Reals) -> Reals:
        return _EARTH_RADIUS * np.sin(distances / _EARTH_RADIUS)

    def reach(self, baseline: Reals, own: Reals, other: Reals) -> Reals:
        arc = baseline / _EARTH_RADIUS
        across = np.cos(arc) * np.sin(other) * np.cos(own) + np.cos(other) * np.sin(own)
        # Even bearings that part meet on the far side of the Earth, which is no fix.
        side = np.arctan2(np.sin(arc) * np.sin(other), across)
        return _EARTH_RADIUS * np.where(across > 0, side, np.nan)


def _whole(*columns: Reals) -> list:
    """pyproj takes an array of one value for a scalar, with a warning; a list it leaves alone."""
    return [c.tolist() if c.size == 1 else c for c in np.broadcast_arrays(*columns)]
