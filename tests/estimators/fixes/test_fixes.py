"""Fixes from bearings drawn about known places."""

import numpy as np
import pytest
from track_scenes import START, detect, heard_from, joined

from doaflow.estimators import locate

SITES = [(0, 0), (900, 0), (400, 800)]
BOATS = np.array([[250, 150], [560, 420]])


def staying(places, count=30):
    return np.tile(np.array(places, float).reshape(-1, 2), (count, 1, 1))


def points(fixes):
    return np.c_[fixes["x"], fixes["y"]]


def misses(fixes, places):
    return np.linalg.norm(points(fixes)[:, None] - np.reshape(places, (-1, 2)), axis=2).min(axis=1)


def with_status(fixes, status):
    return fixes.isel(row=fixes["status"].values == status)


@pytest.mark.parametrize("deviations", [(0.3, 1.0), (0.1, 0.3, 2.0)])
def test_the_ellipse_is_the_scatter_of_the_fixes(deviations):
    place = [1200, 900]
    arrays = zip(SITES, deviations, strict=False)
    fixes = locate(*(heard_from(site, staying(place, 1500), std) for site, std in arrays))
    assert fixes.sizes["row"] > 1450
    variances, axes = np.linalg.eigh(np.cov(points(fixes).T))
    assert points(fixes).mean(axis=0) == pytest.approx(place, abs=8)
    assert np.sqrt(variances) == pytest.approx(
        [np.median(fixes["minor"]), np.median(fixes["major"])], rel=0.15
    )
    assert np.degrees(np.arctan2(*axes[:, 1])) % 180 == pytest.approx(
        np.median(fixes["orientation"]), abs=1
    )


@pytest.mark.parametrize("heard", [1.0, 0.8])
def test_a_third_array_drops_the_ghosts(heard):
    fixes = locate(*(heard_from(site, staying(BOATS, 100), heard=heard) for site in SITES))
    assert misses(fixes, BOATS).max() < (25 if heard == 1 else 100)
    assert with_status(fixes, "ok").sizes["row"] > 180 * heard**2


def test_sources_in_line_from_one_array_are_each_fixed_once():
    places = [[300, 200], [600, 405]]
    fixes = locate(*(heard_from(site, staying(places)) for site in SITES))
    assert fixes["status"].values.tolist() == ["ok"] * 60
    assert (misses(fixes, places) < 3.5 * fixes["major"]).all()
    assert np.median(fixes["major"]) < 8


def test_two_arrays_say_that_they_cannot_tell():
    fixes = locate(*(heard_from(site, staying(BOATS), heard=0.9) for site in SITES[:2]))
    assert set(fixes["status"].values) == {"ambiguous"}
    for boat in BOATS:
        assert (misses(fixes, boat) < 25).sum() > 18


def test_a_lines_two_sides_are_both_given_unless_another_array_settles_them():
    def lines(*sites):
        return locate(*(heard_from(site, staying([300, 400]), line=True) for site in sites))

    both = lines((0, 0), (900, 0))
    assert set(both["status"].values) == {"ambiguous"}
    assert misses(both, [[300, 400], [300, -400]]).max() < 20
    assert (both["y"] < 0).sum() == (both["y"] > 0).sum() > 25
    settled = lines((0, 0), (900, 0), (100, 900))
    assert set(settled["status"].values) == {"ok"}
    assert misses(settled, [300, 400]).max() < 20


def test_nearly_parallel_bearings_give_a_long_ellipse_or_no_fix():
    def fixes(distance):
        return locate(*(heard_from(site, staying([450, distance], 100)) for site in SITES[:2]))

    far = fixes(20_000)
    assert (far["major"] > 20 * far["minor"]).all()
    assert np.mean(misses(far, [450, 20_000]) < 2.5 * far["major"]) > 0.85
    assert fixes(5e6).sizes["row"] < 8


def test_bearings_that_miss_by_more_than_their_error_bars_widen_the_ellipse():
    arrays = [heard_from(site, staying(BOATS[0]), 0.05) for site in SITES]
    arrays[2]["bearing"] += 2
    arrays[2]["azimuth"] -= 2
    fixes = locate(*arrays)
    assert set(fixes["status"].values) == {"doubtful"}
    assert (fixes["n_arrays"] == 3).all()
    assert (misses(fixes, BOATS[0]) < 2 * fixes["major"]).all()


def blast(site, place, when, speed=340.0):
    """A bang that reaches the site in one of its ten-second blocks."""
    places = np.full((90, 1, 2), np.nan)
    places[int((when + np.hypot(*np.subtract(place, site)) / speed) // 10)] = place
    return heard_from(site, places, speed=340.0, hop=10.0)


@pytest.mark.parametrize("speed", [340.0, 325.0])
def test_a_blast_is_timed_from_arrivals_minutes_apart(speed):
    sites, place = [(0, 0), (90e3, 10e3), (20e3, 140e3)], (20e3, 25e3)
    arrays = [blast(site, place, 123, speed) for site in sites]
    fixes = locate(*arrays)
    assert fixes["n_arrays"].values.tolist() == [3]
    assert misses(fixes, place) < 1500
    when = (fixes["time"].values - START) / np.timedelta64(1, "s")
    assert when == pytest.approx(123, abs=5 if speed == 340 else 20)
    assert not locate(arrays[0], blast(sites[1], place, 20)).sizes["row"]
    assert not locate(*arrays, speed=3000).sizes["row"]


def test_a_mover_is_placed_where_it_was_by_arrays_whose_blocks_differ():
    def path(seconds):
        return np.stack([100 + 12 * seconds, 500 + 0 * seconds], axis=-1)

    arrays = []
    for site, hop, start in ((SITES[0], 1.0, 0.0), (SITES[1], 4.0, 0.3)):
        heard = sent = start + hop * (np.arange(60 // hop) + 0.5)
        for _ in range(9):
            sent = heard - np.linalg.norm(path(sent) - site, axis=1) / 340
        arrays.append(heard_from(site, path(sent)[:, None], 0.02, speed=340, hop=hop, start=start))
    fixes = locate(*arrays)
    when = (fixes["time"].values - START) / np.timedelta64(1, "s")
    assert len(when) > 55
    assert np.median(np.linalg.norm(points(fixes) - path(when), axis=1)) < 1


@pytest.mark.parametrize(
    ("place", "sites"),
    [
        ((-179.8, 52.0), [(179.0, 51.2), (-178.5, 51.0), (179.4, 53.0)]),
        ((100.0, 89.6), [(-60.0, 88.0), (15.0, 87.0)]),
        ((-175.4, -20.5), [(166.8, -22.2), (-149.3, -17.7), (-155.9, 19.6)]),
    ],
)
def test_geographic_arrays_follow_geodesics(place, sites):
    from obspy.geodetics import calc_vincenty_inverse

    arrays = []
    for longitude, latitude in sites:
        _, bearing, _ = calc_vincenty_inverse(latitude, longitude, *place[::-1])
        where = {"array_latitude": latitude, "array_longitude": longitude, "wave_speed": 3e8}
        arrays.append(detect([bearing], error=0, recording=str(latitude), **where))
    fixes = locate(joined(*arrays))
    assert fixes["n_arrays"].item() == len(sites)
    found = fixes["latitude"].item(), fixes["longitude"].item()
    assert calc_vincenty_inverse(*found, *place[::-1])[0] < 5


def test_bearings_that_part_do_not_meet_beyond_the_horizon():
    arrays = [
        detect([b], 0.1, error=0, array_latitude=0.0, array_longitude=east, wave_speed=3e8)
        for b, east in ((355, 0.0), (5, 0.1))
    ]
    assert not locate(*arrays).sizes["row"]


def test_each_method_is_crossed_with_itself():
    arrays = [heard_from(s, staying(BOATS[0]), method=m) for s in SITES[:2] for m in ("a", "b")]
    fixes = locate(joined(*arrays))
    assert set(fixes["status"].values) == {"ok"}
    assert set(fixes["method"].values) == {"a", "b"}
    assert set(locate(arrays[0], arrays[3])["method"].values) == {"a;b"}


def test_what_stands_in_the_way_is_named():
    here, there, third = (heard_from(site, staying(BOATS[0])) for site in SITES)
    nowhere = there.drop_vars(["array_x", "array_y"])
    for other, cause in [
        (nowhere, r"no location for 1/at \(900, 0\): add array.location"),
        (there.drop_vars("time"), r"no clock time for 1/at \(900, 0\)"),
        (there.rename(array_x="array_longitude", array_y="array_latitude"), "are mixed"),
        (there.assign_coords(time=there["time"] + np.timedelta64(1, "h")), "no common period"),
        (here, "only one place"),
    ]:
        with pytest.raises(ValueError, match=cause):
            locate(here, other)
    with pytest.warns(UserWarning, match="no location for 1/"):
        assert locate(here, nowhere, third).sizes["row"] == 30
