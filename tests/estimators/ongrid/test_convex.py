"""The fast solvers against CVXPY, and the survey's equivalences."""

import cvxpy
import numpy as np
import pytest
from grid_scenes import BAND, band_snapshots, plane_waves, run, snapshots
from scipy.optimize import lsq_linear

from doaflow.estimators import SensorArray, estimate, estimate_from_covariance
from doaflow.estimators.ongrid.newton import minimise
from doaflow.estimators.ongrid.quadratic import bounded_step, rough_step

SMALL = SensorArray.uniform(6, 0.5)
RING = SensorArray.circular(6, 0.45)
TWO = [62.0, 109.0]
GRID_SIZE = 31
ATOMS = plane_waves(np.linspace(0, 180, GRID_SIZE), np.eye(GRID_SIZE), SMALL)

FORMS = [{"form": form} for form in ("lasso", "bpdn", "equality", "square-root")]
SPICES = [{"criterion": c, "noise": n} for c in ("h1", "h2") for n in ("equal", "per-sensor")]
CONVEX = [
    *[("l21", options) for options in FORMS],
    *[("spice", options) for options in SPICES],
    ("l21-svd", {}),
    ("l21-svd", {"form": "bpdn"}),
    ("joint-sparse", {}),
]


def assert_same_optimum(native, conic):
    assert native.status.item() == conic.status.item() == "ok"
    assert native.objective.item() == pytest.approx(conic.objective.item(), rel=2e-4)
    np.testing.assert_allclose(np.sort(native.azimuth), np.sort(conic.azimuth), atol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("array", [SMALL, RING], ids=["line", "ring"])
@pytest.mark.parametrize(("method", "options"), CONVEX, ids=str)
def test_fast_solvers_reach_the_objective_of_cvxpy(method, options, array):
    data = snapshots(TWO, 15, length=30, array=array, blocks=1)
    options = options | {"grid_size": GRID_SIZE}
    assert_same_optimum(
        *(run(data, method, 2, array, end, **options) for end in ("native", "cvxpy"))
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [("l21", {}), ("spice", {}), ("spice", {"noise": "per-sensor"}), ("joint-sparse", {})],
    ids=str,
)
def test_fast_solvers_reach_the_objective_of_cvxpy_on_a_band(method, options):
    array = SensorArray.uniform(5, 0.45)
    data = band_snapshots(TWO, array=array, length=12, blocks=1)
    request = BAND | {"method": method, "n_sources": 2, "options": options | {"grid_size": 21}}
    assert_same_optimum(
        *(estimate(data, array, backend=end, **request) for end in ("native", "cvxpy"))
    )


def test_l21_is_unchanged_by_the_reduction():
    data = snapshots(TWO, 10, length=15, array=SMALL, blocks=1)[0]
    scaled = data / np.sqrt(np.mean(np.abs(data) ** 2) * data.shape[1])
    rows = cvxpy.Variable((GRID_SIZE, data.shape[1]), complex=True)
    size = sum(cvxpy.norm(row) for row in rows)
    problem = cvxpy.Problem(
        cvxpy.Minimize(0.7 * size + cvxpy.sum_squares(ATOMS @ rows - scaled) / 2)
    )
    problem.solve(solver=cvxpy.SCS, eps_abs=1e-8, eps_rel=1e-8)
    result = run(data, "l21", 2, SMALL, grid_size=GRID_SIZE, regularisation=0.7)
    assert result.objective.item() == pytest.approx(problem.value, rel=1e-5)
    powers = np.sum(np.abs(rows.value) ** 2, axis=1)
    np.testing.assert_allclose(result.grid_power[0], powers, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_single_snapshot_spice_is_the_square_root_lasso(seed):
    # Sensors this close cannot draw the noise as sources, so the solution is unique.
    array = SensorArray.uniform(8, 0.3)
    data = snapshots(TWO, 15, length=1, array=array, blocks=1, seed=seed)
    spice = run(data, "spice", 2, array, grid_size=GRID_SIZE)
    lasso = run(data, "l21", 2, array, grid_size=GRID_SIZE, form="square-root", regularisation=1.0)
    # With ‖y‖² = M: h2 = 2M·(‖x‖₁ + ‖y − Ax‖) − 2M, and pₙ = |xₙ|.
    assert spice.objective.item() == pytest.approx(16 * (lasso.objective.item() - 1), rel=1e-4)
    np.testing.assert_allclose(spice.grid_power, np.sqrt(lasso.grid_power), atol=5e-3)


@pytest.mark.parametrize("criterion", ["h1", "h2"])
def test_spice_recovers_an_exact_covariance(criterion):
    powers = np.zeros(GRID_SIZE)
    powers[[9, 19]] = 0.5, 0.3
    root = np.linalg.cholesky(ATOMS * powers @ ATOMS.conj().T + 0.2 * np.eye(6))
    result = run(root, "spice", 2, SMALL, grid_size=GRID_SIZE, criterion=criterion)
    assert result.objective.item() == pytest.approx(0, abs=1e-4)
    np.testing.assert_allclose(result.grid_power[0], powers, atol=2e-3)


def test_spice_refuses_h1_on_a_singular_covariance():
    with pytest.raises(ValueError, match="h1 needs 6 snapshots"):
        run(snapshots(TWO, length=3, array=SMALL), "spice", 2, SMALL, criterion="h1")


@pytest.mark.parametrize(
    ("method", "options"),
    [("l21", {"form": "equality"}), ("l21", {"form": "bpdn"}), ("focuss", {"form": "equality"})],
    ids=str,
)
def test_a_constraint_that_the_grid_cannot_meet_gives_no_directions(method, options):
    result = run(snapshots(TWO, 30, blocks=1), method, 2, grid_size=5, **options)
    assert result.status.item() == "not_converged"
    assert result.azimuth.isnull().all()


@pytest.mark.parametrize(("method", "options"), [("l21", f) for f in FORMS[:2]], ids=str)
def test_regularisation_beyond_the_data_leaves_no_source(method, options):
    result = run(snapshots(TWO, blocks=1), method, 2, regularisation=100.0, **options)
    assert (result.status.item(), result.n_sources.item()) == ("unexplained", 0)


@pytest.mark.parametrize("seed", range(20))
def test_bounded_step_agrees_with_scipy(seed):
    generator = np.random.default_rng(seed)
    matrix, target = generator.standard_normal((15, 12)), 3 * generator.standard_normal(15)
    lower, upper = -generator.choice([0, 0.3, np.inf], 12), generator.choice([0.2, np.inf], 12)
    expected = lsq_linear(matrix, target, (lower, upper), method="bvls").x
    found = bounded_step(matrix.T @ matrix, -matrix.T @ target, lower, upper)
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_rough_step_reaches_the_minimum_of_a_well_conditioned_program(seed):
    generator = np.random.default_rng(seed)
    matrix, target = generator.standard_normal((60, 12)), 3 * generator.standard_normal(60)
    lower = -generator.choice([0, 0.3, 5], 12)
    expected = lsq_linear(matrix, target, (lower, np.inf), method="bvls").x
    found = rough_step(matrix.T @ matrix, -matrix.T @ target, lower)
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["spice", "likes"])
def test_a_source_is_found_in_a_sky_that_keeps_hundreds_of_weights_at_work(method, monkeypatch):
    solved = []

    def watched(program, *rest):
        solved.append((program, minimise(program, *rest)))
        return solved[-1][1]

    monkeypatch.setattr("doaflow.estimators.ongrid.covariance.minimise", watched)
    generator = np.random.default_rng(0)
    places = generator.uniform(-4, 4, (32, 2))
    radii, angles = np.sqrt(generator.random(3000)), 2 * np.pi * generator.random(3000)
    radii[0], angles[0] = np.cos(np.radians(50)), np.radians(70)
    sky = np.exp(2j * np.pi * places @ (radii * [np.cos(angles), np.sin(angles)]))
    covariance = (sky * np.r_[1000, generator.random(2999)]) @ sky.conj().T + 100 * np.eye(32)
    request = {"wavelength": 1, "elevation": True, "n_sources": 1, "method": method}
    result = estimate_from_covariance(covariance, SensorArray(places), n_snapshots=10**5, **request)
    program, best = solved[-1]
    assert np.count_nonzero(best.x) > 500
    # At the optimum, no atom gains more than it costs.
    atoms, data = program.atoms[0].T, program.data[0]
    dual = np.linalg.solve((atoms * best.x[:-1]) @ atoms.conj().T + best.x[-1] * np.eye(32), data)
    assert (np.sum(np.abs(atoms.conj().T @ dual) ** 2, axis=1) < 1.003 * program.costs[:-1]).all()
    assert result["status"].item() != "not_converged"
    np.testing.assert_allclose([result.azimuth.item(), result.elevation.item()], [70, 50], atol=1)
