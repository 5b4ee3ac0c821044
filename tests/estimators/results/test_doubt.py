"""`explained`, and the statuses that say when not to trust a block."""

import numpy as np
import pytest
from field_signals import circle, estimate_samples, sound
from wave_scenes import SOUND, diffuse_noise, gaussian, snapshots, steering

from doaflow.estimators import SensorArray, estimate

LINE = SensorArray.uniform(10, 0.5)
SOME_METHODS = ["auto", "gls", "music", "l21"]


@pytest.mark.parametrize("method", SOME_METHODS)
def test_explained_is_the_share_of_the_signal_that_was_reported(method):
    data = snapshots(np.random.default_rng(0), steering(LINE, [50, 115]), [20, 17], 2000, 3)
    both = estimate(data, LINE, wavelength=1, method=method)
    assert (both["explained"] > 0.99).all()
    assert (both["status"] == "ok").all()
    one = estimate(data, LINE, wavelength=1, method=method, n_sources=1)
    np.testing.assert_allclose(one["explained"], 2 / 3, atol=0.05)
    assert (one["status"] == "unexplained").all()


@pytest.mark.slow
@pytest.mark.parametrize("method", SOME_METHODS)
def test_a_loud_signal_that_is_no_plane_wave_is_not_silence(method):
    rng = np.random.default_rng(1)
    scrambled = np.exp(2j * np.pi * rng.random((40, 10, 1))) * gaussian(rng, 40, 1, 200)
    result = estimate(
        10 * scrambled + gaussian(rng, 40, 10, 200), LINE, wavelength=1, method=method
    )
    assert (result["status"] == "ok").mean() <= 0.1
    assert (result["status"].values[result["n_sources"].values == 0] == "unexplained").all()


@pytest.mark.parametrize("method", ["auto", "music"])
def test_one_loud_sensor_does_not_hide_what_the_others_share(method):
    rng, row = np.random.default_rng(6), SensorArray.uniform(3, 0.5)
    shared = np.exp(2j * np.pi * rng.random((40, 3, 1))) * gaussian(rng, 40, 1, 128)
    data = 3 * shared + np.array([[1], [12], [1]]) * gaussian(rng, 40, 3, 128)
    result = estimate(data, row, wavelength=1, method=method)
    assert (result["status"].values[result["n_sources"].values == 0] == "unexplained").all()


@pytest.mark.parametrize("method", ["auto", "music"])
def test_noise_is_not_unexplained_whether_white_uneven_or_diffuse(method):
    rng, ring, hertz = np.random.default_rng(2), SensorArray.circular(6, 0.06), [800, 1600, 2400]
    white = gaussian(rng, 60, 3, 6, 150)
    uneven = white * 10 ** rng.random((60, 1, 6, 1))
    diffuse = diffuse_noise(rng, ring, SOUND / np.array(hertz), 150, 60) + 0.2 * white
    for noise in (white, uneven, diffuse):
        result = estimate(noise, ring, frequencies=hertz, speed=SOUND, method=method)
        assert not (result["status"] == "unexplained").any()
        assert (result["explained"] == 1).all()


def test_a_direction_that_leads_is_given_with_an_error_bar_that_covers():
    rng, row = np.random.default_rng(3), SensorArray.uniform(4, 0.5)
    gains = np.exp(0.45 * np.sqrt(2) * gaussian(rng, 80, 4, 1))  # 4 dB and 26°
    data = gains * snapshots(rng, steering(row, [75]), 20, 128, 80, noise=0)
    result = estimate(data + gaussian(rng, *data.shape), row, wavelength=1).isel(source=0)
    errors = np.abs(result["azimuth"].values - 75)
    assert np.mean(errors < 10) > 0.9
    assert np.mean(errors < 2 * result["azimuth_std"].values) > 0.7


@pytest.mark.parametrize("order", [[2, 3, 0, 1, 4, 5], [0, 3, 2, 5, 4, 1]])
def test_channels_in_the_wrong_order_are_unexplained(order):
    samples = sound(np.random.default_rng(4), circle(6), [40], noise=0.1)
    assert estimate_samples(samples[:, order], circle(6)).status.item() == "unexplained"


def test_more_sources_than_a_band_can_count_are_not_silence():
    ring = circle(4, 0.045)
    result = estimate_samples(
        sound(np.random.default_rng(5), ring, [10, 80, 190, 250], noise=0.1), ring
    )
    assert result.status.item() != "ok" or result.n_sources.item() == 4


@pytest.mark.parametrize("method", ["auto", "anm", "capon"])
def test_a_source_that_the_others_can_stand_in_for_is_ambiguous(method):
    # On this line the steering vector of 155° lies in the span of the three true ones.
    array, truth = SensorArray.minimum_redundancy(6, 0.5), [53, 84, 114]
    data = snapshots(np.random.default_rng(6), steering(array, truth), 10, 100, 40)
    result = estimate(data, array, wavelength=1, method=method, n_sources=4)
    misses = np.abs(result["azimuth"].values[..., None] - truth).min(axis=2)
    is_sure = ((misses > 2) & (misses > 5 * result["azimuth_std"].values)).any(axis=1)
    assert (is_sure & (result["status"] == "ok")).mean() <= 0.1


def test_a_tilted_disc_has_two_sides_and_a_sector_settles_them():
    turn = np.radians(25)
    tilt = [[1, 0, 0], [0, np.cos(turn), np.sin(turn)], [0, -np.sin(turn), np.cos(turn)]]
    disc = SensorArray(SensorArray.circular(7, 0.5).positions @ tilt)
    data = snapshots(np.random.default_rng(7), steering(disc, [55]), 25, 200, 5)
    assert (estimate(data, disc, wavelength=1, elevation=True)["status"] == "ambiguous").all()
    result = estimate(data, disc, wavelength=1, elevation=True, sector={"azimuth": [52, 90]})
    assert (result["status"] == "ok").all()
    np.testing.assert_allclose(result["azimuth"], 55, atol=0.5)
    np.testing.assert_allclose(result["elevation"], 0, atol=1)
