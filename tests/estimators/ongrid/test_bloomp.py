from itertools import combinations

import numpy as np
from grid_scenes import LINE, plane_waves, snapshots

from doaflow.estimators.ongrid.bloomp import pursue

GRID = np.arange(40.0, 141)
ATOMS = plane_waves(GRID, np.eye(len(GRID)))


def support_of(data, count, coherence=0.8):
    return sorted(pursue(ATOMS.T[None].copy(), data[None].copy(), count, coherence))


def test_local_optimisation_brings_matching_towards_the_best_of_all_pairs():
    """A neighbour pulls the beam's peak off a source, by an amount that depends on their phase."""
    pairs, found = list(map(list, combinations(range(30, 70), 2))), []
    for phase in np.arange(8):
        data = plane_waves([80, 99], [[1], [0.9 * np.exp(1j * phase)]])

        def residual(atoms, data=data):
            return data - ATOMS[:, atoms] @ np.linalg.lstsq(ATOMS[:, atoms], data)[0]

        first = abs(ATOMS.conj().T @ data).argmax()
        matched = [first, abs(ATOMS.conj().T @ residual([first])).argmax()]
        best = min(pairs, key=lambda pair: np.linalg.norm(residual(pair)))
        found.append([np.linalg.norm(residual(s)) for s in (matched, support_of(data, 2), best)])
    plain, ours, least = np.transpose(found)
    assert (ours <= plain + 1e-9).all()
    assert (ours - least).sum() < (plain - least).sum() / 2


def test_band_exclusion_keeps_a_loud_sources_remains_from_hiding_a_weak_one():
    data = plane_waves([70.5, 120], [[1], [0.05]])
    assert abs(GRID[support_of(data, 2, coherence=0.3)] - [70.5, 120]).max() <= 2
    assert GRID[support_of(data, 2, coherence=0.9999)].max() < 80


def test_it_ends_when_the_bands_cover_the_grid():
    assert len(support_of(snapshots([], 0, length=1)[0], len(LINE) - 1, coherence=0.3)) < 8
