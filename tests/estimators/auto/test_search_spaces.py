import numpy as np
import pytest
from wave_scenes import snapshots, steering, unit_vectors

from doaflow.estimators import SensorArray, estimate

RNG = np.random.default_rng(0)
FLAT = SensorArray(RNG.uniform(0, 2, (12, 2)))
VOLUME = SensorArray(RNG.uniform(0, 1.5, (12, 3)))
WALL = SensorArray(FLAT.positions[:, [2, 0, 1]])  # in the y–z plane, so it looks towards +x
STATIONS = SensorArray(RNG.uniform(0, 5000, (10, 2)))
HERTZ = np.linspace(0.5, 2, 7)


@pytest.mark.parametrize(
    ("array", "azimuth", "elevation"),
    [
        (FLAT, [359.9, 130], [25, 60]),
        (FLAT, [200, 40], [89.5, 15]),
        (VOLUME, [0, 220], [-40, 35]),
        (VOLUME, [100, 10], [-89, 0]),
        (WALL, [330, 40], [-30, 20]),
    ],
)
def test_azimuth_and_elevation(array, azimuth, elevation):
    atoms = steering(array, azimuth, elevation=elevation)
    data = snapshots(np.random.default_rng(1), atoms, [16, 10], 100, 40)
    result = estimate(data, array, wavelength=1, elevation=True)
    assert (result["n_sources"] == 2).mean() >= 0.95
    two = result.isel(source=[0, 1])
    found = unit_vectors(two["azimuth"].values, two["elevation"].values)
    cosines = np.einsum("xbk,xk->bk", found, unit_vectors(azimuth, elevation))
    assert np.degrees(np.arccos(cosines.min())) < 1.5
    assert (np.abs(two["elevation"] - np.array(elevation)) < 2 * two["elevation_std"]).mean() > 0.85


def test_a_source_on_the_horizon_of_a_flat_array_has_a_finite_honest_error_bar():
    data = snapshots(np.random.default_rng(2), steering(FLAT, [75]), 10, 100, 40)
    result = estimate(data, FLAT, wavelength=1, elevation=True).isel(source=0)
    np.testing.assert_allclose(result["azimuth"], 75, atol=0.5)
    assert (result["elevation"] <= 2 * result["elevation_std"]).mean() > 0.85
    assert result["elevation_std"].max() < 10


def test_azimuth_and_speed():
    rng, speeds = np.random.default_rng(3), [4000, 9000]
    atoms = [
        steering(STATIONS, [a], speed / HERTZ) for a, speed in zip([0, 250], speeds, strict=True)
    ]
    data = snapshots(rng, np.concatenate(atoms, axis=2), [10, 3], 20, 40)
    result = estimate(data, STATIONS, frequencies=HERTZ, speed=(3000, 30000))
    assert (result["n_sources"] == 2).mean() >= 0.95
    two = result.isel(source=[0, 1])
    errors = (two["azimuth"] - np.array([0, 250]) + 180) % 360 - 180
    assert two["azimuth_std"].max() < 1
    assert (np.abs(errors) < 4 * two["azimuth_std"]).all()
    np.testing.assert_allclose(two["speed"], [speeds] * 40, rtol=0.03)
    assert 0.85 < (np.abs(two["speed"] - np.array(speeds)) < 2 * two["speed_std"]).mean() < 1


def test_a_wave_from_straight_below_has_no_confident_azimuth():
    data = snapshots(np.random.default_rng(4), np.ones((7, 10, 1)), 10, 20, 30)
    result = estimate(data, STATIONS, frequencies=HERTZ, speed=(3000, np.inf)).isel(source=0)
    assert (result["speed"] > 300_000).all()
    assert result["azimuth_std"].median() > 30


def test_a_nearly_straight_array_cannot_vouch_for_the_side():
    bent = SensorArray(np.c_[0.5 * np.arange(8), 0.025 * (-1) ** np.arange(8)])
    data = snapshots(np.random.default_rng(5), steering(bent, [20]), -5, 30, 30)
    result = estimate(data, bent, wavelength=1, n_sources=1).isel(source=0)
    wrong_side = result["azimuth"] > 180
    assert wrong_side.any()
    assert (result["status"][wrong_side] == "ambiguous").all()
