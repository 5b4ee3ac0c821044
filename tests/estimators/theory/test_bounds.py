import numpy as np
import pytest
from wave_scenes import steering

from doaflow.estimators import SensorArray, cramer_rao_bound, simulate

LINE = SensorArray.uniform(10, 0.5)
AZIMUTHS = 90 - np.array([-60, -7.5, 45])
CORRELATED = np.array(
    [[10, 1 + 0.3j, 0.5 - 0.1j], [1 - 0.3j, 11, 0.9 - 0.2j], [0.5 + 0.1j, 0.9 + 0.2j, 9]]
)


# The values are those of doatools.py's tests (M. Wang), in square radians.
@pytest.mark.parametrize(
    ("model", "power", "expected"),
    [
        ("deterministic", CORRELATED, [2.636339e-6, 5.868361e-7, 1.495266e-6]),
        ("stochastic", CORRELATED, [2.663109e-6, 5.922466e-7, 1.512018e-6]),
        ("uncorrelated", [2, 3, 1], [1.3757938e-5, 2.2173076e-6, 1.4740719e-5]),
    ],
)
def test_bounds_match_published_values(model, power, expected):
    bound = cramer_rao_bound(
        LINE, AZIMUTHS, wavelength=1, n_snapshots=100, power=power, model=model
    )
    np.testing.assert_allclose(np.radians(np.radians(bound.diagonal())), expected, rtol=1e-6)


def test_bound_on_a_ring_has_its_closed_form():
    sensors, radius, length, snr = 7, 0.8, 50, 4.0
    ring = SensorArray.circular(sensors, radius)
    bound = cramer_rao_bound(
        ring, 33, wavelength=1, n_snapshots=length, power=snr, model="deterministic"
    )
    expected = 1 / (length * snr * sensors * (2 * np.pi * radius) ** 2)
    assert bound.item() == pytest.approx(np.degrees(np.degrees(expected)))


def test_only_the_uncorrelated_bound_allows_more_sources_than_sensors():
    sparse, azimuths = SensorArray.minimum_redundancy(4, 0.5), [40, 65, 90, 115, 140]
    given = {"wavelength": 1, "n_snapshots": 500}
    assert (cramer_rao_bound(sparse, azimuths, model="uncorrelated", **given).diagonal() > 0).all()
    with pytest.raises(ValueError, match="fewer sources than sensors"):
        cramer_rao_bound(sparse, azimuths, **given)


def test_simulated_covariance_is_the_model():
    noise = np.linspace(0.5, 2, 10)
    data = simulate(
        LINE,
        AZIMUTHS,
        wavelength=1,
        n_snapshots=100_000,
        power=CORRELATED,
        noise_power=noise,
        seed=1,
    )
    atoms = steering(LINE, AZIMUTHS)
    model = atoms @ CORRELATED @ atoms.conj().T + np.diag(noise)
    np.testing.assert_allclose(data @ data.conj().T / 100_000, model, atol=0.4)


def test_simulator_is_seeded_and_checks_its_powers():
    given = {"wavelength": 1, "n_snapshots": 4, "n_blocks": 3, "seed": 7}
    assert simulate(LINE, [], **given).shape == (3, 10, 4)
    np.testing.assert_array_equal(simulate(LINE, 60, **given), simulate(LINE, 60, **given))
    with pytest.raises(ValueError, match="positive semidefinite"):
        simulate(LINE, [60, 80], power=[[1, 2], [2, 1]], **given)
