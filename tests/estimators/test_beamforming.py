import numpy as np
import pytest

from doaflow.estimators import (
    Calibration,
    SensorArray,
    estimate,
    recover_signals,
    simulate,
    spectrum_2d,
)
from doaflow.estimators.beamforming import mvdr_signals

RING = SensorArray.circular(8, 0.5)


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j]


def waves(azimuths, elevations=0, hertz=1.0):
    turn, rise = np.radians(azimuths), np.radians(elevations)
    towards = np.array([np.cos(turn) * np.cos(rise), np.sin(turn) * np.cos(rise)])
    return np.exp(2j * np.pi * hertz * RING.positions[:, :2] @ towards)


def test_a_weak_signal_is_recovered_beside_a_loud_one_through_a_calibration():
    signals, gains = gaussian(2, 200) * [[300], [1]], gaussian(8, seed=1)
    data = (waves([40, 75], [20, 35]) @ signals + 1e-3 * gaussian(8, 200, seed=2)) * gains[:, None]
    array = SensorArray(np.add(RING.positions, [7, -3, 0]), Calibration(gains))
    result = estimate(data, array, wavelength=1, elevation=True, n_sources=2)
    assert recover_signals(data, array, result, wavelength=1)[0].values == pytest.approx(
        signals, abs=0.03
    )


def test_signals_by_bin_with_a_dead_channel_and_a_silent_block():
    hertz, signals = [0.7, 1.0], gaussian(2, 2, 100) * [[[3]], [[1]]]
    block = np.array([waves([40, 200], hertz=f) @ signals[:, n] for n, f in enumerate(hertz)])
    block = (block + 1e-3 * gaussian(2, 8, 100, seed=1)) * (np.arange(8) != 3)[:, None]
    data, band = np.array([block, 0 * block]), {"frequencies": hertz, "speed": (0.5, 2)}
    result = estimate(data, RING, n_sources=2, **band)
    found = recover_signals(data, RING, result, **band)
    assert found.dims == ("block", "source", "frequency", "snapshot")
    assert found[0].values == pytest.approx(signals, abs=0.02)
    assert found[1].isnull().all()
    assert recover_signals(data[:1], RING, result.isel(block=0), **band).equals(found[:1])
    with pytest.raises(ValueError, match="same speed"):
        recover_signals(data, RING, result, frequencies=hertz, speed=1)


def test_more_sources_than_sensors_cannot_be_nulled():
    array = SensorArray.nested(3, 3, 0.5)
    data = simulate(array, np.linspace(35, 145, 8), wavelength=1, n_snapshots=500, seed=0)
    result = estimate(data, array, wavelength=1, method="gls", n_sources=8)
    assert recover_signals(data, array, result, wavelength=1).isnull().all()


def test_the_map_is_the_beam_and_peaks_at_the_source():
    data = waves([70], [30]) @ gaussian(1, 50) + 0.1 * gaussian(8, 50, seed=1)
    levels = spectrum_2d(data, RING, wavelength=1)[0]
    assert levels.sel(azimuth=70, elevation=30) == levels.max()
    beam = np.mean(np.abs(waves([200], [55]).conj().T @ data / 8) ** 2) / np.mean(np.abs(data) ** 2)
    assert levels.sel(azimuth=200, elevation=55).item() == pytest.approx(
        10 * np.log10(beam), abs=1e-3
    )
    by_speed = spectrum_2d(data[None], RING, frequencies=[1], speed=(0.8, 4))[0]
    peak = by_speed[by_speed.argmax(...)]
    assert (peak.azimuth, peak.speed) == pytest.approx((70, 1 / np.cos(np.radians(30))), abs=0.02)


def test_with_elevation_every_method_gives_a_spectrum_over_its_grid():
    block = waves([70], [30]) @ gaussian(1, 50) + 0.1 * gaussian(8, 50, seed=1)
    result = estimate(
        [block, block * (np.arange(8) != 3)[:, None]], RING, wavelength=1, elevation=True
    )
    peaks = result.isel(grid=result.grid_power.argmax("grid"))
    assert peaks.grid_azimuth.values == pytest.approx(70, abs=5)
    assert peaks.grid_elevation.values == pytest.approx(30, abs=10)


def test_the_beam_is_mvdr_as_the_textbook_writes_it():
    atoms, powers, noise = waves([40, 52, 200]), np.array([1, 4, 0.25]), 0.5
    data = atoms @ (gaussian(3, 40_000) * np.sqrt(powers)[:, None])
    data += np.sqrt(noise) * gaussian(8, 40_000, seed=1)
    weights = np.linalg.solve(atoms * powers @ atoms.conj().T + noise * np.eye(8), atoms)
    expected = (weights / np.sum(atoms.conj() * weights, axis=0)).conj().T @ data
    found = mvdr_signals(atoms.T[None], data.T.copy()[None])[0].T
    assert (
        np.linalg.norm(found - expected, axis=1) < 0.05 * np.linalg.norm(expected, axis=1)
    ).all()


def test_no_bin_rings_where_two_directions_look_alike():
    """Half a wavelength apart at 1 Hz, a line has these two on one lobe at 2 Hz."""
    hertz, line = np.array([1, 1.9, 1.999, 1.99999, 2]), SensorArray.uniform(6, 0.5)
    atoms = np.exp(1j * np.pi * hertz[:, None, None] * np.outer(np.arange(6) - 2.5, [0.5, -0.5]))
    signals = gaussian(5, 2, 400) * [[2], [1]]
    data = atoms @ signals + 0.03 * gaussian(5, 6, 400, seed=1)
    result = estimate(data[:1], line, frequencies=[1], speed=1, n_sources=2)
    found = recover_signals(data, line, result, frequencies=hertz, speed=1)[0, 0].values
    errors = np.linalg.norm(found - signals[:, 0], axis=1) / np.linalg.norm(signals[:, 1], axis=1)
    assert (errors < [0.03, 0.1, 1.1, 1.1, 1.1]).all()
