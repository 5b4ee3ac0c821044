import numpy as np
import pytest
from field_signals import circle, estimate_samples, sound
from wave_scenes import snapshots, steering

from doaflow.estimators import METHODS, AliasingWarning, SensorArray, estimate

LINE, RING = SensorArray.uniform(10, 0.5), SensorArray.circular(8, 0.6)


def scene(array, azimuths, snr_db=15):
    return snapshots(np.random.default_rng(0), steering(array, azimuths), snr_db, 200, 3)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_reports_only_what_is_inside(method):
    data = scene(LINE, [60, 115], [20, 12])
    result = estimate(data, LINE, wavelength=1, method=method, sector={"azimuth": [100, 170]})
    np.testing.assert_allclose(result["azimuth"], [[115]] * 3, atol=1)
    assert (result["n_sources"] == 1).all()
    assert (result["status"] == "ok").all()


@pytest.mark.parametrize("sector", [{"azimuth": [340, 30]}, {"bearing": [60, 110]}])
@pytest.mark.parametrize("n_sources", [None, 1])
def test_a_sector_may_cross_zero_and_a_given_count_is_its_own(sector, n_sources):
    data = scene(RING, [355, 150], [5, 20])
    result = estimate(data, RING, wavelength=1, sector=sector, n_sources=n_sources)
    np.testing.assert_allclose(result["azimuth"], [[355]] * 3, atol=1)


def test_a_sector_settles_aliases():
    wide = SensorArray.uniform(6, 0.9)
    with pytest.warns(AliasingWarning):
        result = estimate(scene(wide, [35]), wide, wavelength=1, sector={"azimuth": [10, 70]})
    np.testing.assert_allclose(result["azimuth"], 35, atol=0.3)
    assert (result["status"] == "ok").all()
    assert (result["azimuth_std"] < 0.2).all()


@pytest.mark.parametrize(
    ("sector", "expected"),
    [
        ({"bearing": [270, 90]}, [60, 30, np.nan]),
        ({"bearing": [90, 270]}, [60, 150, np.nan]),
        ({"azimuth": [180, 360]}, [300, 150, np.nan]),
        ({"bearing": [0, 180]}, [60, 30, 150]),
    ],
)
def test_a_sector_settles_the_side_of_a_line(sector, expected):
    result = estimate(scene(LINE, [60])[0], LINE, wavelength=1, sector=sector)
    found = [result[name].item() for name in ("azimuth", "bearing", "bearing_mirror")]
    np.testing.assert_allclose(found, expected, atol=0.3)


def test_a_sector_of_bearings_goes_by_the_heading():
    samples = sound(np.random.default_rng(1), circle(6), [90, 200])
    keys = {"array": {"heading": 120}, "sector": {"bearing": [100, 140]}}
    result = estimate_samples(samples, circle(6), **keys)
    assert result.bearing.values.tolist() == [[pytest.approx(120, abs=1)]]


@pytest.mark.parametrize(
    "sector",
    [[0, 90], {"north": [0, 9]}, {"azimuth": [5]}, {"azimuth": [5, 5]}, {"bearing": [0, np.nan]}],
)
def test_a_bad_sector_is_named(sector):
    with pytest.raises(ValueError, match="sector"):
        estimate(scene(LINE, [60]), LINE, wavelength=1, sector=sector)
