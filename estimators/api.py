"""Directions from snapshots, covariances or their factors."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .arrays import Flags, Reals
from .chain import pose, run_chain
from .geometry import SensorArray
from .manifold import Manifold, manifold_of
from .method import Backend, Order, Refinement
from .reduction import factor_covariance, reduce_snapshots, square_factor
from .request import AliasingWarning, aliasing_note, check_request, misfit
from .results import assemble
from .settings import Settings
from .waves import Waves

# Covariance entries solved at once, which bounds the memory that a method's work arrays take.
_BATCH_ENTRIES = 2**17


def estimate(
    snapshots: ArrayLike,
    array: SensorArray,
    *,
    wavelength: float | None = None,
    frequencies: ArrayLike | None = None,
    speed: float | tuple[float, float] | None = None,
    bin_width: float | None = None,
    method: str = "auto",
    n_sources: int | None = None,
    elevation: bool = False,
    false_alarm: float = 0.01,
    order: Order | None = None,
    refine: Refinement | None = None,
    backend: Backend = "native",
    options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Find the directions of arrival in each block of complex snapshots.

    Args:
        snapshots: (M, L) or (blocks, M, L); with `frequencies`, (bins, M, L) or
            (blocks, bins, M, L). A source in direction u gives the sensor at p the factor
            exp(+2πi·p·u/λ), as a forward FFT does.
        array: the sensor positions, in the unit of the wavelength.
        wavelength: of narrowband snapshots.
        frequencies: in hertz, of the bins of a band, which gives one joint answer per block.
        speed: of propagation, with `frequencies`; a pair (low, high) estimates it.
        bin_width: the sample rate over the frame length, if the bins are from Hann-windowed
            frames. Without it, what the window spreads of a loud source may pass for another.
        method: a key of `METHODS`.
        n_sources: the number of sources, where it is known.
        elevation: estimate the elevation too.
        false_alarm: the chance per block of reporting a source in noise alone.
        order: the rule that counts the sources, in place of the method's own.
        refine: the step that refines the directions, in place of the method's own.
        backend: "cvxpy" solves a convex method with CVXPY and SCS.
        options: the method's own, by name.

    Returns:
        `azimuth`, `azimuth_std`, `bearing`, `power` and `snr` over (block, source), strongest
        first and padded with NaN; `n_sources`, `noise_power` and `status` over block; and more
        that the variables' attributes explain.
    """
    waves = _waves(wavelength, frequencies, speed, bin_width)
    settings = Settings(
        method, n_sources, order, refine, false_alarm, elevation, backend, options or {}
    )
    data = _as_blocks(snapshots, "snapshots", "L", array, waves)
    return _estimate(reduce_snapshots(data), data.shape[-1], array, waves, settings, None)


def estimate_from_covariance(
    covariance: ArrayLike,
    array: SensorArray,
    *,
    n_snapshots: float,
    wavelength: float | None = None,
    frequencies: ArrayLike | None = None,
    speed: float | tuple[float, float] | None = None,
    bin_width: float | None = None,
    method: str = "auto",
    n_sources: int | None = None,
    elevation: bool = False,
    false_alarm: float = 0.01,
    order: Order | None = None,
    refine: Refinement | None = None,
    backend: Backend = "native",
    options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """As `estimate`, from sample covariances YYᴴ/L of `n_snapshots` independent snapshots.

    `covariance` has the shape of the snapshots, with M in place of L.
    """
    waves = _waves(wavelength, frequencies, speed, bin_width)
    settings = Settings(
        method, n_sources, order, refine, false_alarm, elevation, backend, options or {}
    )
    data = _as_blocks(covariance, "covariance", "M", array, waves)
    if data.shape[-1] != len(array):
        raise ValueError(f"covariance matrices must be square, not {data.shape[-2:]}")
    if not 1 <= n_snapshots < np.inf:
        raise ValueError(f"n_snapshots must be finite and at least 1, not {n_snapshots}")
    factor = factor_covariance(data, n_snapshots)
    return _estimate(factor, n_snapshots, array, waves, settings, None)


def estimate_from_factors(
    factor: np.ndarray,
    n_snapshots: ArrayLike,
    array: SensorArray,
    waves: Waves,
    settings: Settings,
    active: Flags | None = None,
) -> xr.Dataset:
    """The pipeline's way in: factors (blocks, bins, M, rank) and the `active` (blocks, M) sensors.

    The spectrum over a method's own grid is left out, being too large to keep for every block.
    """
    result = _estimate(factor, n_snapshots, array, waves, settings, active)
    return result.drop_dims("grid", errors="ignore")


def _estimate(
    factor: np.ndarray,
    n_snapshots: ArrayLike,
    array: SensorArray,
    waves: Waves,
    settings: Settings,
    active: Flags | None,
) -> xr.Dataset:
    manifold = manifold_of(array, waves, settings.elevation)
    lengths = np.maximum(np.broadcast_to(np.asarray(n_snapshots, float), len(factor)), 1.0)
    check_request(array, waves, settings, lengths)
    status, live = _screen(factor, active)
    parts = []
    for indexes, sensors, length in _groups(np.flatnonzero(status == "ok"), live, lengths):
        seen = _usable_subset(manifold, sensors, settings, length)
        if seen is None:
            status[indexes] = "too_few_channels"
            continue
        size = max(_BATCH_ENTRIES // (factor.shape[1] * seen.n_sensors**2), 1)
        for batch in np.split(indexes, range(size, len(indexes), size)):
            problem = pose(_select(factor[batch], sensors), length, seen, settings)
            parts.append((batch, run_chain(problem, settings)))
    result = assemble(manifold, status, parts)
    result.attrs["method"] = settings.method
    if note := aliasing_note(manifold):
        result.attrs["warning"] = note
        warnings.warn(note, AliasingWarning, stacklevel=3)
    return result


def _screen(factor: np.ndarray, active: Flags | None) -> tuple[np.ndarray, Flags]:
    """Each block's status so far, and its sensors that are active and not exactly zero."""
    active = np.ones(factor.shape[::2], bool) if active is None else active
    live = active & (factor != 0).any(axis=(1, 3))
    status = np.full(len(factor), "ok", object)
    status[~live.any(axis=1)] = "silent"
    status[~active.any(axis=1) & factor.any(axis=(1, 2, 3))] = "too_few_channels"
    status[(active & ~np.isfinite(factor).all(axis=(1, 3))).any(axis=1)] = "not_finite"
    return status, live


def _groups(
    indexes: np.ndarray, live: Flags, lengths: Reals
) -> Iterator[tuple[np.ndarray, Flags, float]]:
    """The blocks that share their live sensors and their snapshot count."""
    groups: dict[tuple[bytes, float], list[int]] = {}
    for index in indexes.tolist():
        groups.setdefault((live[index].tobytes(), lengths[index]), []).append(index)
    for (_, length), members in groups.items():
        yield np.array(members), live[members[0]], length


def _usable_subset(
    manifold: Manifold, sensors: Flags, settings: Settings, n_snapshots: float
) -> Manifold | None:
    places = manifold.space.coordinates[sensors]
    if sensors.sum() <= manifold.space.dimension or (places == places[0]).all():
        return None
    subset = manifold.subset(sensors)
    return None if misfit(subset, settings, n_snapshots) else subset


def _select(factor: np.ndarray, sensors: Flags) -> np.ndarray:
    """The chosen sensors' rows, with no more columns than rows."""
    rows = np.asarray(factor if sensors.all() else factor[:, :, sensors], complex)
    if rows.shape[3] > rows.shape[2]:
        rows = square_factor(rows)
    return np.ascontiguousarray(rows)


def _waves(
    wavelength: float | None, frequencies: ArrayLike | None, speed: Any, bin_width: float | None
) -> Waves:
    listed = None if frequencies is None else tuple(np.atleast_1d(frequencies).tolist())
    waves = Waves(None if wavelength is None else float(wavelength), listed, speed)
    return waves if bin_width is None else waves.through_hann_window(bin_width)


def _as_blocks(
    values: ArrayLike, name: str, last: str, array: SensorArray, waves: Waves
) -> np.ndarray:
    """The values as (blocks, bins, M, last axis)."""
    if not isinstance(array, SensorArray):
        raise TypeError("array must be a SensorArray: wrap the positions as SensorArray(positions)")
    data = np.ma.filled(values, np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
    if data.dtype.kind not in "iufc":
        raise ValueError(f"{name} must be numbers, not {data.dtype}")
    block = (len(array),) if waves.frequencies is None else (len(waves.frequencies), len(array))
    if data.ndim - len(block) not in (1, 2) or data.shape[-1 - len(block) : -1] != block:
        wanted = ", ".join(map(str, block))
        raise ValueError(
            f"for {len(array)} sensors, {name} must have shape ({wanted}, {last}) or "
            f"(blocks, {wanted}, {last}), not {data.shape}"
        )
    if not data.shape[-1]:
        raise ValueError(f"{name} of shape {data.shape} hold no data")
    return data.reshape(-1, len(waves.wavenumbers), len(array), data.shape[-1])
