import subprocess
import sys

import numpy as np
import pytest
from wave_scenes import gaussian, snapshots, steering

from doaflow.estimators import (
    METHODS,
    AliasingWarning,
    SensorArray,
    estimate,
    estimate_from_covariance,
)

LINE = SensorArray.uniform(8, 0.5)
TRUTH = [110.0, 55.0]


def scene(blocks=1, length=200, seed=0):
    rng = np.random.default_rng(seed)
    return snapshots(rng, steering(LINE, TRUTH), [20, 10], length, blocks)


@pytest.mark.parametrize("method", ["auto", "gls"])
def test_sources_come_strongest_first_with_powers_in_the_data_units(method):
    result = estimate(3 * scene(length=5000)[0], LINE, wavelength=1, method=method).isel(block=0)
    assert result["status"].item() == "ok"
    np.testing.assert_allclose(result["azimuth"], TRUTH, atol=0.05)
    np.testing.assert_allclose(result["power"], [900, 90], rtol=0.06)
    np.testing.assert_allclose(result["snr"], [20, 10], atol=0.3)
    assert result["noise_power"].item() == pytest.approx(9, rel=0.03)
    assert result["spectrum"].idxmax().item() == TRUTH[0]
    assert result["azimuth"].attrs["units"] == "degree"


@pytest.mark.parametrize("method", ["auto", "gls"])
def test_bad_blocks_get_a_status_and_leave_the_others_alone(method):
    data = scene(blocks=5)
    alone = estimate(data[[0, 4]], LINE, wavelength=1, method=method)
    data[1], data[2, 3, 7], data[3, 0, 0] = 0, np.nan, np.inf
    result = estimate(data, LINE, wavelength=1, method=method)
    assert list(result["status"].values) == ["ok", "silent", "not_finite", "not_finite", "ok"]
    assert result["azimuth"][1:4].isnull().all()
    assert list(result["n_sources"].values) == [2, 0, 0, 0, 2]
    np.testing.assert_allclose(result["azimuth"][[0, 4]], alone["azimuth"], atol=1e-9)


def test_a_sensor_that_is_exactly_zero_is_left_out():
    data = scene(blocks=2)
    data[0, 3], data[1, 1:] = 0, 0
    result = estimate(data, LINE, wavelength=1)
    np.testing.assert_allclose(result["azimuth"][0], TRUTH, atol=0.2)
    assert list(result["status"].values) == ["ok", "too_few_channels"]


@pytest.mark.parametrize("scale", [1e-150, 1e-9, 1e9, 1e150])
def test_scale_and_channel_order_do_not_matter(scale):
    data, order = scene(blocks=3), np.random.default_rng(1).permutation(8)
    plain = estimate(data, LINE, wavelength=1)
    other = estimate(scale * data[:, order], SensorArray(LINE.positions[order]), wavelength=1)
    np.testing.assert_allclose(other["azimuth"], plain["azimuth"], atol=1e-5)
    np.testing.assert_allclose(other["power"], plain["power"] * scale**2, rtol=1e-6)


@pytest.mark.parametrize("length", [1, 3, 200])
def test_the_covariance_gives_what_the_snapshots_give(length):
    data = scene(blocks=4, length=length)
    covariance = data @ data.conj().swapaxes(1, 2) / length
    direct = estimate(data, LINE, wavelength=1)
    reduced = estimate_from_covariance(covariance, LINE, n_snapshots=length, wavelength=1)
    for name in ("azimuth", "azimuth_std", "power", "noise_power"):
        np.testing.assert_allclose(reduced[name], direct[name], rtol=1e-4)


@pytest.mark.parametrize("length", [1, 4, 50])
def test_noiseless_data_give_exact_directions(length):
    data = snapshots(np.random.default_rng(2), steering(LINE, TRUTH), [6, 0], length, 5, noise=0)
    result = estimate(data, LINE, wavelength=1)
    np.testing.assert_allclose(np.sort(result["azimuth"]), [sorted(TRUTH)] * 5, atol=1e-4)


def test_an_undersampled_line_warns_and_flags_the_blocks_that_alias():
    wide, rng = SensorArray.uniform(8, 0.7), np.random.default_rng(3)
    data = np.concatenate(
        [snapshots(rng, steering(wide, [angle]), 20, 50, 1) for angle in (85, 20)]
    )
    with pytest.warns(AliasingWarning, match="0.7 wavelengths"):
        result = estimate(data, wide, wavelength=1)
    assert list(result["status"].values) == ["ok", "ambiguous"]
    twin = np.degrees(np.arccos(np.cos(np.radians(20)) - 1 / 0.7))
    np.testing.assert_allclose(result["azimuth"][:, 0], [85, twin], atol=0.1)


def test_a_coarse_answer_has_a_wide_error_bar():
    coarse = {"method": "omp", "n_sources": 2, "options": {"grid_size": 40}}
    result = estimate(scene(blocks=50), LINE, wavelength=1, **coarse)
    errors = np.abs(result["azimuth"].values - TRUTH)
    assert errors.max() > 5 * estimate(scene(), LINE, wavelength=1)["azimuth_std"].max()
    assert np.mean(errors < 2 * result["azimuth_std"].values) > 0.95


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"wavelength": None}, "either a wavelength"),
        ({"wavelength": -1}, "must be positive"),
        ({"speed": 343}, "goes with frequencies"),
        ({"method": "musik"}, "did you mean 'music'"),
        ({"n_sources": 8}, "at most 7"),
        ({"n_sources": 1.5}, "whole number"),
        ({"false_alarm": 0}, "between 0 and 1"),
        ({"order": "bic"}, "unknown order"),
        ({"backend": "cvxpy"}, "no cvxpy back end"),
        ({"method": "gls", "options": {"nois": "equal"}}, "did you mean 'noise'"),
        ({"method": "gls", "options": {"noise": "pink"}}, "bad option of gls"),
    ],
)
def test_bad_arguments_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        estimate(scene(), LINE, **({"wavelength": 1} | given))


def test_bad_data_are_named():
    with pytest.raises(ValueError, match=r"for 8 sensors.*not \(200, 8\)"):
        estimate(scene()[0].T, LINE, wavelength=1)
    crooked = gaussian(np.random.default_rng(0), 8, 8)
    with pytest.raises(ValueError, match="not Hermitian"):
        estimate_from_covariance(crooked, LINE, n_snapshots=9, wavelength=1)
    with pytest.raises(ValueError, match="negative eigenvalue"):
        estimate_from_covariance(crooked + crooked.conj().T, LINE, n_snapshots=9, wavelength=1)


def test_a_method_that_does_not_fit_names_those_that_do():
    with pytest.raises(ValueError, match=r"methods that fit: auto, .*music") as refusal:
        estimate(np.ones((6, 20)), SensorArray.circular(6, 0.4), wavelength=1, method="emac")
    named = str(refusal.value).split("fit: ")[1].split(", ")
    assert named == [name for name, entry in METHODS.items() if "any geometry" in entry.supports]


def test_no_blocks_give_an_empty_result():
    assert estimate(np.empty((0, 8, 10)), LINE, wavelength=1).sizes["block"] == 0


def test_estimators_load_no_scheduler_store_or_general_solver():
    script = (
        "import sys, doaflow.estimators;"
        "print(*{'prefect', 'dask', 'distributed', 'zarr', 'cvxpy'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == ""


@pytest.mark.slow
def test_a_given_source_that_noise_could_have_made_is_ambiguous():
    result = estimate(scene(blocks=200), LINE, wavelength=1, method="nls", n_sources=3)
    # A third source within a beam of a real one only splits it, which its error bar shows.
    invented = (np.abs(result["azimuth"].values[..., None] - TRUTH).min(axis=2) > 13).any(axis=1)
    assert invented.sum() >= 100
    assert (result["status"][invented] == "ambiguous").mean() > 0.95
    assert (estimate(scene(blocks=20), LINE, wavelength=1, n_sources=2)["status"] == "ok").all()


def test_a_dead_sensor_that_defeats_an_option_costs_only_its_block():
    data = scene(blocks=2)
    data[0, 3] = 0
    result = estimate(data, LINE, wavelength=1, method="music", options={"subarray_size": 6})
    assert list(result["status"].values) == ["too_few_channels", "ok"]


@pytest.mark.parametrize("places", [[3, 0, 5, 1, 4, 2], [7, 0, 1, 4]])
def test_the_spectrum_is_the_delay_and_sum_beam(places):
    x, hertz = 0.04 * np.array(places) + 2, np.array([1000.0, 2500.0, 4000.0])
    data = np.random.default_rng(0).normal(size=(3, len(x), 5, 2)).view(complex)[..., 0]
    result = estimate(data, SensorArray(x), frequencies=hertz, speed=343)
    cosines = np.cos(np.radians(result["angle"].values))
    steering = np.exp(2j * np.pi * np.einsum("b,g,m->bgm", hertz / 343, cosines, x))
    beams = (np.abs(steering.conj() @ data) ** 2).mean(axis=2) / len(x) ** 2
    relative = beams / (np.abs(data) ** 2).mean(axis=(1, 2))[:, None]
    assert result["spectrum"].values[0] == pytest.approx(10 * np.log10(relative.mean(0)), abs=1e-3)
