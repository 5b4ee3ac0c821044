"""Detections drawn about known directions and places, as result datasets."""

import numpy as np
import xarray as xr

START = np.datetime64("2024-06-01T00:00:00", "ns")


def turned(degrees):
    return (np.asarray(degrees) + 180) % 360 - 180


def detect(
    truth, std=0.5, *, seed=0, heard=1.0, clutter=0.0, error=None, heading=0.0, line=False,
    start=0.0, hop=1.0, length=None, recording="a.wav", **facts,
):  # fmt: skip
    """Blocks with detections about `truth` (block, source): true bearings, NaN when silent.

    `error` is their real deviation, if not `std`. A line lies along +x. `start` is in seconds.
    """
    rng = np.random.default_rng(seed)
    truth = np.array(truth, float).reshape(len(truth), -1)
    count = len(truth)
    bearing = truth + (std if error is None else error) * rng.standard_normal(truth.shape)
    bearing[rng.random(truth.shape) > heard] = np.nan
    n_stray = int(np.ceil(clutter))
    stray = rng.uniform(0, 360, (count, n_stray))
    stray[rng.random(stray.shape) > clutter / max(n_stray, 1)] = np.nan
    bearing = np.c_[bearing, stray]
    # Sources change rank from block to block, as they do when another gets louder.
    order = np.argsort(rng.random(bearing.shape) + np.isnan(bearing), axis=1)
    bearing = np.take_along_axis(bearing, order, 1)
    heading = np.broadcast_to(heading, count).astype(float)
    azimuth = (90 - bearing + heading[:, None]) % 360
    sources = {"azimuth": abs(turned(azimuth)) if line else azimuth}
    sources["bearing"] = (90 - sources["azimuth"] + heading[:, None]) % 360
    if line:
        sources["bearing_mirror"] = (90 + sources["azimuth"] + heading[:, None]) % 360
    sources |= {"azimuth_std": std + 0 * azimuth, "snr": 10 + 0 * azimuth}
    seconds = hop * np.arange(count)
    facts = {"recording": recording, "method": "auto"} | facts
    return xr.Dataset(
        {name: (("block", "source"), values) for name, values in sources.items()}
        | {"heading": ("block", heading), "status": ("block", np.full(count, "ok", object))},
        {
            "block_number": ("block", np.arange(count)),
            "time": ("block", START + np.rint(1e9 * (start + seconds)).astype("m8[ns]")),
            "start_s": ("block", seconds),
            "end_s": ("block", seconds + (length or hop)),
        }
        | {
            name: ("block", np.full(count, value, object if isinstance(value, str) else float))
            for name, value in facts.items()
        },
    )


def joined(*datasets):
    return xr.concat(datasets, "block")


def by_track(rows):
    """Each track's rows, in the order of their starts."""
    return [each for _, each in rows.to_dataframe().groupby("track", sort=False)]


def heard_from(site, places, std=0.3, *, speed=1500.0, **options):
    """An array at `site` that hears sources at `places` (block, source, 2), NaN when silent."""
    east, north = np.moveaxis(np.array(places, float) - site, -1, 0)
    options = {"recording": f"at {site}", "seed": abs(hash(tuple(site)))} | options
    bearings = np.degrees(np.arctan2(east, north))
    return detect(bearings, std, array_x=site[0], array_y=site[1], wave_speed=speed, **options)


def heard_along(path, places, std=0.3, **options):
    """An array at `path` (block, 2) that hears sources at `places` ([block,] source, 2)."""
    east, north = np.moveaxis(np.array(places, float) - path[:, None], -1, 0)
    options = {"recording": "drive.wav", "wave_speed": 1500.0} | options
    results = detect(np.degrees(np.arctan2(east, north)), std, **options)
    return results.assign_coords(
        array_x=("block", path[:, 0].copy()), array_y=("block", path[:, 1])
    )
