"""Scenes on lines of sensors, for the tests of the gridless methods."""

import numpy as np

from doaflow.estimators import SensorArray, estimate

THREE = [53.0, 84.0, 114.0]
THINNED = [0, 1, 2, 4, 5, 7, 8, 11, 12, 13, 15]


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def atoms(places, frequencies):
    return np.exp(2j * np.pi * np.outer(places, frequencies))


def record(places, azimuth, length, noise=0.1, *, spacing=0.5, seed=0, coherent=False):
    """Snapshots of sources of unit modulus; `noise` is one variance or one for each sensor."""
    rng = np.random.default_rng(seed)
    signals = np.exp(2j * np.pi * rng.random((len(azimuth), length)))
    if coherent:
        signals = signals[:, :1] * signals[:1]
    clean = atoms(places, spacing * np.cos(np.radians(azimuth))) @ signals
    return clean + np.sqrt(noise).reshape(-1, 1) * gaussian(rng, len(places), length)


def find(snapshots, places, method, *, spacing=0.5, **request):
    array = SensorArray(spacing * np.asarray(places, float))
    return estimate(snapshots, array, wavelength=1.0, method=method, **request)


def directions(result, block=0):
    """The block's azimuths, rising."""
    assert result["status"].values[block] == "ok"
    found = result["azimuth"].values[block]
    return np.sort(found[np.isfinite(found)])
