import numpy as np
import pytest
from wave_scenes import gaussian, matched, snapshots, steering

from doaflow.estimators import SensorArray, cramer_rao_bound, estimate

LINE = SensorArray.uniform(12, 0.5)
SCATTERED = SensorArray(np.random.default_rng(0).uniform(0, 2, (9, 2)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("array", "truth", "snr_db", "length", "model"),
    [
        pytest.param(LINE, [48, 93, 131], -6, 150, "stochastic", id="faint"),
        pytest.param(LINE, [100, 102.5], 18, 300, "stochastic", id="close"),
        pytest.param(LINE, [48, 93, 131], [35, 2, 5], 100, "stochastic", id="loud and weak"),
        pytest.param(LINE, [60, 110], 14, 3, "stochastic", id="three snapshots"),
        pytest.param(SensorArray.uniform(24, 0.5), [60, 75, 120], 18, 1, "stochastic", id="one"),
        pytest.param(SensorArray.uniform(2, 0.4), [70], 8, 100, "stochastic", id="pair"),
        pytest.param(
            SensorArray.uniform(7, 0.5), [35, 62, 90, 118, 145], 12, 200, "stochastic", id="full"
        ),
        pytest.param(SensorArray.uniform(12, 0.35), [14, 100], 18, 200, "stochastic", id="endfire"),
        pytest.param(SensorArray.circular(9, 0.7), [0, 140], 5, 80, "stochastic", id="north seam"),
        pytest.param(SCATTERED, [20, 170, 290], 5, 80, "stochastic", id="scattered"),
        pytest.param(
            SensorArray.nested(2, 3, 0.5), [40, 62, 81, 100, 119, 140], 8, 1500, "uncorrelated",
            id="more sources than sensors",
        ),
    ],
)  # fmt: skip
def test_count_is_right_errors_reach_the_bound_and_error_bars_cover(
    array, truth, snr_db, length, model
):
    data = snapshots(np.random.default_rng(1), steering(array, truth), snr_db, length, 120)
    share, errors, deviations = matched(estimate(data, array, wavelength=1), truth)
    power = 10 ** (np.broadcast_to(snr_db, len(truth)) / 10)
    bound = cramer_rao_bound(
        array, truth, wavelength=1, n_snapshots=length, power=power, model=model
    )
    assert share >= 0.95
    # Three snapshots hold less than the nominal power, 1.5 times in the mean of its inverse.
    allowed = 1.45 if length == 3 else 1.2
    assert np.sqrt(np.mean(errors**2 / bound.diagonal())) < allowed
    assert 0.89 < np.mean(np.abs(errors) < 2 * deviations) < 0.995


@pytest.mark.parametrize(
    ("array", "truth"),
    [(LINE, [45, 72, 100, 128]), (LINE, [85, 91]), (SensorArray.circular(10, 0.8), [10, 120, 230])],
)
def test_coherent_sources_are_resolved(array, truth):
    rng = np.random.default_rng(2)
    data = snapshots(rng, steering(array, truth), 18, 100, 60, coherent=True)
    share, errors, _ = matched(estimate(data, array, wavelength=1), truth)
    assert share >= 0.95
    assert np.abs(errors).max() < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "array", [LINE, SensorArray.uniform(9, 0.25), SensorArray.circular(8, 0.6)]
)
def test_calibration_errors_add_no_sources_and_widen_the_error_bars(array):
    rng, truth = np.random.default_rng(3), [58, 117]
    clean = snapshots(rng, steering(array, truth), 25, 500, 80, noise=0)
    gains = np.exp(0.09 * np.sqrt(2) * gaussian(rng, 80, len(array), 1))  # 0.8 dB and 5°
    result = estimate(gains * clean + gaussian(rng, *clean.shape), array, wavelength=1)
    share, errors, deviations = matched(result, truth)
    bound = cramer_rao_bound(array, truth, wavelength=1, n_snapshots=500, power=10**2.5)
    assert share >= 0.95
    assert errors.std() > 5 * np.sqrt(bound.diagonal().max())
    assert np.mean(np.abs(errors) < 2 * deviations) > 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("array", "length"), [(LINE, 1), (LINE, 5), (LINE, 100), (SensorArray.circular(5, 0.4), 40)]
)
def test_false_alarms_follow_the_one_knob(array, length):
    data = gaussian(np.random.default_rng(4), 1000, len(array), length)
    for level, least, most in ((0.01, 0, 0.018), (0.1, 0.035, 0.12)):
        result = estimate(data, array, wavelength=1, false_alarm=level)
        assert least <= (result["n_sources"] > 0).mean() <= most


def test_uneven_noise_is_no_source_and_hides_none():
    rng = np.random.default_rng(5)
    noise = 10 ** rng.random((300, 12, 1)) * gaussian(rng, 300, 12, 200)  # 20 dB between sensors
    assert (estimate(noise, LINE, wavelength=1)["n_sources"] > 0).mean() <= 0.02
    sources = snapshots(rng, steering(LINE, [70, 120]), 3, 200, 60, noise=0)
    share, errors, _ = matched(estimate(sources + noise[:60], LINE, wavelength=1), [70, 120])
    assert share >= 0.95
    assert np.abs(errors).max() < 1.5


@pytest.mark.slow
def test_a_coherent_field_that_is_no_plane_wave_gets_no_bearing():
    rng = np.random.default_rng(6)
    scrambled = np.exp(2j * np.pi * rng.random((100, 12, 1))) * gaussian(rng, 100, 1, 200)
    result = estimate(10 * scrambled + gaussian(rng, 100, 12, 200), LINE, wavelength=1)
    assert (result["n_sources"] > 0).mean() <= 0.05


def test_a_given_count_takes_the_strongest():
    data = snapshots(np.random.default_rng(7), steering(LINE, [40, 90, 140]), [5, 20, 12], 200, 10)
    result = estimate(data, LINE, wavelength=1, n_sources=2)
    np.testing.assert_allclose(result["azimuth"], [[90, 140]] * 10, atol=0.5)
    assert estimate(data, LINE, wavelength=1, n_sources=0)["azimuth"].isnull().all()
