"""One place for each source that stays put."""

import numpy as np
import pytest
from pyproj import Geod
from track_scenes import START, detect, heard_along, heard_from, joined

from doaflow.estimators import locate
from doaflow.estimators.fixes import still

T = np.arange(120.0)
ROAD, BEND = np.c_[0 * T, 5 * T], np.c_[0.03 * T**2, 5 * T]
SOURCES = np.array([[-300.0, 250], [420, 150]])


def placed(*results):
    return locate(*results, still=True).to_dataframe().sort_values("x")


def points(rows):
    return rows[["x", "y"]].values


@pytest.mark.parametrize(("std", "turned_by"), [(2, 0), (0.1, 0.2)])
def test_the_ellipse_holds_the_source_as_often_as_it_should(std, turned_by):
    squares = []
    for seed, turn in enumerate(np.random.default_rng(0).normal(0, turned_by, 40)):
        results = heard_along(BEND, SOURCES[:1], std, seed=seed, heard=0.8, clutter=0.05)
        results["bearing"] += turn
        results["heading"] += turn
        (row,) = placed(results).itertuples()
        east, north = np.array([row.x, row.y]) - SOURCES[0]
        along = np.radians(row.orientation)
        squares.append(
            ((east * np.sin(along) + north * np.cos(along)) / row.major) ** 2
            + ((east * np.cos(along) - north * np.sin(along)) / row.minor) ** 2
        )
    assert 0.4 < np.mean(squares) < 2.6  # 2, less what is allowed for errors that these lack


def test_the_tracks_of_one_source_make_one_row_from_whatever_arrays_and_times():
    rows = placed(
        joined(
            heard_along(ROAD, SOURCES, recording="out.wav", array="car"),
            heard_along(ROAD[::-1], SOURCES, recording="back.wav", array="car", start=3600, seed=1),
        ),
        heard_from((0, -400), np.tile(SOURCES[:1], (30, 1, 1)), array="mast", start=86400),
    )
    assert points(rows) == pytest.approx(SOURCES, abs=2)
    assert rows["status"].tolist() == ["ok", "ok"]
    assert rows["arrays"].tolist() == ["car;mast", "car"]
    assert rows["tracks"].str.count(";").tolist() == [2, 1]
    assert ((rows["last_time"] - START).dt.total_seconds()).tolist() == [86430, 3720]
    assert (rows["first_time"] == START).all()


def towed(path):
    """A line that lies along its way."""
    heading = np.degrees(np.arctan2(*np.gradient(path, axis=0).T)) - 90
    return heard_along(path, SOURCES[:1], line=True, heading=heading)


def test_a_line_gives_both_sides_until_it_turns():
    straight, turning = placed(towed(ROAD)), placed(towed(BEND))
    assert straight["status"].tolist() == ["ambiguous"] * 2
    assert points(straight) == pytest.approx(np.array([[-300, 250], [300, 250]]), abs=3)
    assert turning["status"].tolist() == ["ok"]
    assert points(turning) == pytest.approx(SOURCES[:1], abs=3)


def test_a_line_that_circles_steadily_passes_its_source_from_side_to_side():
    turns = np.arange(300) / 40
    rows = placed(towed(np.array([-600, 650]) + 300 * np.c_[np.cos(turns), np.sin(turns)]))
    assert rows["status"].tolist() == ["ok"]
    assert points(rows) == pytest.approx(SOURCES[:1], abs=3)


def test_a_source_dead_ahead_has_no_baseline():
    with pytest.warns(UserWarning, match=r"track t\w+ of drive.wav, there is no baseline"):
        assert placed(heard_along(ROAD, [[0, 2000]])).empty
    with pytest.raises(ValueError, match="needs an array that moves"):
        placed(heard_from((0, 0), np.tile(SOURCES, (30, 1, 1))))


@pytest.mark.parametrize("velocity", [(0, 12), (-4, 0), (2, -3)])
def test_a_source_that_moves_is_not_placed_with_confidence(velocity):
    zigzag = np.c_[60 * np.sin(T / 12), 5 * T]
    with pytest.warns(UserWarning, match="do not fit a source that stays put"):
        rows = placed(heard_along(zigzag, (SOURCES[0] + np.outer(T, velocity))[:, None]))
    assert "ok" not in set(rows["status"])


def test_standing_arrays_cross_their_tracks_and_a_third_drops_the_ghosts():
    boats = np.tile([[250.0, 150], [560, 420]], (300, 1, 1))
    boats[100:200] = np.nan
    arrays = [heard_from(site, boats) for site in [(0, 0), (900, 0), (400, 800)]]
    assert set(placed(*arrays[:2])["status"]) == {"ambiguous"}
    rows = placed(*arrays)
    assert rows["status"].tolist() == ["ok", "ok"]
    assert points(rows) == pytest.approx(boats[0], abs=1)


def test_brief_calls_heard_along_the_way_are_one_source():
    seconds = np.arange(1500.0)
    calls = np.where((seconds % 200 < 4)[:, None, None], [[900.0, 700]], np.nan)
    rows = placed(heard_along(np.c_[0 * seconds, seconds], calls))
    assert rows["status"].tolist() == ["ok"]
    assert points(rows)[0] == pytest.approx([900, 700], abs=10)


def test_brief_calls_from_anywhere_are_no_source():
    seconds = np.arange(6000.0)
    callers = np.random.default_rng(0).uniform([-3000, 0], [3000, 6000], (30, 1, 2)).repeat(200, 0)
    callers[seconds % 200 >= 4] = np.nan
    with pytest.warns(UserWarning, match="no baseline"):
        assert "ok" not in set(placed(heard_along(np.c_[0 * seconds, seconds], callers))["status"])


def test_a_voyage_over_the_date_line_follows_geodesics():
    longitude, latitude = (179 + T / 60 + 180) % 360 - 180, 70 + T / 600
    bearings = Geod(ellps="WGS84").inv(longitude, latitude, 0 * T - 179.6, 0 * T + 70.8)[0]
    results = detect(bearings, 0.05, error=0, wave_speed=1500.0).assign_coords(
        array_longitude=("block", longitude), array_latitude=("block", latitude)
    )
    fix = locate(results, still=True)
    assert (fix["longitude"].item(), fix["latitude"].item()) == pytest.approx(
        (-179.6, 70.8), abs=1e-5
    )


def test_too_many_tracks_are_refused(monkeypatch):
    monkeypatch.setattr(still, "MOST_TRACKS", 1)
    with pytest.raises(ValueError, match="more than 1 tracks"):
        placed(heard_along(ROAD, SOURCES))
