import numpy as np
import pytest
from grid_scenes import LINE, RING, errors, plane_waves, run, snapshots
from scipy.optimize import minimize

from doaflow.estimators import SensorArray, cramer_rao_bound

SMOOTHABLE = ["capon", "music", "root-music", "esprit"]
THREE = [52.3, 85.6, 117.2]


def covariance_of(data):
    return data @ data.conj().T / data.shape[1]


def steering(azimuths):
    return plane_waves(azimuths, np.eye(len(azimuths)))


def azimuths_of(roots):
    return np.sort(np.degrees(np.arccos(np.angle(roots) / np.pi)))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bartlett", "capon", "music"])
def test_spectra_and_peaks_follow_the_textbook_formulas(method):
    data = snapshots(THREE, 0, blocks=1)[0]
    covariance = covariance_of(data) / np.mean(np.abs(data) ** 2)
    noise_space = np.linalg.eigh(covariance)[1][:, :-3]
    matrix, exponent = {
        "bartlett": (covariance / len(LINE) ** 2, 1),
        "capon": (np.linalg.inv(covariance), -1),
        "music": (noise_space @ noise_space.conj().T, -1),
    }[method]

    def spectrum(azimuths):
        atoms = steering(azimuths)
        return (atoms.conj() * (matrix @ atoms)).sum(axis=0).real ** exponent

    result = run(data, method, 3, grid_size=46, **({"loading": 0.0} if method == "capon" else {}))
    expected = spectrum(result.grid_azimuth.values)
    expected /= expected.max() if method == "music" else 1
    np.testing.assert_allclose(result.grid_power[0], expected, rtol=1e-6)
    fine = np.linspace(-2, 2, 4001)
    peaks = [centre + fine[spectrum(centre + fine).argmax()] for centre in THREE]
    np.testing.assert_allclose(np.sort(result.azimuth[0]), peaks, atol=1e-3)


@pytest.mark.parametrize(("sensors", "snr"), [(4, 10), (12, -10), (12, 40), (40, 0)])
def test_root_music_agrees_with_numpy_roots(sensors, snr):
    array = SensorArray.uniform(sensors, 0.5)
    data = snapshots(THREE, snr, array=array, blocks=10)
    for block, found in zip(
        data, run(data, "root-music", 3, array, forward_backward=False).azimuth.values, strict=True
    ):
        noise_space = np.linalg.eigh(covariance_of(block))[1][:, :-3]
        projector = noise_space @ noise_space.conj().T
        roots = np.roots([np.trace(projector, lag) for lag in range(sensors - 1, -sensors, -1)])
        inner = roots[np.argsort(np.abs(roots))][: sensors - 1]
        np.testing.assert_allclose(np.sort(found), azimuths_of(inner[-3:]), atol=1e-4)


def test_esprit_is_the_total_least_squares_solution():
    data = snapshots(THREE, 0, blocks=1)[0]
    signal = np.linalg.svd(data)[0][:, :3]
    left, values, right = np.linalg.svd(np.c_[signal[:-1], signal[1:]])
    nearest = (left[:, :3] * values[:3]) @ right[:3]
    rotation = np.linalg.lstsq(nearest[:, :3], nearest[:, 3:])[0]
    expected = azimuths_of(np.linalg.eigvals(rotation))
    np.testing.assert_allclose(np.sort(run(data, "esprit", 3).azimuth[0]), expected, atol=1e-8)


def test_nls_reaches_the_minimum_that_scipy_finds():
    truth = [70.0, 76.0, 120.0]
    data = snapshots(truth, 5, length=8, blocks=1)[0]

    def misfit(azimuths):
        return np.linalg.lstsq(steering(azimuths), data)[1].sum()

    best, result = minimize(misfit, truth, method="Nelder-Mead"), run(data, "nls", 3)
    np.testing.assert_allclose(np.sort(result.azimuth[0]), best.x, atol=0.01)
    scale = np.mean(np.abs(data) ** 2) * data.shape[1]
    assert result.objective.item() == pytest.approx(best.fun / scale, rel=1e-5)


@pytest.mark.parametrize("method", ["music", "root-music", "nls"])
def test_efficient_methods_reach_the_bound(method):
    result = run(snapshots(THREE, 10, blocks=200), method, 3)
    bound = cramer_rao_bound(LINE, THREE, wavelength=1.0, n_snapshots=100, noise_power=0.1)
    assert np.mean(errors(result, THREE) ** 2) / bound.diagonal().mean() == pytest.approx(
        1, abs=0.2
    )


@pytest.mark.parametrize("options", [{}, {"subarray_size": 8}, {"forward_backward": True}])
@pytest.mark.parametrize("method", SMOOTHABLE)
def test_smoothing_separates_coherent_sources(method, options):
    truth, gains = [70.0, 82.0], np.array([1, np.exp(2j)])
    data = snapshots(truth, 25, power=np.outer(gains, gains.conj()))
    assert errors(run(data, method, 2, **options), truth).max() < 0.3
    plain = run(data, method, 2, forward_backward=False)
    assert not np.allclose(np.sort(plain.azimuth), truth, atol=0.3)


@pytest.mark.parametrize("method", SMOOTHABLE)
def test_blocks_of_full_rank_are_not_smoothed(method):
    data = snapshots(THREE, 0)
    plain = run(data, method, 3, forward_backward=False)
    np.testing.assert_array_equal(run(data, method, 3).azimuth, plain.azimuth)


@pytest.mark.parametrize(
    ("array", "size", "message"),
    [(RING, 8, "need a uniform line"), (LINE, 13, "only 12 sensors"), (LINE, 3, "at most 2")],
)
def test_impossible_smoothing_is_refused(array, size, message):
    with pytest.raises(ValueError, match=message):
        run(snapshots(THREE, array=array), "music", 3, array, subarray_size=size)


@pytest.mark.parametrize("method", ["root-music", "esprit"])
def test_line_methods_name_the_methods_that_fit_a_ring(method):
    with pytest.raises(ValueError, match=r"methods that fit: .*music"):
        run(snapshots(THREE, array=RING), method, 3, RING)


@pytest.mark.parametrize("method", ["bartlett", "capon", "joint-sparse"])
def test_an_unresolved_pair_is_not_made_up_with_a_sidelobe(method):
    result = run(snapshots([80.0, 81.5, 120.0], 10, length=400, blocks=5), method, 3)
    found = result.azimuth.values[np.isfinite(result.azimuth.values)]
    assert (result.n_sources >= 2).all()
    assert np.minimum(np.abs(found - 80.75), np.abs(found - 120)).max() < 2


def test_loud_channels_do_not_make_sources_pass_for_sidelobes():
    noise = np.where(np.arange(12) % 4 == 1, 50.0, 1.0)
    data = snapshots(THREE, length=2000, noise_power=noise)
    np.testing.assert_allclose(np.sort(run(data, "capon", 3).azimuth), [THREE] * 3, atol=1.0)


def test_nls_escapes_the_sidelobes_of_a_small_ring_on_one_snapshot():
    ring, truth = SensorArray.circular(8, 0.6), [0.0, 130.0]
    turns = np.exp(2j * np.pi * np.arange(12) / 12)
    data = np.array([plane_waves(truth, [[1], [turn]], ring) for turn in turns])
    assert errors(run(data, "nls", 2, ring), truth).max() < 1e-3


@pytest.mark.parametrize(("length", "tolerance"), [(1, 1e-6), (20_000, 0.004)])
def test_srp_phat_is_the_beam_of_phase_transformed_frames(length, tolerance):
    """With gains that would spoil a plain beam."""
    data = snapshots(THREE, 5, length, blocks=1)[0] * np.linspace(0.3, 3, len(LINE))[:, None]
    result = run(data, "srp-phat", 1, grid_size=91)
    beams = steering(result.grid_azimuth.values).conj().T @ (data / abs(data)) / len(LINE)
    np.testing.assert_allclose(result.grid_power[0], (abs(beams) ** 2).mean(axis=1), atol=tolerance)


def test_mvdr_is_capon():
    data = snapshots(THREE)
    assert run(data, "mvdr", 3, loading=0.1).azimuth.equals(
        run(data, "capon", 3, loading=0.1).azimuth
    )
