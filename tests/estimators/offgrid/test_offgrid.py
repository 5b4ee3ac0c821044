from itertools import islice

import numpy as np
import pytest
from grid_scenes import LINE, RING, block_and_dictionary, errors, family, run, snapshots

from doaflow.estimators.offgrid import (
    dynamic_l1,
    dynamic_logsum,
    dynamic_sbl,
    ogsbi,
    perturbed_bpdn,
    stls,
)
from doaflow.estimators.offgrid.offsets import fixed_anchors, free_anchors
from doaflow.estimators.ongrid.per_block import rows_at

ALTERNATING = [stls, perturbed_bpdn, ogsbi, dynamic_l1, dynamic_logsum, dynamic_sbl]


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


@pytest.mark.parametrize("method", ["dynamic-l1", "dynamic-logsum", "dynamic-sbl"])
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
