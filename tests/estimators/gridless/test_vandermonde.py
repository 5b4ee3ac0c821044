import numpy as np
import pytest
from line_scenes import atoms, gaussian

from doaflow.estimators import vandermonde_decomposition


def compose(size, frequencies, powers, noise=0.0):
    steering = atoms(range(size), frequencies)
    return (steering * powers) @ steering.conj().T + noise * np.eye(size)


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
@pytest.mark.parametrize("noise", [0.0, 0.7])
def test_recovers_the_atoms_strongest_first(scale, noise):
    matrix = scale * compose(8, [0.1, -0.49, 0.11], [1.0, 3.0, 2.0], noise)
    found = vandermonde_decomposition(matrix, noise_floor=noise > 0)
    assert found.frequencies == pytest.approx([-0.49, 0.11, 0.1], abs=1e-9)
    assert found.powers / scale == pytest.approx([3, 2, 1], rel=1e-7)
    assert found.noise_power / scale == pytest.approx(noise, abs=1e-12)


@pytest.mark.parametrize("size", [2, 3, 9, 40])
@pytest.mark.parametrize("noise_floor", [False, True])
def test_a_matrix_of_full_rank_is_rebuilt(size, noise_floor):
    rng = np.random.default_rng(size)
    matrix = compose(size, rng.random(4 * size), rng.random(4 * size), 0.1)
    found = vandermonde_decomposition(matrix, noise_floor=noise_floor)
    assert len(found.powers) == size - noise_floor
    assert found.powers.min() > 0
    assert found.noise_power == pytest.approx(np.linalg.eigvalsh(matrix)[0] * noise_floor)
    np.testing.assert_allclose(compose(size, *found), matrix, atol=1e-9)


def test_white_noise_and_silence_have_no_atoms():
    white = vandermonde_decomposition(2 * np.eye(5), noise_floor=True)
    assert (len(white.frequencies), white.noise_power) == (0, pytest.approx(2))
    assert len(vandermonde_decomposition(np.zeros((3, 3))).frequencies) == 0


def test_the_tolerance_sets_the_rank():
    matrix = compose(6, [0.1, 0.4], [1.0, 1e-6])
    assert len(vandermonde_decomposition(matrix).powers) == 2
    assert vandermonde_decomposition(matrix, tolerance=1e-4).frequencies == pytest.approx(
        [0.1], abs=1e-6
    )


@pytest.mark.parametrize(
    ("matrix", "fault"),
    [
        (np.ones(3), "square"),
        (np.ones((2, 3)), "square"),
        (np.full((2, 2), np.nan), "finite"),
        (np.diag([1.0, 2.0]), "Toeplitz"),
        (gaussian(np.random.default_rng(0), 3, 3), "Toeplitz"),
        ([[1, 2], [2, 1]], "negative"),
    ],
)
def test_refuses_other_matrices(matrix, fault):
    with pytest.raises(ValueError, match=fault):
        vandermonde_decomposition(matrix)
