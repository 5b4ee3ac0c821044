"""Scenes that are sparse in frequency or in time, on arrays that are not quite as described."""

import numpy as np
import pytest
import scipy.signal
from field_signals import advanced, estimate_samples, leads, line, reduce_samples, sound
from wave_scenes import gaussian, matched, snapshots, steering, unit_vectors

from doaflow.estimators import Calibration, SensorArray, estimate
from doaflow.storage.trial.keys import Analysis
from doaflow.tasks.reduce import reducer
from doaflow.tasks.reduce.calibration import Fitted, recalibrated
from doaflow.tasks.stages.estimate import estimate_reduced

ANTENNAS, CHANNELS = SensorArray.circular(5, 0.27), 400e6 + 20e3 * np.arange(32)
GEOPHONES = SensorArray(np.random.default_rng(0).uniform(-50, 50, (8, 2)))


def through_errors(rng, clean, size=0.05):
    """With gains and phases that differ by about `size`, the same in every bin, and unit noise."""
    gains = np.exp(size * np.sqrt(2) * gaussian(rng, len(clean), 1, clean.shape[2], 1))
    return gains * clean + gaussian(rng, *clean.shape)


def test_a_band_holds_more_stations_than_antennas_each_with_its_own_channel():
    rng, truth = np.random.default_rng(1), np.arange(8) * 43 + 12
    levels = np.where(np.arange(32)[:, None] // 4 == np.arange(8), rng.uniform(5, 25, 8), -np.inf)
    clean = snapshots(rng, steering(ANTENNAS, truth, 3e8 / CHANNELS), levels, 200, 5, noise=0)
    found = estimate(through_errors(rng, clean, 0.02), ANTENNAS, frequencies=CHANNELS, speed=3e8)
    share, errors, _ = matched(found, truth)
    assert (share, np.abs(errors).max() < 2.5) == (1, True)
    np.testing.assert_array_equal(np.sort(found.low_frequency), [CHANNELS[::4]] * 5)


def test_delayed_echoes_do_not_hide_the_direct_path():
    rng, truth = np.random.default_rng(2), np.arange(10)[:, None] * 33.0 + [0, 65, -110]
    paths = [1, 0.6, 0.45] * np.exp(-2j * np.pi * np.outer(CHANNELS, [0, 1e-6, 3.1e-6]))
    atoms = np.array([steering(ANTENNAS, each, 3e8 / CHANNELS) for each in truth])
    data = 10 * (atoms @ paths[..., None]) * gaussian(rng, 10, 32, 1, 150)
    found = estimate(data + gaussian(rng, *data.shape), ANTENNAS, frequencies=CHANNELS, speed=3e8)
    assert (np.abs((found.azimuth.values[:, 0] - truth[:, 0] + 180) % 360 - 180) < 2).mean() >= 0.9


@pytest.mark.slow
def test_faint_ships_are_found_beside_loud_ones_and_the_array_errors_add_none():
    rng, array, hertz = (
        np.random.default_rng(3),
        SensorArray.uniform(24, 1.5),
        np.arange(150, 480, 12),
    )
    truth, levels = [38, 57, 72, 88, 104, 121, 141], [3, -9, 18, -11, 0, 10, -6]
    clean = snapshots(rng, steering(array, truth, 1500 / hertz), levels, 60, 8, noise=0)
    found = estimate(through_errors(rng, clean), array, frequencies=hertz, speed=1500)
    share, errors, deviations = matched(found, truth)
    assert (share >= 0.85, np.abs(errors).max() < 0.4) == (True, True)
    assert np.mean(np.abs(errors) < 2 * deviations) > 0.8


def test_two_sources_within_a_beam_are_parted_by_their_spectra():
    rng, array, hertz = (
        np.random.default_rng(4),
        SensorArray.circular(8, 0.12),
        np.arange(600, 3000, 60),
    )
    levels = np.where(np.arange(40)[:, None] % 2 == [0, 1], 0, -np.inf)
    data = snapshots(rng, steering(array, [70, 86], 343 / hertz), levels, 60, 10)
    share, errors, _ = matched(estimate(data, array, frequencies=hertz, speed=343), [70, 86])
    assert (share >= 0.9, np.abs(errors).max() < 1.5) == (True, True)


def test_a_dispersive_wave_is_one_source_and_two_speeds_in_the_same_bins_are_two():
    rng, hertz = np.random.default_rng(5), np.linspace(3, 9, 30)
    band = {"frequencies": hertz, "speed": (200, 1000)}
    dispersed = steering(GEOPHONES, [140], 280 * (9 / hertz) ** 0.6 / hertz)
    share, errors, _ = matched(
        estimate(snapshots(rng, dispersed, 14, 20, 8), GEOPHONES, **band), [140]
    )
    assert (share >= 0.85, np.abs(errors).max() < 1) == (True, True)
    both = np.dstack([steering(GEOPHONES, [140], speed / hertz) for speed in (280, 700)])
    found = estimate(snapshots(rng, both, [14, 9], 20, 4), GEOPHONES, **band)
    np.testing.assert_allclose(found.speed, [[280, 700]] * 4, rtol=0.03)


def test_a_wave_and_its_scatter_are_one_source():
    rng, hertz = np.random.default_rng(6), np.linspace(2, 9, 16)
    atoms = steering(GEOPHONES, [200, 172, 228], 400 / hertz)
    paths = [1, 0.3, 0.3] * np.exp(2j * np.pi * rng.random((10, 16, 3)) * [0, 1, 1])
    data = 6 * (atoms @ paths[..., None]) * gaussian(rng, 10, 16, 1, 40)
    found = estimate(
        data + gaussian(rng, *data.shape), GEOPHONES, frequencies=hertz, speed=(300, 900)
    )
    share, errors, _ = matched(found, [200])
    assert (share >= 0.9, np.abs(errors).max() < 2) == (True, True)


def test_heights_are_used_with_a_range_of_speeds_or_the_result_says_that_they_are_not():
    rng, hertz = np.random.default_rng(7), np.linspace(0.6, 4, 20)
    places = GEOPHONES.positions + np.outer(
        0.25 * GEOPHONES.positions[:, 0] + rng.normal(0, 7, 8), [0, 0, 1]
    )
    atoms = np.exp(2j * np.pi * hertz[:, None, None] / 340 * (places @ unit_vectors([100.0], 30)))
    data, hill = snapshots(rng, atoms, 12, 20, 6), SensorArray(places)
    found = estimate(data, hill, frequencies=hertz, speed=(280, 600))
    assert (np.abs(matched(found, [100])[1]).max() < 1, "warning" in found.attrs) == (True, False)
    level = estimate(data, hill, frequencies=hertz, speed=(280, 600), method="capon")
    assert "heights are not used" in level.attrs["warning"]
    assert np.abs(level.azimuth[:, 0] - 100).min() > 4


def among_raindrops(seconds=2):
    """Two faint, steady sources, and loud drops that strike the microphones unevenly."""
    rng, places = np.random.default_rng(8), line(8)
    samples = sound(rng, places, [55, 115], 8000 * seconds, noise=2)
    for start in rng.integers(0, len(samples) - 8, 20 * seconds):
        drop = np.zeros(len(samples))
        drop[start : start + 8] = 300 * rng.standard_normal(8)
        samples += advanced(drop, leads(places, 0)) * rng.standard_normal(8)
    return samples, places


def are_both_found(result):
    return (np.abs(result.azimuth.values[..., None] - [55, 115]) < 2).any(axis=1).all()


@pytest.mark.parametrize("piece_values", [2**20, 2**14])
def test_impulses_do_not_hide_steady_sources(piece_values, monkeypatch):
    monkeypatch.setattr(reducer, "PIECE_VALUES", piece_values)
    samples, places = among_raindrops()
    reduced = reduce_samples(samples.astype(np.int16), places, block_seconds=1, fft_size=64)
    assert are_both_found(estimate_reduced(reduced, Analysis()))
    assert 2 * reduced.quiet_factor.nbytes <= reduced.factor.nbytes
    without = reduced.drop_vars(["quiet_factor", "quiet_step", "quiet_share"])
    assert not are_both_found(estimate_reduced(without, Analysis()))


def test_nor_do_they_in_python_or_under_a_later_calibration():
    samples, places = among_raindrops()
    hertz, _, spectra = scipy.signal.stft(samples.T, 8000, nperseg=64, boundary=None)
    band = {"frequencies": hertz[4:24], "speed": 343, "bin_width": 125}
    assert are_both_found(estimate(spectra[:, 4:24].swapaxes(0, 1), SensorArray(places), **band))
    turns = np.exp(2j * np.pi * np.random.default_rng(9).random(8))
    spoilt = (scipy.signal.hilbert(samples, axis=0) * turns).real
    reduced = reduce_samples(spoilt, places, block_seconds=1, fft_size=64, channel_health=False)
    mended = recalibrated(reduced, None, Fitted(Calibration(turns)), False)
    assert are_both_found(estimate_reduced(mended, Analysis()))


def test_steady_sound_keeps_no_second_covariance():
    samples = sound(np.random.default_rng(10), line(8), [55], 16000)
    assert "quiet_factor" not in reduce_samples(samples, line(8), block_seconds=1, fft_size=64)


def test_the_default_frame_leaves_a_long_array_twice_as_many_snapshots_as_sensors():
    samples = sound(np.random.default_rng(11), line(48), [70])
    result = estimate_samples(samples, line(48), fft_size=None)
    assert (result.n_snapshots.item() > 96, result.n_sources.item()) == (True, 1)


def test_a_wave_forced_in_by_too_high_a_count_puts_the_block_in_doubt():
    """On this sparse line, the three sources' steering vectors nearly span that of 155°."""
    array, rng = SensorArray.minimum_redundancy(6, spacing=0.5), np.random.default_rng(12)
    data = snapshots(rng, steering(array, [53.3, 84.2, 114.2], 1.0), 10, 100, 60)
    data = data.reshape(60, 6, 100)
    assert (estimate(data, array, wavelength=1, n_sources=4).status == "ok").mean() < 0.05
