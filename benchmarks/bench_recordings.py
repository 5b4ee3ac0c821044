"""Errors on the measured recordings, and the seismic hour beside ObsPy's beamformer."""

import tempfile
import time
import tomllib
from collections.abc import Iterator
from pathlib import Path

import harness
import obspy
import pipeline_harness as rig
import recordings
from obspy.signal.array_analysis import array_processing

from doaflow.estimators import SensorArray
from doaflow.estimators.model.direction_grid import search_grid
from doaflow.estimators.model.manifold import manifold_of
from doaflow.estimators.model.waves import Waves
from doaflow.storage import open_results


def errors(scratch: Path) -> Iterator[list[object]]:
    for folder, method, _ in recordings.limits():
        error = recordings.rms_error(folder, method, scratch / f"{folder.name}-{method}")
        yield [folder.name, method, f"{error:.2f}"]


def block_scores(scratch: Path) -> Iterator[list[object]]:
    for folder, expected in recordings.sets().items():
        if "blocks" in expected:
            scores = recordings.block_scores(folder, scratch / f"{folder.name}-auto")
            yield [folder.name, expected["blocks"]["tolerance"], *(f"{x:.2f}" for x in scores)]


def beside_obspy(folder: Path, archive: Path) -> list[object]:
    """The same band and blocks, on a slowness grid as fine as the one that `auto` starts from."""
    trial = tomllib.loads((folder / "trial.toml").read_text())
    ours = rig.run(folder / "trial.toml", archive, "--no-prefect", "--workers", 1).seconds
    (low, high), speeds = trial["analysis"]["band"], tuple(trial["array"]["speed"])
    array = SensorArray(open_results(archive)["positions"].values)
    grid = search_grid(manifold_of(array, Waves(frequencies=(high,), speed=speeds)))
    most = 1000 / speeds[0]  # seconds per kilometre
    step = most * (3.1416 / len(grid.points)) ** 0.5

    stream = obspy.read(folder / trial["recordings"]["files"][0])
    stations = obspy.read_inventory(folder / trial["array"]["positions"])
    for trace in stream:
        place = stations.get_coordinates(trace.id, trace.stats.starttime)
        trace.stats.coordinates = place | {"elevation": place["elevation"] / 1000}
    start = time.perf_counter()
    array_processing(
        stream,
        win_len=trial["analysis"]["block_seconds"],
        win_frac=1 - trial["analysis"]["overlap"],
        sll_x=-most,
        slm_x=most,
        sll_y=-most,
        slm_y=most,
        sl_s=step,
        semb_thres=-1e9,
        vel_thres=-1e9,
        frqlow=low,
        frqhigh=high,
        stime=max(trace.stats.starttime for trace in stream),
        etime=min(trace.stats.endtime for trace in stream),
        prewhiten=0,
    )
    theirs = time.perf_counter() - start
    return [folder.name, f"{step:.4f}", f"{theirs:.1f}", f"{ours:.1f}", f"{theirs / ours:.1f}"]


def main() -> None:
    if not recordings.limits():
        print(f"Skipped: {recordings.MISSING}.")
        return
    seismic = sorted({folder for folder, *_ in recordings.limits() if any(folder.glob("*.xml"))})
    with tempfile.TemporaryDirectory() as scratch:
        harness.print_table(["set", "method", "RMS error, °"], errors(Path(scratch)))
        header = ["set", "within, °", "found", "false per block"]
        harness.print_table(header, block_scores(Path(scratch)))
        harness.print_table(
            ["set", "grid step, s/km", "array_processing, s", "doaflow run, s", "ratio"],
            (beside_obspy(folder, Path(scratch, folder.name)) for folder in seismic),
        )


if __name__ == "__main__":
    main()
