"""`locate` and `track` on imperfect detections, at the usual size and at ten times that."""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import harness
import numpy as np
import xarray as xr

from doaflow.estimators import locate, track

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from track_scenes import detect, heard_along, heard_from, joined

BOATS = np.array([[250.0, 150], [560, 420], [100, 700]])
FLAWS = {"heard": 0.9, "clutter": 0.05}


def staying(count: int, shift: float = 0.0) -> np.ndarray:
    return np.tile(BOATS + np.array([shift, 0]), (count, 1, 1))


def long_watch(blocks: int) -> xr.Dataset:
    sites = (0, 0), (900, 0), (400, 1100)
    return joined(*(heard_from(site, staying(blocks), **FLAWS) for site in sites))


def moved_daily(days: int) -> xr.Dataset:
    return joined(
        *(
            heard_from((x + 2000 * day, 0), staying(600, 2000 * day), start=86400 * day, **FLAWS)
            for day in range(days)
            for x in (0, 900)
        )
    )


def many_arrays(count: int) -> xr.Dataset:
    turns = 2 * np.pi * np.arange(count) / count
    sites = np.rint(400 + 1000 * np.c_[np.cos(turns), np.sin(turns)]).astype(int).tolist()
    return joined(*(heard_from(tuple(site), staying(600), **FLAWS) for site in sites))


def drive(blocks: int) -> xr.Dataset:
    turns = np.arange(blocks) / 300
    results = heard_along(400 + 1500 * np.c_[np.cos(turns), np.sin(turns)], BOATS, **FLAWS)
    degrees = {"array_longitude": results["array_x"] / 111_319}
    degrees["array_latitude"] = results["array_y"] / 110_574
    return results.drop_vars(["array_x", "array_y"]).assign_coords(degrees)


def one_start(count: int) -> xr.Dataset:
    results = detect(np.full(10, 40.0)).isel(block=np.tile(np.arange(10), count))
    names = np.repeat([f"{number:05}.wav" for number in range(count)], 10).astype(object)
    return results.assign_coords(recording=("block", names))


JOBS: list[tuple[str, Callable[[int], xr.Dataset], Callable[..., xr.Dataset], int]] = [
    ("blocks of three arrays", long_watch, locate, 3600),
    ("days of two arrays, moved daily", moved_daily, locate, 10),
    ("arrays at once", many_arrays, locate, 6),
    ("blocks of a drive, `--still`", drive, partial(locate, still=True), 8640),
    ("recordings with one start, `track`", one_start, track, 300),
]


def rows():
    for name, make, command, size in JOBS:
        small, large = make(size), make(10 * size)
        command(small)
        usual, tenfold = (harness.cpu_seconds(partial(command, job)) for job in (small, large))
        yield f"{size:,} {name}", f"{usual:.2f}", f"{tenfold:.2f}", f"{tenfold / usual:.1f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    harness.print_table(("job", "processor s", "ten times the job", "ratio"), rows())
