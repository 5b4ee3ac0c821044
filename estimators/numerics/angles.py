"""Angles in degrees."""

from .array_types import Reals


def turned(degrees: Reals) -> Reals:
    """The same turn, taken the short way round: from −180 up to 180."""
    return (degrees + 180) % 360 - 180
