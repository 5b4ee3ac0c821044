"""Reading sources from a grid, refining it and judging it."""

import numpy as np
import pytest
from grid_scenes import LINE, RING, errors, family, plane_waves, run, snapshots

from doaflow.estimators import (
    SensorArray,
    cell_ranks,
    estimate,
    identifiable_sources,
    mutual_coherence,
)

ON_GRID = family("on-grid")
# Band exclusion forbids neighbouring atoms, so BLOOMP cannot share a source between two points.
SHARING = [method for method in ON_GRID if method != "bloomp"]


@pytest.mark.parametrize("method", SHARING)
def test_a_source_between_two_points_is_one_source(method):
    # Points lie every 2°. Each half of the first source is stronger than the second source.
    truth = [81.0, 130.0]
    result = run(snapshots(truth, 30, power=[1, 0.05]), method, 2, grid_size=91)
    assert (result.grid_power.values[:, [40, 41]] > 0.02).all()
    assert errors(result, truth).max() < 0.2


@pytest.mark.parametrize("method", ON_GRID)
def test_a_count_that_is_too_high_does_not_split_a_source(method):
    result = run(snapshots([81.0], 30), method, 2, grid_size=91)
    assert ((np.abs(result.azimuth - 81) < 2).sum("source") == 1).all()


@pytest.mark.parametrize("method", ["spice", "likes", "sbl"])
def test_two_sources_in_adjacent_cells_stay_two(method):
    truth = [80.0, 84.0]
    assert errors(run(snapshots(truth, 40), method, 2, grid_size=46), truth).max() < 0.3


@pytest.mark.parametrize("method", SHARING)
def test_refinement_removes_the_error_of_a_coarse_grid(method):
    truth = [62.2, 107.3]
    data = snapshots(truth, 50, blocks=1)
    coarse, fine = (
        errors(run(data, method, 2, grid_size=37, refinements=n), truth).max() for n in (0, 3)
    )
    assert fine < min(coarse / 2, 0.02)


@pytest.mark.parametrize("refinements", range(5))
def test_bloomp_gives_the_nearest_point_of_its_finest_grid(refinements):
    truth = [62.2, 107.3]
    result = run(snapshots(truth, 50, blocks=1), "bloomp", 2, grid_size=37, refinements=refinements)
    # The patches are even in the cosine, whose longest step is the one at broadside.
    assert errors(result, truth).max() < 5 / 3**refinements / 2 / np.sin(np.radians(truth[0]))


def test_refinement_works_in_two_dimensions():
    data = snapshots([41.3], 50, array=RING, elevation=[37.7], blocks=1)
    request = {"wavelength": 1.0, "method": "omp", "n_sources": 1, "elevation": True}
    result = estimate(data, RING, **request, options={"refinements": 4})
    assert (result.azimuth.item(), result.elevation.item()) == pytest.approx((41.3, 37.7), abs=0.02)


def test_the_default_grid_follows_the_aperture():
    sizes = []
    for sensors in (20, 80):
        array = SensorArray.uniform(sensors, 0.5)
        sizes.append(run(snapshots([70], array=array, blocks=1), "omp", 1, array).sizes["grid"])
    assert sizes[1] / sizes[0] == pytest.approx(4, rel=0.05)


def test_mutual_coherence_is_the_dirichlet_kernel_at_the_closest_pair():
    def coherence(cosines):
        return mutual_coherence(LINE, np.degrees(np.arccos(cosines)), wavelength=1.0)

    assert coherence(np.arange(-6, 6) / 6) == pytest.approx(0, abs=1e-12)
    half_step = np.pi * 0.05 / 2
    expected = np.sin(12 * half_step) / (12 * np.sin(half_step))
    assert coherence([-0.5, 0.3, 0.0, 0.35]) == pytest.approx(expected)
    many = np.r_[np.linspace(-0.9, 0.9, 1500), -0.9]
    assert coherence(many) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("array", [LINE, RING], ids=["line", "ring"])
def test_cell_ranks_agree_with_a_plain_integral(array):
    ranks = cell_ranks(array, [60, 80, 100, 110], wavelength=1.0)
    for rank, (start, end) in zip(ranks, [(50, 70), (70, 90), (90, 105), (105, 115)], strict=True):
        atoms = plane_waves(np.linspace(start, end, 1001)[1::2], np.eye(500), array)
        values = np.linalg.eigvalsh(atoms @ atoms.conj().T)
        assert rank == pytest.approx(values.sum() / values.max(), rel=1e-4)
    assert cell_ranks(array, np.arange(0, 180, 0.5), wavelength=1.0).max() < 1.005


def test_identifiability_bounds_are_the_largest_counts_that_meet_the_inequalities():
    for sensors in range(1, 14):
        for rank in range(1, 16):
            counts = np.arange(1, 20)
            # K sources cannot have a rank above K.
            ranks = np.minimum(rank, counts)
            always = 2 * counts < sensors + ranks
            almost = (2 * ranks + 1) * counts < 2 * ranks * sensors
            assert identifiable_sources(sensors, rank) == always.sum()
            assert identifiable_sources(sensors, rank, almost_surely=True) == almost.sum()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mutual_coherence(LINE, [10], wavelength=1.0), "at least two"),
        (lambda: cell_ranks(LINE, [10, np.nan], wavelength=1.0), "finite"),
        (lambda: cell_ranks(LINE, [20, 10], wavelength=1.0), "must rise"),
        (lambda: identifiable_sources(8, 0), "at least 1"),
    ],
)
def test_tools_refuse_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
