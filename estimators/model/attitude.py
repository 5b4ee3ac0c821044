"""A platform's pitch and roll, and what they do to directions.

The array's +y axis points forward, +x to starboard and +z up. Pitch is positive with the bow up,
and roll with starboard down: the Tait–Bryan angles of ships and aircraft. Bearings here are
relative to the heading.
"""

from typing import NamedTuple

import numpy as np

from ..numerics.array_types import Reals


def unit_vectors(bearing: Reals, elevation: Reals | float = 0.0) -> Reals:
    """(3, ...): right, ahead and up."""
    turn, rise = np.broadcast_arrays(np.radians(bearing), np.radians(elevation))
    return np.array([np.cos(rise) * np.sin(turn), np.cos(rise) * np.cos(turn), np.sin(rise)])


def bearing_of(vectors: Reals) -> Reals:
    return np.degrees(np.arctan2(vectors[0], vectors[1]))


def elevation_of(vectors: Reals) -> Reals:
    return np.degrees(np.arctan2(vectors[2], np.hypot(vectors[0], vectors[1])))


class Attitude(NamedTuple):
    """In degrees, shaped to go with the directions."""

    pitch: Reals
    roll: Reals

    def levelled(self, vectors: Reals) -> Reals:
        """From the array's frame to the level one."""
        x, y, z = vectors
        z, x = _rotated(z, x, self.roll)
        y, z = _rotated(y, z, self.pitch)
        return np.array([x, y, z])

    def tilted(self, vectors: Reals) -> Reals:
        """From the level frame to the array's."""
        x, y, z = vectors
        y, z = _rotated(y, z, -self.pitch)
        z, x = _rotated(z, x, -self.roll)
        return np.array([x, y, z])

    def on_the_horizon(self, bearing: Reals) -> Reals:
        """The bearing of a level source, from the one that it has in the array's plane."""
        seen, normal = (self.levelled(unit_vectors(bearing, rise)) for rise in (0, 90))
        return bearing_of(seen - normal * seen[2] / normal[2])

    def beside_a_line(self, axis: Reals, cosine: Reals) -> tuple[Reals, Reals]:
        """The bearings, left and right, of a level source at some angle to a line's axis."""
        along = self.levelled(np.multiply.outer(axis, np.ones_like(cosine)))
        turn = np.degrees(np.arccos(np.clip(cosine / np.hypot(along[0], along[1]), -1, 1)))
        return bearing_of(along) - turn, bearing_of(along) + turn


def _rotated(first: Reals, second: Reals, degrees: Reals) -> tuple[Reals, Reals]:
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return cos * first - sin * second, sin * first + cos * second
