"""`track` and `locate` as commands."""

import csv
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_archives import LINE, RING, START, commit, make_results
from pipeline_kit import doaflow, exported, run, write_recording, write_trial
from pyproj import Geod

from doaflow.estimators import locate, track
from doaflow.storage import open_results
from doaflow.storage.archive import sites
from doaflow.storage.export import to_csv

EARTH = Geod(ellps="WGS84")


def table(*words):
    return list(csv.DictReader(io.StringIO(doaflow(*words).out)))


@pytest.fixture(scope="module")
def harbour(tmp_path_factory):
    """A source that sweeps through two recordings of a line, and one that stays by a ring."""
    folder, labels = tmp_path_factory.mktemp("harbour"), {"rate": "=1+1"}
    sweep = 40.0 + np.arange(40)
    halves = make_results(sweep[:10]), make_results(sweep[10:20], first=10)
    commit(folder, "b.wav", *halves, labels=labels)
    later = make_results(sweep[20:], start=START + np.timedelta64(20, "s"))
    commit(folder, "a.wav", later, labels=labels)
    commit(folder, "ring.wav", make_results([200] * 8, 3.0, positions=RING))
    return folder


def test_a_row_for_each_track_and_block(harbour):
    rows = table("track", harbour, "--min-snr", 5)
    assert len({row["track"] for row in rows}) == 1
    shared = ("recording", "block", "time", "start_s", "end_s", "method", "snr", "analysis")
    detections = sorted(exported(harbour, "--min-snr", 5), key=lambda row: row["time"])
    for row, detection in zip(rows, detections, strict=True):
        assert [row[name] for name in shared] == [detection[name] for name in shared]
        for name in ("azimuth", "bearing", "bearing_mirror"):
            assert float(row[name]) == pytest.approx(float(detection[name]), abs=0.05)
        assert float(row["rate"]) == pytest.approx(1, abs=0.1)
        assert (row["detected"], row["label_rate"]) == ("1", "'=1+1")


def test_the_summary_and_the_other_formats(harbour, tmp_path):
    line, ring = table("track", harbour, "--summary")
    assert [line[name] for name in ("first_recording", "last_recording")] == ["b.wav", "a.wav"]
    assert (line["duration"], line["n_detections"], ring["duration"]) == ("40.0", "40", "8.0")
    assert float(ring["speed"]) == pytest.approx(340)
    expected = track(open_results(harbour))
    for name, read in (("t.parquet", pd.read_parquet), ("t.nc", xr.load_dataset)):
        doaflow("track", harbour, "-o", tmp_path / name)
        written = read(tmp_path / name)
        for column in ("track", "azimuth", "block"):
            assert list(written[column].values) == list(expected[column].values)
    assert "has no tracks" in doaflow("track", harbour, "--min-length", 100).err
    assert "no such results" in doaflow("track", harbour, "--recording", "z*").err
    assert ".parquet or .nc" in doaflow("track", harbour, "-o", "t.geojson", expect=2).err


def test_an_archive_of_the_first_format_is_followed(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format-1.zip"), tmp_path)
    rows = table("track", tmp_path)
    found = {(r["recording"], r["method"], r["block"]): r["azimuth"] for r in exported(tmp_path)}
    assert rows
    for row in rows:
        single = found[row["recording"], row["method"], row["block"]]
        assert float(row["azimuth"]) == pytest.approx(float(single), abs=1)


def test_numbers_are_spelt_as_python_spells_them():
    rng = np.random.default_rng(0)
    mixed = np.r_[rng.normal(size=3000) * 10.0 ** rng.integers(-12, 20, 3000), 0, -0.0, 7, np.inf]
    for values in (mixed, np.arange(5.0), -np.arange(5.0), 1e17 * np.arange(5.0)):
        assert to_csv._cells(values).to_pylist() == list(map(repr, values.tolist()))


def seen_from(folder, name, location, bearing):
    commit(
        folder, name, make_results([(90 - bearing) % 360] * 3, positions=RING), location=location
    )


def test_arrays_are_crossed_from_one_archive_or_several(tmp_path):
    for name, east, bearing in (("west", 0, 45), ("east", 200, 315)):
        seen_from(tmp_path / name, "take.wav", {"x": east, "y": 0}, bearing)
        seen_from(tmp_path / "both", f"{name}.wav", {"x": east, "y": 0}, bearing)
    for archives, arrays in [
        (["both", "both"], "east.wav;west.wav"),
        (["west", "east"], "east/take.wav;west/take.wav"),
    ]:
        rows = table("locate", *(tmp_path / name for name in archives))
        assert [(row["arrays"], row["status"]) for row in rows] == [(arrays, "ok")] * 3
        assert [float(rows[0][name]) for name in "xy"] == pytest.approx([100, 100])
        assert rows[0]["time"].startswith("2024-06-01T00:00:00.084")  # 141 m before the middle
    assert locate(open_results(tmp_path / "both"))["x"].values == pytest.approx([100] * 3)
    assert "only one place" in doaflow("locate", tmp_path / "west", expect=2).err
    refusal = doaflow("locate", tmp_path / "both", "-o", tmp_path / "f.geojson", expect=2)
    assert "only latitudes and longitudes" in refusal.err
    assert not (tmp_path / "f.geojson").exists()


def test_ambiguous_fixes_are_announced(tmp_path):
    for east, azimuth in ((0, 45), (200, 135)):
        results = make_results([azimuth] * 3, positions=LINE)
        commit(tmp_path, f"{east}.wav", results, location={"x": east, "y": 0})
    assert "6 of 6 fixes are ambiguous" in doaflow("locate", tmp_path).err


@pytest.mark.parametrize(("place", "n_pieces"), [((10, 50), 1), ((180, -17), 2), ((20, 90), 2)])
def test_geojson_has_points_and_ellipses_that_stop_at_the_date_line(tmp_path, place, n_pieces):
    for name, away in (("a", 150), ("b", 230)):
        longitude, latitude, back = EARTH.fwd(*place, away, 3000)
        seen_from(tmp_path / "archive", name, {"latitude": latitude, "longitude": longitude}, back)
    doaflow("locate", tmp_path / "archive", "-o", tmp_path / "fixes.geojson")
    point, ellipse, *_ = json.loads((tmp_path / "fixes.geojson").read_text())["features"]
    assert EARTH.inv(*point["geometry"]["coordinates"], *place)[2] < 0.01
    shape, fix = ellipse["geometry"], ellipse["properties"]
    pieces = shape["coordinates"] if n_pieces > 1 else [shape["coordinates"]]
    assert len(pieces) == n_pieces
    area = 0
    for (ring,) in pieces:
        east, north = np.array(ring).T
        assert ring[0] == ring[-1]
        assert abs(east).max() <= 180
        assert abs(np.diff(east)[north[1:] < 90]).max() < 30
        area += EARTH.polygon_area_perimeter(east, north)[0]  # positive if counter-clockwise
    assert area == pytest.approx(np.pi * fix["major"] * fix["minor"], rel=0.02)


@pytest.mark.slow
def test_geographic_positions_imply_the_location(tmp_path):
    trial = write_trial(tmp_path)
    write_recording(tmp_path / "a.npy", 60)
    ends = np.array([EARTH.fwd(179.99999, 60, 90, 0.5 * n)[:2] for n in range(6)])
    rows = "".join(f"{north},{east}\n" for east, north in ends)
    (tmp_path / "sensors.csv").write_text("latitude,longitude\n" + rows)
    lines = trial.read_text().splitlines()
    trial.write_text(
        "\n".join('positions = "sensors.csv"' if "positions" in n else n for n in lines)
    )
    run(trial, tmp_path / "archive")
    block = open_results(tmp_path / "archive").isel(block=0)
    centre = block["array_longitude"].item(), block["array_latitude"].item()
    assert EARTH.inv(*centre, 179.99999, 60)[2] == pytest.approx(1.25, abs=0.01)


def test_a_store_without_a_centre_is_located_by_its_own_rows_of_the_table():
    given = {"points": [[10, 20, 0], [50, 60, 0], [12, 20, 0]], "ids": ["A1", "B1", "A2"]}
    info = {"start_ns": None, "channel_ids": ["XX.A1..BDF", "XX.A2..BDF"]}
    assert sites._centre_from_settings(given, info) == pytest.approx((11, 20))
