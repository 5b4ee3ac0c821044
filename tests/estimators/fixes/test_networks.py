"""Fixes from arrays that move, that are many, or of which one is wrong."""

import warnings

import numpy as np
import pytest
from track_scenes import START, detect, heard_along, heard_from, joined

from doaflow.estimators import locate
from doaflow.estimators.fixes import crossings

SITES = [(0, 0), (900, 0), (400, 800), (-300, 500)]
T = np.arange(120.0)
BOAT = np.tile([[250.0, 150.0]], (len(T), 1, 1))
BOATS = np.tile([[250.0, 150.0], [560.0, 420.0]], (len(T), 1, 1))
CIRCLING = (np.array([450, 300]) + 200 * np.c_[np.cos(T / 15), np.sin(T / 15)])[:, None]


def noted(*results):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return locate(*results), " | ".join(str(each.message) for each in caught)


def misses(fixes, places):
    points = np.c_[fixes["x"], fixes["y"]]
    return np.linalg.norm(points[:, None] - np.reshape(places, (-1, 2)), axis=2).min(axis=1)


def network(sources, n_arrays=3, turn=0.0, late=0.0):
    """Arrays called a, b and so on, of which c is wrong."""
    arrays = [
        heard_from(site, sources, array=name, speed=3e8, start=late * (name == "c"))
        for name, site in zip("abcd", SITES[:n_arrays], strict=False)
    ]
    for name in ("bearing", "heading"):
        arrays[2][name] += turn
    return joined(*arrays)


def test_each_block_is_crossed_from_its_own_place():
    """The moving array's blocks fall between the other's, and for a while it has no place."""
    path = np.c_[900 + 0 * T, 12 * (T + 0.4) - 300]
    boat = heard_along(path, BOAT[0], 0.02, start=0.4)
    boat["array_x"].values[50:60] = np.nan
    fixes, notes = noted(heard_from((0, 0), BOAT, 0.02), boat)
    assert "without a place in the navigation log" in notes
    assert fixes.sizes["row"] > 100
    assert np.mean(misses(fixes, BOAT[0]) < 2 * fixes["major"]) > 0.9
    assert np.median(fixes["major"]) < 1
    with pytest.raises(ValueError, match="--still"):
        locate(boat)


def test_a_crossing_on_top_of_an_array_is_no_fix():
    def crossed(bearing):
        arrays = ((bearing, 0.0), (20, 100.0))
        return locate(
            *(detect([b] * 9, error=0, array_x=x, array_y=0, wave_speed=343) for b, x in arrays)
        )

    assert not crossed(89).sizes["row"]
    assert crossed(85).sizes["row"] == 9


def test_a_stray_detection_casts_no_doubt_on_tracks_that_cross_alone():
    fixes = locate(*(heard_from(site, BOAT, clutter=0.2) for site in SITES[:2]))
    is_real = misses(fixes, BOAT[0]) < 15
    assert np.mean(fixes["status"][is_real] == "ok") > 0.98
    assert np.mean(fixes["status"][~is_real] == "ambiguous") > 0.7  # two strays may cross alone


def test_sources_that_pass_in_line_leave_no_ghost_where_an_array_is_silent():
    boats = np.array([[-100, 500], [600, 300]]) + T[:40, None, None] * [[6, 0], [0, -3]]
    arrays = [heard_from(site, boats, error=0, speed=340.0) for site in [*SITES[:2], (400, 900)]]
    fixes = locate(*arrays[:2], arrays[2].isel(block=slice(8, None)))
    assert fixes.sizes["row"] > 70
    assert misses(fixes, boats).max() < 60


def test_a_sway_is_not_taken_for_an_error_of_the_bearings():
    swaying = np.array([450, 3000]) + np.c_[500 * np.sin(1.4 * T), 0 * T]
    fixes = locate(*(heard_from(site, swaying[:, None], 1, speed=3e8) for site in SITES[:2]))
    assert fixes.sizes["row"] > 115
    assert np.median(fixes["major"]) < 330  # 1° on two bearings that meet at 17° gives 255 m


def test_sound_arrays_have_small_misses_and_no_suspect():
    fixes, notes = noted(network(BOATS))
    assert not notes
    assert set(fixes["arrays"].values) == {"a;b;c"}
    usual = dict(each.rstrip("°").split() for each in fixes.attrs["usual_misses"].split(", "))
    assert [float(usual[name]) for name in "abc"] == pytest.approx([0] * 3, abs=0.2)


@pytest.mark.parametrize(
    ("sources", "n_arrays", "turn"),
    [
        (CIRCLING, 3, -15),
        (BOATS * [1, -1] + [[0, 300], [700, 900]], 3, 15),
        (CIRCLING, 3, 4),
        (BOAT, 4, -15),
        (CIRCLING, 4, 4),
        (BOATS, 4, 180),
    ],
)
def test_the_array_whose_heading_is_off_is_named(sources, n_arrays, turn):
    fixes, notes = noted(network(sources, n_arrays, turn))
    assert fixes.attrs["suspects"] == "c"
    size, way = notes.partition("the heading of c is ")[2].split("° too ")[:2]
    assert float(size) == pytest.approx(abs(turn), abs=0.3)
    assert turn == 180 or way.startswith("large" if turn > 0 else "small")


def test_three_arrays_and_one_still_source_cannot_tell_whose_heading_is_off():
    fixes, notes = noted(network(BOAT, turn=10))
    assert sorted(fixes.attrs["suspects"].split(";")) == ["a", "b", "c"]
    assert all(f"the heading of {name} is" in notes for name in "abc")


@pytest.mark.parametrize("n_arrays", [3, 4])
def test_the_array_whose_clock_is_off_is_named(n_arrays):
    fixes, notes = noted(network(CIRCLING, n_arrays, late=18))
    assert fixes.attrs["suspects"] == "c"
    assert "the clock of c is 18 s ahead" in notes


def test_an_array_that_is_in_no_fix_is_named_with_the_cause():
    assert (
        "listened then; is its clock in UTC? c from 2024-06-01T01:00:00"
        in noted(network(BOAT, late=3600))[1]
    )
    deaf = heard_from((5, 5), np.nan * BOAT, array="deaf")
    assert "for want of detections: deaf" in noted(network(BOAT), deaf)[1]
    away = heard_from((0, -900), BOAT - [0, 5000], array="away")
    assert "meets another array's in time: away" in noted(network(BOAT), away)[1]


def test_bands_are_crossed_with_their_like():
    bands = {"10-20": BOATS[:, :1], "30-40": BOATS[:, 1:]}
    fixes = locate(
        joined(*(heard_from(s, at, band=b) for s in SITES[:2] for b, at in bands.items()))
    )
    assert set(fixes["status"].values) == {"ok"}
    for band, at in bands.items():
        assert misses(fixes.isel(row=fixes["band"].values == band), at[0]).max() < 25


def ring_of(count, blocks=30):
    turns = 2 * np.pi * np.arange(count) / count
    sites = np.rint(400 + 1000 * np.c_[np.cos(turns), np.sin(turns)]).astype(int).tolist()
    return joined(*(heard_from(tuple(s), BOATS[:blocks], heard=0.9, clutter=0.02) for s in sites))


def test_many_arrays_give_each_source_once():
    fixes = locate(ring_of(15))
    sure = fixes.isel(row=fixes["n_arrays"].values > 2)
    assert sure.sizes["row"] == pytest.approx(60, abs=4)
    assert misses(sure, BOATS[0]).max() < 12
    assert np.mean(sure["status"] == "ok") > 0.95
    assert sure["n_arrays"].mean() > 12


def test_work_grows_with_the_job_and_too_many_arrays_are_refused(monkeypatch):
    tried, meetings = [], crossings._meetings
    monkeypatch.setattr(crossings, "_meetings", lambda *a: tried.append(len(a[2])) or meetings(*a))

    def days(count):
        tried.clear()
        arrays = (
            heard_from((x + 5000 * n, 0), BOAT[:10] + np.array([5000 * n, 0]), start=86400 * n)
            for n in range(count)
            for x in (0, 900)
        )
        fixes = locate(joined(*arrays))
        assert set(
            (fixes["time"].values - START + np.timedelta64(1, "h")).astype("m8[D]").astype(int)
        ) == set(range(count))
        return len(tried), sum(tried)

    (few_calls, few), (calls, many) = days(3), days(30)
    assert calls <= few_calls
    assert many < 11 * few
    with pytest.raises(ValueError, match="more than 64 arrays listened at once"):
        locate(ring_of(65, 2))
