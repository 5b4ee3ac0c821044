"""Narrowband snapshots of known sources."""

import numpy as np
from numpy.typing import ArrayLike

from ..model.manifold import Manifold, manifold_of
from ..model.sensor_array import SensorArray
from ..model.waves import Waves
from ..numerics.array_types import Complexes, Reals


def simulate(
    array: SensorArray,
    azimuth: ArrayLike,
    *,
    wavelength: float,
    n_snapshots: int,
    power: ArrayLike = 1.0,
    noise_power: ArrayLike = 1.0,
    elevation: ArrayLike | None = None,
    n_blocks: int | None = None,
    seed: int | np.random.Generator | None = None,
) -> Complexes:
    """Snapshots (M, L), or (n_blocks, M, L), of Gaussian plane waves in Gaussian noise.

    An array's calibration is applied, so the snapshots are those that its real sensors would give.

    Args:
        azimuth: of each source, in degrees; for a line, from its axis.
        power: one variance, one for each source, or the sources' K × K covariance matrix.
        noise_power: one variance, or one for each sensor.
        elevation: of each source, in degrees; not for a line.
        seed: for NumPy's random generator.
    """
    manifold = manifold_of(array, Waves(float(wavelength)), elevation is not None)
    turn = np.atleast_1d(np.asarray(azimuth, float))
    points = manifold.points(turn, 0.0 if elevation is None else np.asarray(elevation, float))
    values, vectors = np.linalg.eigh(source_covariance(power, len(points)))
    noise = np.asarray(noise_power, float)
    if noise.shape not in ((), (len(array),)) or not (noise >= 0).all():
        raise ValueError(f"noise_power must be one variance or {len(array)}, none negative")
    generator = np.random.default_rng(seed)

    def gaussian(rows: int) -> Complexes:
        shape = (*(() if n_blocks is None else (n_blocks,)), rows, 2 * n_snapshots)
        return generator.standard_normal(shape).view(complex) / np.sqrt(2)

    amplitudes = np.sqrt(np.where(values > 1e-15 * values.max(initial=0), values, 0))
    signals = (
        steering_vectors(array, manifold, points) @ (vectors * amplitudes) @ gaussian(len(points))
    )
    snapshots = signals + np.sqrt(noise)[..., None] * gaussian(len(array))
    return snapshots * array.calibration.common(None).T if array.calibration else snapshots


def steering_vectors(array: SensorArray, manifold: Manifold, points: Reals) -> Complexes:
    """(M, K), with phase zero at the origin, where correlations between sources are stated."""
    centre = manifold.waves.wavenumbers[0] * manifold.frame @ array.true_positions.mean(axis=0)
    return manifold.steering(points)[0] * np.exp(1j * points @ centre)


def source_covariance(power: ArrayLike, count: int) -> Complexes:
    """The K × K matrix P from one variance, K variances or the matrix itself."""
    given = np.asarray(power, complex)
    if given.shape not in ((), (count,), (count, count)):
        raise ValueError(
            f"for {count} sources, power must have shape (), ({count},) or ({count}, {count}), "
            f"not {given.shape}"
        )
    matrix = given if given.ndim == 2 else given * np.eye(count)
    tolerance = 1e-9 * np.abs(matrix).max(initial=0)
    values = np.linalg.eigvalsh(matrix)
    if not (np.abs(matrix - matrix.conj().T) <= tolerance).all() or (values < -tolerance).any():
        raise ValueError("power must be variances, or a Hermitian positive semidefinite matrix")
    return np.asarray(matrix, complex)
