import numpy as np
import pytest
from grid_scenes import block_and_dictionary, plane_waves, run, snapshots

from doaflow.estimators.fitting.reweighted_step import reweighted_step
from doaflow.estimators.ongrid.covariance import CovarianceModel
from doaflow.estimators.ongrid.focuss import focuss_update
from doaflow.estimators.ongrid.likes import likes_update
from doaflow.estimators.ongrid.sbl import sbl_update
from doaflow.estimators.ongrid.slim import slim_update

THREE = [52.3, 85.6, 117.2]


def test_the_step_solves_the_weighted_least_squares_problem():
    generator = np.random.default_rng(0)
    atoms, data = (generator.standard_normal(s).view(complex) for s in [(2, 9, 10), (2, 5, 6)])
    weights, noise = generator.random(9) * (np.arange(9) != 4), generator.random((2, 5))
    step = reweighted_step(atoms, data, weights, noise, True)
    squares, leverage, log_det, value = np.zeros(9), np.zeros(9), 0.0, 0.0
    for a, y, variances in zip(atoms.swapaxes(1, 2), data, noise, strict=True):
        # In the unknowns X/√p it is a ridge regression.
        stacked = np.r_[a * np.sqrt(weights) / np.sqrt(variances)[:, None], np.eye(9)]
        target = np.r_[y / np.sqrt(variances)[:, None], np.zeros((9, 3))]
        solution, misfits, *_ = np.linalg.lstsq(stacked, target)
        covariance = a * weights @ a.conj().T + np.diag(variances)
        squares += weights * np.sum(np.abs(solution) ** 2, axis=1)
        leverage += (a.conj() * np.linalg.solve(covariance, a)).sum(axis=0).real
        log_det, value = log_det + np.linalg.slogdet(covariance)[1], value + misfits.sum()
    np.testing.assert_allclose(weights**2 * step.response, squares, atol=1e-12)
    np.testing.assert_allclose(step.leverage, leverage * (weights > 0))
    assert (step.misfit, step.log_det) == pytest.approx((value, log_det))


@pytest.mark.parametrize("length", [1, 100])
@pytest.mark.parametrize("method", ["focuss", "slim", "sbl", "sbl per sensor", "likes"])
def test_every_plain_update_lowers_its_objective(method, length):
    block, dictionary = block_and_dictionary(snapshots(THREE, length=length)[0], 3)
    atoms, data = dictionary.atoms, block.data
    update, levels = {
        "focuss": (focuss_update(atoms, data, 0.8, 0.3), 0),
        "slim": (slim_update(atoms, data, 0.5, 2.0, block.noise / 2), 1),
        "sbl": (sbl_update(CovarianceModel(block), atoms), 1),
        "sbl per sensor": (sbl_update(CovarianceModel(block, "per-sensor"), atoms), 12),
        "likes": (likes_update(CovarianceModel(block), dictionary), 1),
    }[method]
    state, objectives = np.full(atoms.shape[1] + levels, 0.05), []
    for _ in range(25):
        objective, state = update(state)
        objectives.append(objective)
    assert np.diff(objectives).max() < 1e-5
    assert objectives[-1] < objectives[0] - 0.1


def test_sbl_and_likes_reach_the_same_likelihood_by_different_routes():
    data = snapshots(THREE, 5, length=200)
    sbl, likes = (run(data, name, 3).objective.values for name in ("sbl", "likes"))
    np.testing.assert_allclose(sbl, likes, atol=0.02)


@pytest.mark.parametrize("method", ["spice", "likes", "sbl"])
def test_per_sensor_noise_copes_with_loud_channels(method):
    noise = np.where(np.arange(12) % 4 == 1, 1000.0, 1.0)
    data = snapshots(THREE, length=400, noise_power=noise)
    result = run(data, method, 3, noise="per-sensor")
    np.testing.assert_allclose(np.sort(result.azimuth), [THREE] * 3, atol=0.5)
    assert not np.allclose(np.sort(run(data, method, 3).azimuth), THREE, atol=0.5)


@pytest.mark.parametrize(
    ("method", "options"),
    [("l21", {"form": "equality"}), ("focuss", {"form": "equality"}), ("omp", {})],
    ids=str,
)
def test_exact_sparse_signals_are_recovered_exactly(method, options):
    amplitudes = np.array([1.0, 0.5j, -0.7])
    data = plane_waves([51.0, 84.0, 120.0], amplitudes[:, None])
    expected = np.zeros(61)
    expected[[17, 28, 40]] = np.abs(amplitudes) ** 2 / np.mean(np.abs(data) ** 2)
    result = run(data, method, 3, grid_size=61, **options)
    np.testing.assert_allclose(result.grid_power[0], expected, atol=1e-4)


@pytest.mark.parametrize("method", ["focuss", "slim"])
def test_a_smaller_exponent_gives_a_sparser_spectrum(method):
    data = snapshots(THREE, 10)
    convex = np.count_nonzero(run(data, "l21", 3).grid_power)
    sizes = [np.count_nonzero(run(data, method, 3, q=q).grid_power) for q in (0.95, 0.2)]
    assert convex >= sizes[0] > sizes[1] >= 9
