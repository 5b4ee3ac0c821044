"""The gridless methods off a regular line, against the bound, CVXPY and each other."""

import numpy as np
import pytest

from doaflow.estimators import Calibration, SensorArray, cramer_rao_bound, estimate, simulate
from doaflow.estimators.gridless.circle import _mixings
from doaflow.estimators.model.manifold import manifold_of
from doaflow.estimators.model.waves import Waves

RING, SMALL = SensorArray.circular(8, 0.6), SensorArray.circular(5, 0.3)
SURVEYED = SensorArray(0.5 * np.arange(8) + np.random.default_rng(0).normal(0, 0.02, 8))
TOEPLITZ = ["gls", "anm", "ram"]


def scene(array, azimuths, power=10, n_snapshots=100, **more):
    return simulate(
        array, azimuths, wavelength=1, power=power, n_snapshots=n_snapshots, seed=0, **more
    )


def found(data, array, method, count=None, **more):
    return estimate(data, array, wavelength=1, method=method, n_sources=count, **more)


@pytest.mark.parametrize("array", [RING, SURVEYED])
def test_the_virtual_line_gives_the_steering_vectors(array):
    manifold, azimuths = manifold_of(array, Waves(1.0)), np.array([0.3, 77.7, 161.2])
    (mixing,) = _mixings(manifold)
    orders = np.arange(mixing.shape[1]) - mixing.shape[1] // 2
    virtual = np.exp(1j * np.outer(orders, np.radians(azimuths)))
    assert mixing @ virtual == pytest.approx(
        manifold.steering(manifold.points(azimuths))[0], abs=1e-5
    )


@pytest.mark.parametrize("power", [1, 1e4])
@pytest.mark.parametrize("method", ["gls", "sfw"])
def test_a_ring_reaches_the_bound(method, power):
    truth = [5.0, 130.0, 250.0]
    result = found(scene(RING, truth, power, n_blocks=40), RING, method, 3)
    bound = cramer_rao_bound(RING, truth, wavelength=1, n_snapshots=100, power=power).diagonal()
    assert np.sqrt(np.mean((np.sort(result.azimuth) - truth) ** 2 / bound)) < 1.2


@pytest.mark.parametrize("refine", ["music", "none"])
@pytest.mark.parametrize("method", TOEPLITZ)
def test_a_surveyed_line_is_counted_and_solved(method, refine):
    result = found(scene(SURVEYED, [53, 114], 100), SURVEYED, method, refine=refine)
    assert np.sort(result.azimuth.values[0]) == pytest.approx([53, 114], abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("gls", {}),
        ("gls", {"noise": "per-sensor"}),
        ("anm", {}),
        ("anm", {"form": "bounded"}),
        ("ram", {"steps": 2}),
    ],
)
def test_cvxpy_reaches_the_same_optimum(method, options):
    data = scene(SMALL, [40, 200], 3)
    ours, theirs = (
        found(data, SMALL, method, 2, options=options, backend=b) for b in ("native", "cvxpy")
    )
    assert ours.objective.item() == pytest.approx(theirs.objective.item(), rel=5e-4)
    assert ours.azimuth.values == pytest.approx(theirs.azimuth.values, abs=0.05)


@pytest.mark.parametrize("noise", ["equal", "per-sensor"])
def test_sliding_reaches_the_optimum_of_the_semidefinite_program(noise):
    data = scene(RING, [40, 200])
    exact, slid = (
        found(data, RING, m, 2, options={"noise": noise}).objective.item() for m in ("gls", "sfw")
    )
    assert slid == pytest.approx(exact - 2 * len(RING), abs=3e-3)


@pytest.mark.parametrize("method", [*TOEPLITZ, "sfw"])
def test_a_band_with_a_pattern(method):
    turns, hertz = np.arange(0, 360, 10), [0.6, 0.8, 1.0]
    outwards = 1 + 0.6 * np.cos(np.radians(turns[:, None] - 45 * np.arange(8)))
    array = SensorArray(RING.positions, Calibration(outwards, azimuths=turns))
    data = [
        simulate(array, [41, 203], wavelength=1 / f, n_snapshots=100, power=30, seed=n)
        for n, f in enumerate(hertz)
    ]
    result = estimate(data, array, frequencies=hertz, speed=1, method=method)
    assert np.sort(result.azimuth.values[0]) == pytest.approx([41, 203], abs=0.5)


@pytest.mark.parametrize("method", [*TOEPLITZ, "sfw"])
@pytest.mark.parametrize("error", [0, 0.02])
def test_more_sources_than_sensors(method, error):
    places = SensorArray.nested(3, 3, 0.5).positions[:, 0]
    array = SensorArray(places + np.random.default_rng(0).normal(0, error, 6))
    truth = np.linspace(35, 145, 8)
    result = found(scene(array, truth, 1, 1000), array, method, 8)
    assert np.sort(result.azimuth.values[0]) == pytest.approx(truth, abs=np.diff(truth)[0] / 4)


def test_sliding_has_no_grid_error_in_elevation_or_speed():
    result = found(
        scene(RING, [41.3, 203.7], 1e5, elevation=[21.1, 48.4]), RING, "sfw", elevation=True
    )
    assert np.sort(result.azimuth.values[0]) == pytest.approx([41.3, 203.7], abs=0.02)
    assert np.sort(result.elevation.values[0]) == pytest.approx([21.1, 48.4], abs=0.05)
    result = estimate(
        scene(RING, 41.3, 1e5)[None], RING, frequencies=[340], speed=(250, 700), method="sfw"
    )
    assert result.speed.item() == pytest.approx(340, abs=0.1)


def test_what_cannot_be_done_is_refused():
    wide = SensorArray.circular(8, 30)
    with pytest.raises(ValueError, match=r"60 wavelengths across.*fit: auto, sfw, bartlett"):
        found(scene(wide, 40), wide, "gls")
    with pytest.raises(ValueError, match="regular line"):
        found(scene(RING, 40), RING, "anm", options={"solver": "admm"})
