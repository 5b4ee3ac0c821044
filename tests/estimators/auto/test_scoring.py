"""The fit, against the likelihood written out from its definition."""

import numpy as np
import pytest
from scipy.optimize import minimize, nnls
from wave_scenes import snapshots, steering

from doaflow.estimators import SensorArray, estimate
from doaflow.estimators.numerics.dense import inverse_cholesky, sweep


def test_more_sources_than_sensors_end_at_the_maximum_of_the_likelihood():
    array, truth = SensorArray.minimum_redundancy(4, 0.5), [45, 70, 90, 112, 137]
    data = snapshots(np.random.default_rng(0), steering(array, truth), 10, 2000, 1)[0]
    sample = data @ data.conj().T / data.shape[1]

    def cost(x):
        atoms, powers = steering(array, x[:5]), np.exp(x[5:])
        model = (atoms * powers[:5]) @ atoms.conj().T + powers[5] * np.eye(4)
        return np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, sample)).real

    best = minimize(cost, np.r_[truth, np.full(5, np.log(10)), 0]).x[:5]
    found = estimate(data, array, wavelength=1, n_sources=5).isel(block=0).sortby("azimuth")
    assert (np.abs(found.azimuth - best) < found.azimuth_std / 2).all()


def test_sweeps_give_least_squares_and_undo_themselves():
    columns = np.abs(np.random.default_rng(1).standard_normal((30, 4)))
    columns[:, 3] += columns[:, :3].sum(axis=1)
    table = columns.T @ columns
    for pivot in range(3):
        sweep(table, pivot)
    weights, residual = nnls(columns[:, :3], columns[:, 3])
    assert table[:, 3] == pytest.approx([*weights, residual**2])
    for pivot in (1, 0, 2):
        sweep(table, pivot)
    assert table == pytest.approx(columns.T @ columns)


def test_the_inverse_cholesky_factor_is_lapacks():
    rows = np.random.default_rng(2).standard_normal((6, 20, 2)) @ [1, 1j]
    matrix = rows @ rows.conj().T
    expected = np.linalg.inv(np.linalg.cholesky(matrix))
    np.testing.assert_allclose(inverse_cholesky(matrix.copy()), expected, atol=1e-12)
