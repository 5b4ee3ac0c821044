import numpy as np
import pytest

from doaflow.estimators import METHODS, Calibration, SensorArray, cramer_rao_bound, estimate
from doaflow.estimators.model.directions import moved
from doaflow.estimators.model.manifold import manifold_of
from doaflow.estimators.model.waves import Waves

RING = SensorArray.circular(7, 0.5).positions
LINE = SensorArray.uniform(7, 0.45).positions
TURNS = np.arange(0.0, 360, 10)


def gains(azimuths):
    """(azimuths, 7): outward-facing sensors with a phase that depends on the direction too."""
    off_axis = np.radians(azimuths)[:, None] - 2 * np.pi * np.arange(7) / 7
    return (1 + 0.6 * np.cos(off_axis)) * np.exp(0.5j * np.sin(2 * off_axis) + 1j * np.arange(7))


def heard(positions, azimuths):
    turn = np.radians(azimuths)
    return (
        gains(azimuths)
        * np.exp(2j * np.pi * np.c_[np.cos(turn), np.sin(turn)] @ positions[:, :2].T)
    ).T


def noise(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


@pytest.mark.parametrize("calibration", [None, Calibration(gains(TURNS), azimuths=TURNS)])
@pytest.mark.parametrize(
    ("positions", "speed", "elevation"),
    [
        (LINE, 1.0, False),
        (RING, 1.0, False),
        (RING * [1, 0.7, 0], 1.0, True),
        (RING + np.outer(np.arange(7) % 2, [0, 0, 0.4]), 1.0, True),
        (RING, (1.0, 5.0), False),
    ],
)
def test_slopes_are_the_steering_vectors_derivatives(positions, speed, elevation, calibration):
    waves = Waves(frequencies=(0.6, 1.0), speed=speed)
    manifold = manifold_of(SensorArray(positions, calibration), waves, elevation)
    points = manifold.points(np.array([23.0, 131.0]), 35.0 * elevation)
    points *= 0.7 if waves.speed_range else 1
    rows, size = manifold.steering_rows(points), manifold.space.dimension
    assert np.allclose(np.sum(np.abs(rows) ** 2, axis=2), 7)
    slopes = manifold.slope_rows(points, rows)
    for column, step in enumerate(1e-6 * np.eye(2 * size)):
        ahead, behind = (
            manifold.steering_rows(moved(manifold.space, points, s)) for s in (step, -step)
        )
        assert np.allclose(slopes[:, column], (ahead - behind)[:, column // size] / 2e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("positions", "turns", "elevation"),
    [
        (RING, TURNS, False),
        (RING * [0.7, 1, 0], TURNS, True),
        (LINE, TURNS[:19], False),
        (RING, TURNS[2:16], False),
    ],
)
def test_a_pattern_is_interpolated_between_its_azimuths(positions, turns, elevation):
    calibration = Calibration(gains(turns), azimuths=turns)
    manifold = manifold_of(SensorArray(positions, calibration), Waves(1.0), elevation)
    azimuths = np.array([47.3, 84.0, 125.5])
    found = manifold.steering(manifold.points(azimuths))[0] * calibration.common(None).T
    true = heard(positions, azimuths)
    overlap = np.abs(np.sum(found.conj() * true, axis=0))
    assert (overlap / np.linalg.norm(found, axis=0) / np.linalg.norm(true, axis=0) > 1 - 1e-7).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", [n for n, m in METHODS.items() if "any geometry" in m.supports])
def test_every_method_for_any_geometry_uses_a_pattern(method):
    rng, truth = np.random.default_rng(0), np.array([47.3, 203.0])
    truth = truth[:1] if method in ("bartlett", "srp-phat") else truth  # sidelobes bias a pair
    data = heard(RING, truth) @ (10 * noise(rng, len(truth), 200)) + noise(rng, 7, 200)
    array = SensorArray(RING, Calibration(gains(TURNS), azimuths=TURNS))
    found = estimate(data, array, wavelength=1, method=method, n_sources=len(truth))["azimuth"]
    assert np.abs(np.sort(found.values[0]) - truth).max() < 1


def test_auto_reaches_the_bound_of_a_patterned_array():
    rng, truth = np.random.default_rng(1), np.array([47.3, 203.0])
    array = SensorArray(RING, Calibration(gains(TURNS), azimuths=TURNS))
    level = np.sqrt(np.mean(np.abs(gains(TURNS)) ** 2))
    data = heard(RING, truth) @ (3 * noise(rng, 200, 2, 100)) + level * noise(rng, 200, 7, 100)
    found = estimate(data, array, wavelength=1, n_sources=2)["azimuth"].values
    bound = cramer_rao_bound(array, truth, wavelength=1, n_snapshots=100, power=9).diagonal()
    assert np.mean((np.sort(found) - truth) ** 2 / bound) == pytest.approx(1, abs=0.25)


def test_a_method_that_needs_alike_sensors_names_those_that_do_not():
    array = SensorArray(LINE, Calibration(gains(TURNS), azimuths=TURNS))
    with pytest.raises(ValueError, match=r"calibration need; methods that fit: auto.*music"):
        estimate(noise(np.random.default_rng(0), 7, 20), array, wavelength=1, method="esprit")


def test_delays_and_shifts_are_undone_and_the_uncertainty_widens_the_error_bars():
    rng, hertz = np.random.default_rng(2), np.array([0.5, 0.75, 1.0])
    delay, shift = rng.normal(0, 0.5, 7), rng.normal(0, 0.05, (7, 3)) * [1, 0, 0]
    leads = (LINE + shift)[:, 0] * np.cos(np.radians(30)) - delay
    data = np.exp(2j * np.pi * np.outer(hertz, leads))[..., None] * noise(rng, 3, 1, 100)
    calibration = Calibration(np.ones(7), delay=delay, shift=shift, uncertainty=0.5)
    array = SensorArray(LINE, calibration)
    result = estimate(data + 1e-3 * noise(rng, 3, 7, 100), array, frequencies=hertz, speed=1)
    assert result["azimuth"].item() == pytest.approx(30, abs=0.01)
    assert result["azimuth_std"].item() == pytest.approx(0.5 / np.sin(np.radians(30)), rel=0.01)
    with pytest.raises(ValueError, match="depends on frequency"):
        estimate(data[0], array, wavelength=1)
