"""Tracks through detections drawn about known bearings."""

import numpy as np
import pytest
from track_scenes import by_track, detect, joined, turned

from doaflow.estimators import SensorArray, estimate, simulate, track
from doaflow.estimators.tracks import follow

T = np.arange(120.0)
SEEDS = range(5)


def errors(rows, truth):
    """Of one track, from the one source that it is nearest to as a whole."""
    truth = np.reshape(truth, (len(truth), -1))
    misses = turned(rows["bearing"].values[:, None] - truth[rows["block"].values])
    return misses[:, np.nan_to_num(abs(misses), nan=180).sum(axis=0).argmin()]


def silent(truth, start, stop):
    return np.where((start <= T) & (stop > T), np.nan, truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "options"),
    [
        (50 + 0 * T, {"std": 1}),
        (300 + 3 * T, {}),
        (25 * T, {}),
        (100 + 3 * abs(T - 60), {}),
        (100 + 30 * np.sin(T / 8), {}),
        (np.degrees(np.arctan2(T - 60, 4)), {}),
        (50 + T / 2, {"std": 2, "heard": 0.4, "clutter": 0.05}),
        (50 + T / 2, {"std": 0.03, "error": 2}),
        (30 + T / 10, {"heading": np.interp(T, [40, 70], [0, 270])}),
    ],
    ids=["still", "north", "fast", "reversal", "weaving", "close", "faint", "echoes", "turning"],
)
def test_one_source_is_one_track_with_smaller_and_honest_errors(truth, options):
    misses, deviations = [], []
    for seed in range(20):  # a straight track's errors are all of a piece
        (rows,) = by_track(track(detect(truth, seed=seed, **options)))
        assert len(rows) > 100
        assert (np.diff(rows["block"]) == 1).all()
        misses += list(errors(rows, truth))
        deviations += list(rows["azimuth_std"])
    rms = np.sqrt(np.mean(np.square(misses)))
    assert rms < 0.7 * options.get("error", options.get("std", 0.5))
    assert np.mean(np.abs(misses) < 2 * np.array(deviations)) > 0.9
    assert np.median(deviations) < 2 * rms


@pytest.mark.parametrize(
    ("rate", "std", "resolution"), [(2, 0.3, 0), (0.3, 1, 0), (1, 0.2, 8), (0.3, 0.2, 4)]
)
def test_sources_keep_their_tracks_through_a_crossing(rate, std, resolution):
    truth = 100 + np.outer(T - 60, [0.7 * rate, -0.3 * rate])
    heard, is_merged = truth.copy(), np.ptp(truth, axis=1) < resolution
    heard[is_merged] = [[0.6 * a + 0.4 * b, np.nan] for a, b in truth[is_merged]] or np.nan
    for seed in SEEDS:
        tracks = by_track(track(detect(heard, std, seed=seed, heard=0.95)))
        assert len(tracks) == 2
        assert all(abs(errors(rows, truth)).max() < 2.5 * std for rows in tracks)


def test_a_pause_is_bridged_with_wider_error_bars_unless_it_is_too_long():
    truth = 100 + np.where(T < 60, 1, -1) * (T - 60)
    results = detect(silent(truth, 57, 63), hop=2.0)
    (rows,) = by_track(track(results))
    paused = rows[rows["detected"] == 0]
    assert paused["block"].tolist() == list(range(57, 63))
    assert paused["snr"].isna().all()
    assert paused["azimuth_std"].min() > 2 * rows["azimuth_std"].median()
    assert rows["rate"].values[[20, 100]] == pytest.approx([-0.5, 0.5], abs=0.05)
    assert len(by_track(track(results, max_pause=12))) == 1
    assert len(by_track(track(results, max_pause=10))) == 2
    assert len(by_track(track(results, max_pause=10, min_length=115))) == 0
    with pytest.raises(ValueError, match="max_pause"):
        track(results, max_pause=-1)


@pytest.mark.parametrize("gap", [0, 5, 20])
def test_a_talker_who_takes_over_is_another_track(gap):
    truth = np.c_[silent(60 + 0 * T, 50, 120), silent(80 + 0 * T, 0, 50 + gap)]
    summary = track(detect(truth, 1), summary=True)
    assert summary["first_bearing"].values == pytest.approx([60, 80], abs=1.5)
    assert summary["duration"].values.tolist() == [50, 70 - gap]


@pytest.mark.parametrize(("std", "clutter"), [(5, 0.01), (0.3, 0.02), (3, 0.2)])
def test_false_alarms_make_no_track(std, clutter):
    assert not track(detect(np.full(10_000, np.nan), std, clutter=clutter)).sizes["row"]


def test_a_false_alarm_seen_by_overlapping_blocks_makes_no_track():
    brief = silent(silent(70 + 0 * T, 0, 50), 56, 120)
    assert track(detect(brief)).sizes["row"] == 6
    assert not track(detect(brief, hop=0.2, length=1.0)).sizes["row"]


@pytest.mark.parametrize("status", ["ambiguous", "unexplained"])
def test_doubtful_blocks_count_for_less(status):
    results = detect(50 + 1.0 * (T % 2), error=0)
    level = track(results)["bearing"].values[60]
    results["status"].values[1::2] = status
    assert level == pytest.approx(50.5, abs=0.1)
    assert track(results)["bearing"].values[60] < level - 0.1
    assert track(results, summary=True)["n_doubtful"].item() == 60


@pytest.mark.parametrize("bearing", [20, 130, 200])
def test_a_turn_shows_which_side_of_a_line_the_source_is_on(bearing):
    heading = np.interp(T, [40, 70], [0, 90])
    results = detect(bearing + T / 10, 0.3, heading=heading, line=True)
    (rows,) = by_track(track(results))
    assert abs(errors(rows, bearing + T / 10)).max() < 0.6
    assert rows["bearing_mirror"].isna().all()
    assert rows["azimuth"].values == pytest.approx(results["azimuth"].values[:, 0], abs=1.2)


def test_a_line_that_does_not_turn_keeps_both_sides_whatever_its_compass_jitters():
    count = 3000
    results = detect(np.full(count, 200.0), 0.3, line=True)
    jitter = np.random.default_rng(1).normal(0, 0.3, count)
    results["heading"] += jitter
    for name in ("bearing", "bearing_mirror"):
        results[name] += jitter[:, None]
    rows = track(results)
    assert rows["bearing"].values == pytest.approx(340, abs=1)
    assert rows["bearing_mirror"].values == pytest.approx(200, abs=3)


@pytest.mark.parametrize("n_open", [0, 40])
def test_a_side_that_a_sector_chose_is_kept(n_open):
    """A line along y, with a source on its right, where its azimuths go on past 180."""
    truth = 30 + T / 2
    results = detect(truth, 0.2)
    seen = results["bearing"].values[:, 0].copy()
    is_open = n_open > T
    results["azimuth"].values[:, 0] = np.where(is_open, seen, 360 - seen)
    results["bearing"].values[:, 0] = np.where(is_open, 360 - seen, seen)
    results["bearing_mirror"] = ("block", "source"), np.where(is_open, seen, np.nan)[:, None]
    (rows,) = by_track(track(results))
    assert rows["bearing"].values == pytest.approx(truth, abs=0.3)
    assert rows["azimuth"].values == pytest.approx(360 - truth, abs=0.3)
    assert rows["bearing_mirror"].isna().all()


def test_detections_without_a_heading_are_followed_by_azimuth():
    results = detect(50 + 0 * T)
    results["heading"].values[60:] = results["bearing"].values[60:] = np.nan
    known, unknown = by_track(track(results))
    assert (len(known), len(unknown)) == (60, 60)
    assert unknown["bearing"].isna().all()
    assert unknown["azimuth"].values == pytest.approx(40, abs=0.5)


@pytest.mark.parametrize(
    ("name", "levels", "std"), [("elevation", (10, 40), 1), ("speed", (340, 3000), 10)]
)
def test_elevation_or_speed_is_followed_and_keeps_sources_apart(name, levels, std):
    rng = np.random.default_rng(0)
    results = detect(np.full((120, 2), 70.0))
    values = rng.permuted(np.outer(1 + T / 1000, levels), axis=1)
    results[name] = (("block", "source"), rng.normal(values, std))
    results[f"{name}_std"] = 0 * results[name] + std
    tracks = sorted(by_track(track(results)), key=lambda rows: rows[name].mean())
    for rows, level in zip(tracks, levels, strict=True):
        assert rows[name].values == pytest.approx(level * (1 + T / 1000), abs=1.2 * std)
        assert rows[f"{name}_std"].median() < std / 2


def test_a_track_goes_on_into_the_next_recording_of_its_own_array():
    def recording(name, start, bearing, **facts):
        return detect(bearing + T[:40] + start, start=start, recording=name, **facts)

    # The names sort against the times, and the two arrays see nearly the same.
    results = joined(
        *(
            recording(f"{9 - n}_{mast}.wav", 40 * n, b)
            for mast, b in (("a", 1), ("b", 2))
            for n in range(3)
        )
    )
    tracks = by_track(track(results))
    assert [rows["recording"].unique().tolist() for rows in tracks] == [
        [f"{n}_{mast}.wav" for n in (9, 8, 7)] for mast in "ab"
    ]
    for other in ({"array_key": "b"}, {"array_x": 5.0}, {"site": "b"}, {"method": "gls"}):
        same = {name: "a" if isinstance(value, str) else 0.0 for name, value in other.items()}
        pair = joined(recording("1.wav", 0, 10, **same), recording("2.wav", 40, 10, **other))
        assert len(by_track(track(pair))) == 2
    untimed = joined(recording("1.wav", 0, 10), recording("2.wav", 40, 10)).drop_vars("time")
    assert len(by_track(track(untimed))) == 2


def test_listed_tones_are_followed_apart():
    tones = joined(*(detect(50 + T, frequency=f, seed=int(f)) for f in (100.0, 200.0)))
    tones["block_number"].values[:] = np.r_[2 * T, 2 * T + 1]
    summary = track(tones.sortby("block_number"), summary=True)
    assert summary["frequency"].values.tolist() == [100, 200]
    assert summary["n_detections"].values.tolist() == [120, 120]
    assert len(set(summary["track"].values)) == 2


def test_finished_tracks_keep_their_ids_when_recordings_are_added():
    truth = np.c_[silent(50 + T, 30, 120), silent(200 - T, 0, 20)]
    first = detect(truth, clutter=0.05, recording="m.wav")
    others = [
        detect(truth, start=s, recording=n, clutter=0.05) for s, n in ((-900, "a"), (120, "z"))
    ]
    before, after = by_track(track(first)), by_track(track(joined(*others, first)))
    assert len(before) == 2 < len(after)
    starts = {rows["track"].iloc[0]: (rows["time"].iloc[0], len(rows)) for rows in after}
    assert [starts[rows["track"].iloc[0]] for rows in before] == [
        (rows["time"].iloc[0], len(rows)) for rows in before
    ]


def test_a_part_of_a_dataset_is_followed_too():
    results = detect(50 + T)
    assert track(results.isel(source=0)).equals(track(results))
    assert track(results.isel(block=0)).sizes == track(results.isel(block=[])).sizes == {"row": 0}


def test_smoothing_in_pieces_changes_nothing(monkeypatch):
    results = detect(np.arange(900.0), heard=0.8)
    whole = track(results)
    monkeypatch.setattr(follow, "_PIECE", 100)
    pieces = track(results)
    assert pieces["block"].equals(whole["block"])
    assert pieces["detected"].equals(whole["detected"])
    assert abs(turned(pieces["bearing"] - whole["bearing"])).max() < 0.05


@pytest.mark.parametrize("positions", [np.arange(8) / 2, np.outer(np.arange(8), [0.2, 0.4, 0.2])])
def test_the_results_of_estimate_are_followed_as_they_are(positions):
    array, truth = SensorArray(positions), 60 + T[:12]
    blocks = [simulate(array, a, wavelength=1.0, n_snapshots=50, seed=int(a)) for a in truth]
    results = estimate(np.array(blocks), array, wavelength=1.0, method="music", n_sources=1)
    rows = track(results)
    for name in ("azimuth", "bearing", "bearing_mirror"):
        assert abs(turned(rows[name].values - results[name].values[:, 0])).max() < 1.5
    assert rows["rate"].isnull().all()
    timed = track(results.assign_coords(start_s=("block", T[:12] / 2)))
    assert abs(timed["rate"].values) == pytest.approx(2, abs=0.6)
