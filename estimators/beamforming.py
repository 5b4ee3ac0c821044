"""What snapshots hold besides directions: the sources' signals, and a map of the beam."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .api import as_blocks, corrected, waves_from
from .model.manifold import manifold_of
from .model.reduction import reduce_snapshots
from .model.sensor_array import SensorArray
from .results.spectrum_2d import beam_map, second_axis

# Steering vectors this nearly dependent cannot be told apart in double precision.
_LEAST_INDEPENDENCE = 1e-8


def recover_signals(
    snapshots: ArrayLike,
    array: SensorArray,
    result: xr.Dataset,
    *,
    wavelength: float | None = None,
    frequencies: ArrayLike | None = None,
    speed: float | tuple[float, float] | None = None,
) -> xr.DataArray:
    """Each source's signal at the array's centre, with the other sources nulled.

    It is the least-squares X of Y = A·X + noise. The arguments are those that `estimate` was given,
    and its `result`; one block of a result serves any number of blocks of snapshots.

    Returns:
        Complex values over (block, source, snapshot) or, with `frequencies`, over
        (block, source, frequency, snapshot). They are NaN where there is no such source, and
        where the sources cannot be nulled: with more of them than working sensors, or aliases.
    """
    waves = waves_from(wavelength, frequencies, speed, None)
    data = corrected(as_blocks(snapshots, "snapshots", "L", array, waves), array, waves)
    if ("speed" in result) != bool(waves.speed_range):
        raise ValueError(
            "give the same speed, or range of speeds, as the result was estimated with"
        )
    manifold = manifold_of(array, waves, "elevation" in result)

    def column(name: str) -> np.ndarray:
        return result[name].transpose(..., "source").values.reshape(-1, result.sizes["source"])

    points = manifold.points(
        column("azimuth"), column("elevation") if "elevation" in result else 0.0
    )
    if waves.speed_range:
        points *= (waves.speed_range[0] / column("speed"))[..., None]
    if len(points) not in (1, len(data)):
        raise ValueError(f"the result has {len(points)} blocks, but the snapshots have {len(data)}")
    blocks, bins, _, length = data.shape
    signals = np.full((blocks, points.shape[1], bins, length), np.nan, complex)
    for index, (block, places) in enumerate(
        zip(data, np.resize(points, (blocks, *points.shape[1:])), strict=True)
    ):
        present, live = np.isfinite(places[:, 0]), block.any(axis=(0, 2))
        if 0 < present.sum() <= live.sum():
            atoms = manifold.steering(places[present])[:, live]
            sizes = np.linalg.svd(atoms, compute_uv=False)
            found = np.linalg.pinv(atoms) @ block[:, live]
            found[sizes[:, -1] < _LEAST_INDEPENDENCE * sizes[:, 0]] = np.nan
            signals[index, present] = found.swapaxes(0, 1)
    if waves.frequencies is None:
        return xr.DataArray(signals[:, :, 0], dims=("block", "source", "snapshot"), name="signal")
    dims = ("block", "source", "frequency", "snapshot")
    return xr.DataArray(signals, {"frequency": list(waves.frequencies)}, dims, "signal")


def spectrum_2d(
    snapshots: ArrayLike,
    array: SensorArray,
    *,
    wavelength: float | None = None,
    frequencies: ArrayLike | None = None,
    speed: float | tuple[float, float] | None = None,
    shape: tuple[int, int] = (180, 91),
) -> xr.DataArray:
    """The delay-and-sum beam over (block, azimuth, elevation), in dB re the mean sensor power.

    The arguments are those of `estimate`. With a range of speeds, the last axis is the speed, in
    even steps of slowness. `shape` gives the number of azimuths, and of points on the last axis.
    """
    waves = waves_from(wavelength, frequencies, speed, None)
    data = as_blocks(snapshots, "snapshots", "L", array, waves)
    if len(shape) != 2 or min(shape) < 2:
        raise ValueError(f"shape must be two numbers of at least 2, not {shape}")
    manifold = manifold_of(array, waves, not waves.speed_range)
    levels = beam_map(
        manifold, corrected(reduce_snapshots(data), array, waves), (shape[0], shape[1])
    )
    name, unit = ("speed", "m/s") if waves.speed_range else ("elevation", "degree")
    coordinates = {
        "azimuth": ("azimuth", np.arange(shape[0]) * 360 / shape[0], {"units": "degree"}),
        name: (name, second_axis(manifold, shape[1]), {"units": unit}),
    }
    return xr.DataArray(
        levels, coordinates, ("block", "azimuth", name), "spectrum", {"units": "dB"}
    )
