"""A last correction of one or two numbers, fitted to the directions that were reported.

Among echoes the responses are too rough to show a small error of scale or a turn, but the
directions still do. On a line this also takes in the echoes' own pull towards broadside.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..model.calibration import Calibration
from ..numerics.array_types import Reals
from .scoring import evened, rms
from .sightings import Sightings

# A trim must leave no more than this share of the error; a second number, this share of that.
_WORTHWHILE = 0.7


class Trim(NamedTuple):
    name: str
    calibration: Calibration
    errors: Reals
    """Of azimuth, each with its direction left out of the trim."""


def trimmed(sightings: Sightings, calibration: Calibration, errors: Reals) -> Trim:
    """The best trim for a calibration that leaves these `errors`, or else itself, with no name."""
    best = Trim("", calibration, errors)
    trims = (
        [_turned(sightings, calibration, errors)]
        if not sightings.manifold.is_line
        else [_scaled(sightings, calibration, errors, count) for count in _counts(sightings)]
    )
    for trim in trims:
        best = trim if rms(trim.errors) < _WORTHWHILE * rms(best.errors) else best
    known = 0.0 if best.name else calibration.uncertainty
    uncertainty = np.maximum(known, rms(evened(sightings, best.errors)))
    return best._replace(calibration=best.calibration.changed(uncertainty=uncertainty))


def _counts(sightings: Sightings) -> tuple[int, ...]:
    """Directions on one side of broadside cannot tell a turn from a scale.

    So a turn is tried only if the fit is as sure at both ends of the line as one direction is.
    """
    first = np.unique(sightings.groups, return_index=True)[1]
    cosines = np.cos(np.radians(sightings.azimuth[first]))
    is_sure = (1 + abs(cosines.mean())) ** 2 <= (len(cosines) - 1) * cosines.var()
    return (1, 2) if is_sure else (1,)


def _turned(sightings: Sightings, calibration: Calibration, errors: Reals) -> Trim:
    (turn,), left_out = _regress(sightings, np.ones((len(errors), 1)), errors)
    places = _centred(sightings, calibration)
    moves = Rotation.from_euler("z", -turn, degrees=True).apply(places) - places
    return Trim(
        "turn", calibration.changed(shift=calibration.shift + moves), errors - left_out[:, 0]
    )


def _scaled(sightings: Sightings, calibration: Calibration, errors: Reals, count: int) -> Trim:
    """The cosine found is a scale times the true one, plus an offset if `count` is 2."""
    known, found = np.cos(np.radians([sightings.azimuth, sightings.azimuth + errors]))
    terms, left_out = _regress(sightings, np.c_[known, np.ones(len(known))][:, :count], found)
    scale, offset = np.append(terms, 0)[:2]
    corrected = (found - left_out[:, 1:].sum(axis=1)) / left_out[:, 0]
    axis, waves = sightings.manifold.frame[0], sightings.waves
    along = _centred(sightings, calibration) @ axis
    changed = calibration.changed(shift=calibration.shift + np.outer((scale - 1) * along, axis))
    if waves.wavelength:
        leads = np.exp(2j * np.pi * offset * along / waves.wavelength)
        changed = changed.changed(response=calibration.response * leads)
    else:
        changed = changed.changed(delay=calibration.delay - offset * along / np.array(waves.speed))
    left = np.degrees(np.arccos(corrected.clip(-1, 1))) - sightings.azimuth
    return Trim("scale" if count == 1 else "scale and turn", changed, left)


def _centred(sightings: Sightings, calibration: Calibration) -> Reals:
    places = sightings.array.positions + calibration.shift
    return places - places.mean(axis=0)


def _regress(sightings: Sightings, design: Reals, values: Reals) -> tuple[Reals, Reals]:
    """The terms that fit all the `values`, and for each those that fit the other directions."""
    others = sightings.groups != sightings.groups[:, None]
    left_out = [np.linalg.lstsq(design[which], values[which])[0] for which in others]
    return np.asarray(np.linalg.lstsq(design, values)[0], float), np.array(left_out)
