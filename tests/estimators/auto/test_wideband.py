import numpy as np
import pytest
import scipy.signal
from field_signals import RATE, circle, sound
from wave_scenes import SOUND, diffuse_noise, gaussian, matched, snapshots, steering

from doaflow.estimators import SensorArray, estimate

LINE = SensorArray.uniform(8, 0.04)
HERTZ = np.linspace(500, 4000, 24)


def run(data, array=LINE, **given):
    return estimate(data, array, frequencies=HERTZ, speed=SOUND, **given)


def test_bins_too_faint_alone_add_up_to_one_answer():
    data = snapshots(np.random.default_rng(0), steering(LINE, [65], SOUND / HERTZ), -13, 40, 60)
    share, errors, deviations = matched(run(data), [65])
    assert share >= 0.95
    assert np.mean(np.abs(errors) < 2 * deviations) > 0.88
    alone = estimate(data[:, -1], LINE, wavelength=SOUND / HERTZ[-1])
    assert (alone["n_sources"] == 1).mean() < 0.5


def test_loud_bins_do_not_drown_a_source_in_another_part_of_the_band():
    levels = np.full((24, 2), -np.inf)
    levels[:8, 0], levels[20:, 1] = 15, 0
    data = snapshots(
        np.random.default_rng(1), steering(LINE, [50, 120], SOUND / HERTZ), levels, 40, 40
    )
    data[:, :8] *= 1000
    result = run(data)
    share, errors, _ = matched(result, [50, 120])
    assert share >= 0.95
    assert np.abs(errors).max() < 1.5
    assert result["power"][:, 0].mean() == pytest.approx(8 * 10**1.5 * 1e6, rel=0.05)


def test_low_bins_settle_the_aliases_of_high_ones():
    wide = SensorArray.uniform(8, 0.15)
    data = snapshots(np.random.default_rng(2), steering(wide, [25, 105], SOUND / HERTZ), 0, 40, 30)
    with pytest.warns(UserWarning, match="alias"):
        result = run(data, wide)
    share, errors, _ = matched(result, [25, 105])
    assert share >= 0.95
    assert np.abs(errors).max() < 0.5
    assert (result["status"] == "ok").all()


@pytest.mark.slow
@pytest.mark.parametrize("array", [LINE, SensorArray.circular(6, 0.06)])
def test_diffuse_noise_is_no_source_and_pulls_none_aside(array):
    rng = np.random.default_rng(3)
    noise = diffuse_noise(rng, array, SOUND / HERTZ, 60, 40)
    noise += 0.1 * gaussian(rng, *noise.shape)
    assert (run(noise, array)["n_sources"] > 0).mean() <= 0.05
    source = snapshots(rng, steering(array, [25], SOUND / HERTZ), -3, 60, 40, noise=0)
    share, errors, _ = matched(run(noise + source, array), [25])
    assert share >= 0.95
    assert abs(errors.mean()) < 0.2


def test_sensors_of_uneven_gain_give_the_same_sources():
    rng = np.random.default_rng(4)
    data = snapshots(rng, steering(LINE, [55, 115], SOUND / HERTZ), [18, 10], 60, 30)
    share, errors, _ = matched(run(data * 10 ** rng.normal(0, 3 / 20, (30, 1, 8, 1))), [55, 115])
    assert share >= 0.9
    assert np.abs(errors).max() < 0.5


def test_empty_bins_do_no_harm():
    data = snapshots(np.random.default_rng(5), steering(LINE, [65], SOUND / HERTZ), 5, 40, 10)
    data[:, 5:15] = 0
    share, errors, _ = matched(run(data), [65])
    assert share >= 0.9
    assert np.abs(errors).max() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("azimuths", "noise"), [([200], 0.01), ([200], 0.1), ([], 1.0)])
def test_bins_of_a_hann_window_raise_no_false_source(azimuths, noise):
    positions, size, frames, blocks = circle(8), 128, 60, 40
    samples = sound(np.random.default_rng(0), positions, azimuths, size * frames * blocks, noise)
    hertz, _, spectra = scipy.signal.stft(samples.T, RATE, nperseg=size, noverlap=0, boundary=None)
    data = spectra[:, 8:40].reshape(8, 32, blocks, frames).transpose(2, 1, 0, 3)
    band = {"frequencies": hertz[8:40], "speed": SOUND, "bin_width": RATE / size}
    result = estimate(data, SensorArray(positions), **band)
    assert (result["n_sources"] == len(azimuths)).mean() >= 0.95
    assert np.allclose(result["azimuth"][:, : len(azimuths)], azimuths, atol=0.5)
