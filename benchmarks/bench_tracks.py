"""`track` beside Stone Soup on the same detections, and its cost as an archive grows."""

import sys
import tempfile
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

import harness
import numpy as np
from pipeline_harness import doaflow
from scipy.optimize import linear_sum_assignment

from doaflow.estimators import track

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
import made_archives
import track_scenes

BLOCKS, DEVIATION, HEARD, CLUTTER = (1000, 4000), 0.5, 0.9, 0.05
CUTOFF = 5.0
PEER_NOISES = (1e-4, 1e-3, 1e-2)
SIZES, PER_STORE = (250_000, 1_000_000), 4096
_EPOCH = datetime(2024, 1, 1)


def bearings(seconds: np.ndarray) -> np.ndarray:
    """Three sources that weave across each other, clear of north."""
    return np.array([150, 190, 210]) + [90, 70, 40] * np.sin(seconds[:, None] / [130, 70, 45])


def gospa(truth: np.ndarray, blocks: np.ndarray, found: np.ndarray) -> float:
    """The mean over blocks, with p = 1 and α = 2 (Rahmathullah et al., 2017)."""
    total = 0.0
    for block, sources in enumerate(truth):
        gaps = abs(track_scenes.turned(found[blocks == block, None] - sources)).clip(max=CUTOFF)
        total += gaps[linear_sum_assignment(gaps)].sum() + CUTOFF / 2 * np.ptp(gaps.shape)
    return total / len(truth)


def stone_soup(detected: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray, int]:
    """Kalman filters with global nearest neighbours, then smoothed: blocks, bearings and tracks."""
    from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
    from stonesoup.deleter.time import UpdateTimeStepsDeleter
    from stonesoup.hypothesiser.distance import DistanceHypothesiser
    from stonesoup.initiator.simple import MultiMeasurementInitiator
    from stonesoup.measures import Mahalanobis
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition.linear import ConstantVelocity
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.smoother.kalman import KalmanSmoother
    from stonesoup.tracker.simple import MultiTargetTracker
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.types.track import Track
    from stonesoup.types.update import Update
    from stonesoup.updater.kalman import KalmanUpdater

    motion, sensor = ConstantVelocity(noise), LinearGaussian(2, (0,), np.array([[DEVIATION**2]]))
    updater = KalmanUpdater(sensor)
    gate = DistanceHypothesiser(KalmanPredictor(motion), updater, Mahalanobis(), missed_distance=4)
    associator = GNNWith2DAssignment(gate)
    initiator = MultiMeasurementInitiator(
        prior_state=GaussianState([0, 0], np.diag([0.0, 1.0])),
        measurement_model=sensor,
        deleter=UpdateTimeStepsDeleter(3),
        data_associator=associator,
        updater=updater,
        min_points=3,
    )
    times = [_EPOCH + timedelta(seconds=block) for block in range(len(detected))]
    scans = [
        (time, {Detection([b], time, sensor) for b in row[np.isfinite(row)]})
        for time, row in zip(times, detected, strict=True)
    ]
    tracker = MultiTargetTracker(initiator, UpdateTimeStepsDeleter(6), scans, associator, updater)
    tracks = set().union(*(set(alive) for _, alive in tracker))
    states = []
    for each in tracks:
        last = max(place for place, state in enumerate(each) if isinstance(state, Update))
        states += KalmanSmoother(motion).smooth(Track(each.states[: last + 1])).states
    blocks = np.array([(state.timestamp - _EPOCH).total_seconds() for state in states])
    return blocks, np.array([float(state.state_vector[0, 0]) for state in states]), len(tracks)


def beside_the_peer(n_blocks: int) -> None:
    truth = bearings(np.arange(n_blocks))
    results = track_scenes.detect(truth, DEVIATION, heard=HEARD, clutter=CLUTTER)
    rows, detected = track(results), results["bearing"].values
    outcomes = {noise: stone_soup(detected, noise) for noise in PEER_NOISES}
    best = min(outcomes, key=lambda noise: gospa(truth, *outcomes[noise][:2]))
    ours, theirs = harness.side_by_side(
        partial(track, results), partial(stone_soup, detected, best), rounds=3
    )
    own = rows["block"].values, rows["bearing"].values, len(set(rows["track"].values))
    harness.print_table(
        (f"{n_blocks:,} blocks", "processor s", "times doaflow's", "GOSPA, °", "tracks"),
        (
            (
                name,
                f"{time:.3g}",
                f"{time / ours:,.0f}",
                f"{gospa(truth, *found[:2]):.2f}",
                found[2],
            )
            for name, time, found in (
                ("doaflow", ours, own),
                (f"Stone Soup, q = {best:g}", theirs, outcomes[best]),
            )
        ),
    )


def extend_archive(folder: Path, start: int, stop: int) -> None:
    rng = np.random.default_rng(start)
    stores = []
    for first in range(0, stop - start, PER_STORE):
        seconds = start + np.arange(first, min(first + PER_STORE, stop - start))
        azimuths = rng.normal(90 - bearings(seconds), 0.25) % 360
        azimuths = np.c_[azimuths, rng.uniform(0, 360, len(seconds))]
        azimuths[rng.random(azimuths.shape) > [0.98, 0.98, 0.98, 0.01]] = np.nan
        store = made_archives.make_results(
            azimuths,
            rng.normal(10, 1, azimuths.shape),
            start=made_archives.START + np.timedelta64(start, "s"),
            first=first,
            positions=made_archives.RING,
        )
        stores.append(store.drop_vars(["spectrum", "speed", "speed_std"]))
    made_archives.commit(folder, f"{start:07}.wav", *stores)


def as_it_grows() -> None:
    def rows(folder: Path):
        for start, size in zip((0, *SIZES), SIZES, strict=False):
            extend_archive(folder / "archive", start, size)
            for name, *flags in (["tracks.csv"], ["tracks.parquet"], ["summary.csv", "--summary"]):
                cost = doaflow("track", folder / "archive", "-o", folder / name, *flags)
                figures = f"{cost.seconds:.1f}", f"{cost.own_cpu_seconds:.1f}"
                yield f"{size:,}", f"`{name}`", *figures, f"{cost.own_megabytes:.0f}"

    with tempfile.TemporaryDirectory() as name:
        header = ("blocks", "output", "seconds", "processor s", "peak MB")
        harness.print_table(header, rows(Path(name)))


if __name__ == "__main__":
    for length in BLOCKS:
        beside_the_peer(length)
    as_it_grows()
