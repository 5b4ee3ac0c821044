"""Inputs on which a method could be wrong with the status `ok`."""

import numpy as np
import pytest

from doaflow.estimators import (
    METHODS,
    Calibration,
    SensorArray,
    estimate,
    estimate_from_covariance,
    simulate,
)

LINE, SPARSE = SensorArray.uniform(8, 0.5), SensorArray.minimum_redundancy(6, 0.5)
THREE = [53, 84, 114]


def scene(array, azimuths, power=10, n_snapshots=100, **more):
    return simulate(
        array, azimuths, wavelength=1, power=power, n_snapshots=n_snapshots, seed=0, **more
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "array", [SPARSE, SensorArray.coprime(2, 3, 0.5), SensorArray.nested(2, 3, 0.5)]
)
def test_music_gives_the_highest_peaks_of_the_textbook_spectrum(array, seed):
    data = scene(array, THREE + np.random.default_rng(seed).uniform(-8, 8, 3), n_blocks=5)
    found = estimate(data, array, wavelength=1, method="music", n_sources=3).azimuth.values
    grid = np.arange(0, 180, 0.02)
    atoms = np.exp(2j * np.pi * np.outer(array.positions[:, 0], np.cos(np.radians(grid))))
    for block, azimuths in zip(data, found, strict=True):
        null = np.linalg.norm(np.linalg.svd(block)[0][:, 3:].conj().T @ atoms, axis=0)
        dips = 1 + np.flatnonzero((null[1:-1] < null[:-2]) & (null[1:-1] <= null[2:]))
        assert np.sort(azimuths) == pytest.approx(
            np.sort(grid[dips[np.argsort(null[dips])[:3]]]), abs=0.03
        )


@pytest.mark.parametrize(
    ("array", "truth"), [(SensorArray.circular(8, 0.6), [10, 130, 250]), (SPARSE, THREE)]
)
def test_nls_fits_coherent_sources_as_well_as_the_truth(array, truth):
    turn = np.radians(truth)
    atoms = np.exp(2j * np.pi * array.positions[:, :2] @ [np.cos(turn), np.sin(turn)])
    for phases in np.exp(2j * np.pi * np.random.default_rng(0).random((12, 3))):
        data = scene(array, truth, 10 * np.outer(phases, phases.conj()))
        misfit = estimate(data, array, wavelength=1, method="nls", n_sources=3).objective.item()
        left = data - atoms @ np.linalg.lstsq(atoms, data)[0]
        # Another set may fit as well to within the noise, whose power scatters by 6%.
        assert misfit / 1.01 <= len(array) * np.sum(np.abs(left) ** 2) / np.sum(np.abs(data) ** 2)


@pytest.mark.parametrize("method", ["music", "l21", "emac"])
def test_a_count_that_a_method_cannot_hold_is_unexplained(method):
    array = SensorArray.nested(3, 3, 0.5)
    data = scene(array, np.linspace(35, 145, 8), 1, 500, n_blocks=3)
    assert (estimate(data, array, wavelength=1, method=method).status != "ok").all()


def test_so_is_a_weak_source_that_a_subarray_has_no_room_for():
    data = scene(LINE, THREE, [1000, 1000, 1])
    statuses = [
        estimate(data, LINE, wavelength=1, method="esprit", options={"subarray_size": size}).status
        for size in (3, 4)
    ]
    assert statuses == ["unexplained", "ok"]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_no_scale_changes_the_directions_or_their_snr(method):
    data = scene(LINE, THREE, [30, 10, 3]) * np.array([1, 1e-120, 1e-200, 1e250])[:, None, None]
    result = estimate(data, LINE, wavelength=1, method=method)
    assert (result.status == result.status[0]).all()
    for name in ("azimuth", "snr"):
        assert result[name].values == pytest.approx(
            np.tile(result[name][0], (4, 1)), abs=0.02, nan_ok=True
        )
    assert result.power[1, 0] / result.power[0, 0] * 1e240 == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("length", [4, 37, 200])
@pytest.mark.parametrize(
    "array",
    [
        LINE,
        SensorArray.circular(8, 0.5),
        SensorArray(LINE.positions, Calibration(np.exp(0.01j * np.arange(8)))),
    ],
)
def test_real_data_are_flagged(array, length):
    data = scene(array, 60, 100, length).real
    for call in (
        lambda: estimate(data, array, wavelength=1),
        lambda: estimate(data + 0j, array, wavelength=1, method="music"),
        lambda: estimate_from_covariance(data @ data.T, array, n_snapshots=length, wavelength=1),
    ):
        with pytest.warns(UserWarning, match="real"):
            assert call().status != "ok"
