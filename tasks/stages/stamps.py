"""Put times, headings, tilts and places on directions, in a way that can be undone."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from doaflow.estimators.model.attitude import Attitude, bearing_of, elevation_of, unit_vectors
from doaflow.estimators.model.manifold import line_axis
from doaflow.storage.archive.joined_results import PRIVATE
from doaflow.tasks.reduce.covariances import block_times
from doaflow.tasks.stages.estimate import apply_heading

UNTURNED = f"{PRIVATE}unturned_"
_TURNED = ("bearing", "bearing_mirror", "elevation", "azimuth_std", "status")
# What a navigation log may give beside the heading: its name in results, units and meaning.
POSES = {
    "pitch": ("pitch", "degree", "of the array's +y axis, positive upwards"),
    "roll": ("roll", "degree", "about the array's +y axis, positive with +x downwards"),
    "x": ("array_x", "m", "the array's place, east"),
    "y": ("array_y", "m", "the array's place, north"),
    "longitude": ("array_longitude", "degree", "the array's place, east on WGS 84"),
    "latitude": ("array_latitude", "degree", "the array's place, north on WGS 84"),
}


@dataclass(frozen=True)
class Stamps:
    """The heading and its spread are by block, or one number for all."""

    start_ns: int | None
    heading: np.ndarray | float = 0.0
    spread: np.ndarray | float = 0.0
    poses: dict[str, np.ndarray] = field(default_factory=dict)

    def put_on_covariances(self, reduced: xr.Dataset) -> None:
        self._put_times(reduced)
        for name, values in (("heading", self.heading), ("heading_spread", self.spread)):
            reduced.variables[name].values = _by_row(values, reduced)

    def put_on_result(self, result: xr.Dataset, *, turn: bool) -> dict[str, xr.Variable]:
        """Returns what is to be stored beside it: the poses, and what was altered, as it was.

        Without `turn`, the bearings have had the heading added already.
        """
        self._put_times(result)
        heading, spread = _by_row(self.heading, result), _by_row(self.spread, result)
        result.variables["heading"].values = heading
        added = {
            stored: xr.Variable(
                "block", _by_row(self.poses[name], result), {"long_name": meaning, "units": units}
            )
            for name, (stored, units, meaning) in POSES.items()
            if name in self.poses
        }
        tilts = [np.nan_to_num(_by_row(self.poses.get(n, 0.0), result)) for n in ("pitch", "roll")]
        turn = turn and bool(heading.any() or spread.any())
        if turn or np.any(tilts):
            variables = {name: result.variables[name] for name in _TURNED if name in result}
            added |= {UNTURNED + name: variable.copy() for name, variable in variables.items()}
        if turn:
            apply_heading(variables, heading, spread)
        if np.any(tilts):
            _level(result, heading[:, None], Attitude(*(each[:, None] for each in tilts)))
        return added

    def _put_times(self, dataset: xr.Dataset) -> None:
        blocks, start_s = (dataset.variables[name].values for name in ("block", "start_s"))
        dataset.variables["time"].values = block_times(self.start_ns, blocks, start_s)


def unturned(stored: xr.Dataset) -> xr.Dataset:
    """A stored result as it was before any heading was put on it."""
    kept = [name for name in _TURNED if UNTURNED + name in stored]
    for name in kept:
        stored.variables[name].values = stored[UNTURNED + name].values
    poses = [name for name, _, _ in POSES.values() if name in stored]
    return stored.drop_vars([*poses, *(UNTURNED + name for name in kept)])


def _level(result: xr.Dataset, heading: np.ndarray, attitude: Attitude) -> None:
    """Take the pitch and the roll out of the bearings and elevations."""
    own = result["bearing"].values - heading
    if "bearing_mirror" in result:
        axis, cosine = (
            line_axis(result["positions"].values),
            np.cos(np.radians(result["azimuth"].values)),
        )
        left, right = attitude.beside_a_line(axis, cosine)
        ahead = unit_vectors(own)
        is_right = ahead[1] * axis[0] < ahead[0] * axis[1]  # where a sector chose that side
        sides = {"bearing": np.where(is_right, right, left), "bearing_mirror": right}
    elif "elevation" in result:
        elevation = result.variables["elevation"]
        level = attitude.levelled(unit_vectors(90 - result["azimuth"].values, elevation.values))
        sides, elevation.values = {"bearing": bearing_of(level)}, elevation_of(level)
    else:
        sides = {"bearing": attitude.on_the_horizon(own)}
    for name, values in sides.items():
        variable = result.variables[name]
        variable.values = np.where(np.isnan(variable.values), np.nan, (values + heading) % 360)


def _by_row(values: np.ndarray | float, dataset: xr.Dataset) -> np.ndarray:
    """With listed tones, a result has several rows for each block."""
    by_block = np.atleast_1d(values).astype(float)
    return by_block.repeat(dataset.sizes["block"] // len(by_block))
