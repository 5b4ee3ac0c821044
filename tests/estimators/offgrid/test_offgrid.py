from itertools import islice

import numpy as np
import pytest
from grid_scenes import (
    LINE,
    RING,
    block_and_dictionary,
    errors,
    family,
    run,
    snapshots,
)
from scipy.optimize import minimize

from doaflow.estimators.offgrid import (
    dynamic_l1,
    dynamic_logsum,
    dynamic_lq,
    dynamic_sbl,
    ogsbi,
    perturbed_bpdn,
    stls,
    variational_sbl,
)
from doaflow.estimators.offgrid.offsets import fixed_anchors, free_anchors
from doaflow.estimators.ongrid.per_block import rows_at

ALTERNATING = [stls, perturbed_bpdn, ogsbi, dynamic_l1, dynamic_logsum, dynamic_sbl]
ALTERNATING += [dynamic_lq, variational_sbl]


def rounds_of(module, length=100, snr=20):
    truth = [62.3, 107.1]
    block, dictionary = block_and_dictionary(snapshots(truth, snr, length)[0], 2, grid_size=37)
    return block, list(islice(module.rounds(block, dictionary, module.METHOD.options()), 10))


def name_of(module):
    return module.__name__.rpartition(".")[2]


@pytest.mark.parametrize(("array", "size"), [(LINE, 37), (RING, 36)], ids=["line", "ring"])
@pytest.mark.parametrize("method", family("off-grid"))
def test_beats_the_quantisation_of_a_coarse_grid(method, array, size):
    cell = 5.0 if array is LINE else 10.0
    found = []
    for seed, shift in enumerate(np.linspace(-0.45, 0.45, 6) * cell):
        truth = [60 + shift, 130 - shift]
        data = snapshots(truth, 25, array=array, blocks=1, seed=seed)
        found.append(errors(run(data, method, 2, array, grid_size=size), truth))
    assert np.sqrt(np.mean(np.square(found))) < cell / np.sqrt(12) / 8


@pytest.mark.parametrize(
    "method", ["dynamic-l1", "dynamic-lq", "dynamic-logsum", "dynamic-sbl", "variational-sbl"]
)
def test_a_dynamic_grid_has_no_error_on_exact_data(method):
    truth = [62.3, 107.1]
    assert errors(run(snapshots(truth, np.inf), method, 2, grid_size=37), truth).max() < 1e-3


@pytest.mark.parametrize("length", [1, 100])
@pytest.mark.parametrize("module", ALTERNATING, ids=name_of)
def test_every_round_lowers_the_objective(module, length):
    objectives = [one.objective for one in rounds_of(module, length, snr=30)[1]]
    assert np.diff(objectives).max() <= 1e-6 * abs(objectives[0])
    assert objectives[-1] < objectives[0] - 1e-6 * abs(objectives[0])


@pytest.mark.parametrize("module", [perturbed_bpdn, ogsbi], ids=name_of)
def test_offsets_leave_the_grid_but_stay_in_their_cells(module):
    end = rounds_of(module)[1][-1]
    moved = np.degrees(np.arccos(end.anchors.points(end.offsets)[:, 0])) - np.linspace(0, 180, 37)
    assert 1.0 < np.abs(moved[end.weights > 0.01]).max() < 2.6


def test_perturbed_bpdn_meets_its_constraint_and_reports_its_norm():
    block, rounds = rounds_of(perturbed_bpdn)
    end = rounds[-1]
    atoms = end.anchors.atoms(end.offsets)
    rows = rows_at(atoms, block.data, end.weights, end.noise)[0]
    residual = np.linalg.norm(block.data[0] - atoms[0].T @ rows)
    assert residual == pytest.approx(block.noise_norm, rel=2e-3)
    assert np.linalg.norm(rows, axis=1).sum() == pytest.approx(end.objective, rel=1e-3)


@pytest.mark.parametrize("array", [LINE, RING], ids=["line", "ring"])
def test_slopes_are_the_derivatives_of_the_steering_vectors(array):
    _, dictionary = block_and_dictionary(snapshots([60], array=array)[0], 1, 20, array)
    exact = free_anchors(dictionary.grid.manifold, dictionary.grid.points)
    offsets = np.full(20, 1e-6)
    expected = (exact.atoms(offsets) - exact.atoms(-offsets)) / 2e-6
    for anchors in (exact, fixed_anchors(dictionary)):
        np.testing.assert_allclose(
            anchors.slopes(0 * offsets, dictionary.atoms), expected, atol=1e-6
        )


def steering_at(cosines):
    return np.exp(
        2j * np.pi * np.outer(LINE.positions[:, 0] - LINE.positions[:, 0].mean(), cosines)
    )


def test_dynamic_lq_ends_where_a_general_optimiser_finds_nothing_lower():
    block, dictionary = block_and_dictionary(snapshots([62.3, 107.1], 20, 1)[0], 2, grid_size=37)
    options = dynamic_lq.LqOptions(regularisation=0.2, q=0.5)
    *_, end = islice(dynamic_lq.rounds(block, dictionary, options), 60)
    kept = end.weights > 0
    rows = rows_at(end.anchors.atoms(end.offsets), block.data, end.weights, end.noise)[0, kept, 0]

    def objective(values):
        cosines, real, imaginary = values.reshape(3, -1)
        misfit = block.data[0, :, 0] - steering_at(cosines) @ (real + 1j * imaginary)
        return 0.2 * np.sqrt(np.hypot(real, imaginary)).sum() + np.vdot(misfit, misfit).real / 2

    ours = np.r_[end.anchors.points(end.offsets)[kept, 0], rows.real, rows.imag]
    assert objective(ours) == pytest.approx(end.objective)
    assert minimize(objective, ours + 0.003).fun == pytest.approx(end.objective, rel=1e-6)


def test_variational_sbl_takes_the_textbooks_steps():
    length, shape, rate = 5, 2.0, 0.01
    block, dictionary = block_and_dictionary(snapshots([62.3, 107.1], 10, length)[0], 2, 37)
    options = variational_sbl.VariationalOptions(shape=shape, rate=rate)
    before, after = islice(variational_sbl.rounds(block, dictionary, options), 2)
    atoms = steering_at(before.anchors.points(before.offsets)[:, 0])
    data, precision = np.sqrt(length) * block.data[0], 1 / before.noise[0, 0]
    spread = np.linalg.inv(precision * atoms.conj().T @ atoms + np.diag(1 / before.weights))
    mean = precision * spread @ atoms.conj().T @ data
    moments = np.linalg.norm(mean, axis=1) ** 2 + length * spread.diagonal().real
    misfit = np.linalg.norm(data - atoms @ mean) ** 2
    misfit += length * np.trace(atoms @ spread @ atoms.conj().T).real
    np.testing.assert_allclose(1 / after.weights, (shape + length) / (rate + moments))
    np.testing.assert_allclose(1 / after.noise, length * len(LINE) / misfit)
