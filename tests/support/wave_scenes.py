"""Plane waves written out from the convention itself, independently of the package."""

import numpy as np

SOUND = 343.0


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def unit_vectors(azimuth, elevation=0.0):
    turn, rise = np.broadcast_arrays(np.radians(azimuth), np.radians(elevation))
    return np.array([np.cos(rise) * np.cos(turn), np.cos(rise) * np.sin(turn), np.sin(rise)])


def steering(array, azimuth, wavelength=1.0, elevation=0.0):
    """(M, K), or (bins, M, K) for several wavelengths."""
    paths = array.positions @ unit_vectors(np.array(azimuth, float), elevation)
    return np.exp(2j * np.pi * paths / np.asarray(wavelength)[..., None, None])


def snapshots(rng, atoms, snr_db, length, blocks, *, coherent=False, noise=1.0):
    """(blocks, ..., M, L) from steering vectors (..., M, K)."""
    *bins, sensors, count = atoms.shape
    signals = gaussian(rng, blocks, *bins, 1 if coherent else count, length)
    if length == 1:
        signals /= np.abs(signals)
    phases = np.exp(2j * np.pi * rng.random((blocks, *bins, count, 1)))
    signals = signals * phases * 10 ** (np.asarray(snr_db, float)[..., None] / 20)
    return atoms @ signals + noise * gaussian(rng, blocks, *bins, sensors, length)


def diffuse_noise(rng, array, wavelengths, length, blocks):
    """Unit-power noise from 200 directions spread evenly over the sphere."""
    index = np.arange(200)
    elevation = np.degrees(np.arcsin(1 - (2 * index + 1) / 200))
    atoms = steering(array, 137.508 * index, wavelengths, elevation)
    return atoms @ gaussian(rng, blocks, len(wavelengths), 200, length) / np.sqrt(200)


def matched(result, truth):
    """The share of blocks with the right count, and those blocks' errors and deviations."""
    right = result.isel(block=result["n_sources"].values == len(truth))
    gaps = (right["azimuth"].values[:, : len(truth), None] - np.array(truth) + 180) % 360 - 180
    nearest = np.abs(gaps).argmin(axis=1)
    errors = np.take_along_axis(gaps, nearest[:, None], axis=1)[:, 0]
    deviations = np.take_along_axis(right["azimuth_std"].values, nearest, axis=1)
    return right.sizes["block"] / result.sizes["block"], errors, deviations
