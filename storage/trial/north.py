"""Which way the array lies to true north, from all the keys that bear on it."""

from dataclasses import replace

import numpy as np

from doaflow.storage.files.errors import Fault
from doaflow.storage.navigation.log import Logbook
from doaflow.storage.navigation.steering import steered
from doaflow.storage.trial.keys import Array, Location

_NEAR = 50_000.0  # metres from the location, within which sensors are taken to be in its UTM zone


def oriented(array: Array) -> Array:
    """With a `heading` that is from true north: a number, a `NavigationLog`, or None.

    The log also has the places, and the keys that went into it have no further effect.
    """
    heading, location, notes = array.heading, array.location, []
    if array.navigation or isinstance(heading, Logbook):
        log = steered(array.navigation, heading, array.navigation_delay, array.declination)
        if log.place_names and location:
            location, notes = None, ["array.location is not applied: array.navigation has places"]
        if log.place_names == ("x", "y"):
            middle = [np.median(log.series[name].values) for name in "xy"]
            notes += [_grid_note("the log's x and y")] * _is_on_a_grid(*middle)
        log = replace(log, notes=(*log.notes, *notes))
        return array.model_copy(update={"heading": log, "location": location, "navigation": None})
    if array.navigation_delay:
        raise Fault("array.navigation_delay needs a log, in array.navigation or array.heading")
    if array.declination is not None:
        return array.model_copy(update={"heading": ((heading or 0.0) + array.declination) % 360})
    positions = array.positions
    if heading is not None or positions is None or positions.geographic:
        return array
    east, north, _ = np.mean(positions.points, axis=0)
    if not _is_on_a_grid(east, north):
        return array
    note = f"{_grid_note('array.positions')}; give its bearing as array.heading"
    if (heading := _convergence(east, north, location)) is not None:
        note = f"array.positions are UTM, so bearings are turned by {heading:+.2f}° to true north"
    positions = positions.model_copy(update={"notes": (*positions.notes, note)})
    return array.model_copy(update={"heading": heading, "positions": positions})


def _is_on_a_grid(east: float, north: float) -> bool:
    return bool(100_000 < east < 900_000 and 0 < north < 10_000_000)


def _grid_note(what: str) -> str:
    return f"{what} seem to be on a map grid such as UTM, whose north is up to 3° off true north"


def _convergence(east: float, north: float, location: Location | None) -> float | None:
    """The true bearing of grid north, if the location is at those coordinates in a UTM zone."""
    if location is None or location.latitude is None or location.longitude is None:
        return None
    from pyproj import Proj  # only such arrays pay for the import

    place = location.longitude, location.latitude
    for step in (0, -1, 1):
        zone = (int((location.longitude + 180) // 6) + step) % 60 + 1
        grid = Proj(proj="utm", zone=zone, south=location.latitude < 0, ellps="WGS84")
        if np.hypot(*np.subtract(grid(*place), (east, north))) < _NEAR:
            return round(grid.get_factors(*place).meridian_convergence, 6)
    return None
