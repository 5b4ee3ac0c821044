"""Find each block's onset cells, and keep them in no more room than its covariances take.

A block with impulses also keeps its covariance between them, in half that room.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from doaflow.estimators.model.impulses import Quiet, between_impulses
from doaflow.estimators.model.onsets import (
    MOST_CELLS,
    TICKS_PER_FRAME,
    Onsets,
    find_onsets,
    has_transients,
    relative_power,
)
from doaflow.tasks.reduce.fourier import LARGEST_VALUE, ShortTimeSpectra
from doaflow.tasks.reduce.framing import BlockPlan

# Ratios are kept as whole numbers of this many decibels.
_DECIBELS = 0.25
# Each variable's dimensions after `block`, its type and its meaning.
_LAYOUT = {
    "onset": (
        ("cell", "sensor", "part"),
        "int8",
        "real and imaginary parts; 0 where there is none",
    ),
    "onset_bin": (("cell",), "int32", "the cell's bin"),
    "onset_wait": (("cell",), "uint8", "quarters of a frame since the cell before, up to 255"),
    "onset_steepness": (("cell",), "uint8", "the last quarter frame's rise, in quarters of a dB"),
    "steady_level": (("bin",), "uint8", "quarters of a dB from the quiet moments up to the mean"),
}
_QUIET_LAYOUT = {
    "quiet_factor": (
        ("bin", "sensor", "rank", "part"),
        "int16",
        "as `factor`, between impulses, in steps of `quiet_step`; 0 where there are none",
    ),
    "quiet_step": (("bin",), "float64", "in the units of `factor`"),
    "quiet_share": ((), "float32", "the share of the snapshots that lie between impulses"),
}


class OnsetFinder:
    """Only sound that comes and goes is looked at in finer steps, so steady sound costs little."""

    def __init__(self, plan: BlockPlan, spectra: ShortTimeSpectra) -> None:
        assert plan.frames
        self._plan, self._spectra, self._size = plan, spectra, plan.frames.size
        self._most = capacity(plan)

    def within(
        self,
        read: Callable[[int, int], np.ndarray],
        piece: tuple[int, int],
        limits: tuple[int, int],
        snapshots: np.ndarray,
        live: np.ndarray,
    ) -> Onsets | None:
        """Those of a `piece` of a block whose frames are `snapshots`, if it has any.

        The block's own frames taper off at its ends, so these go on to the `limits` of reading.
        """
        size, (start, stop) = self._size, piece
        earliest = max(start - self._plan.lead_in(start), limits[0])
        stop = limits[1] if limits[1] - stop < size // 2 else stop
        firsts = max(start - size // 2, earliest), stop - size
        ends = np.concatenate([read(first, first + size) for first in firsts])
        at_ends = self._spectra.at(self._channels(ends, live), np.s_[::size])
        power = relative_power(np.concatenate([snapshots, at_ends], axis=2))
        if not has_transients(power):
            return None
        samples, step = self._channels(read(earliest, stop), live), size // TICKS_PER_FRAME
        # Single precision is twice as fast, and far finer than the cells are kept.
        samples /= np.abs(samples).max() or 1
        single = samples.astype(np.complex64 if samples.dtype.kind == "c" else np.float32)
        starts = np.s_[(single.shape[1] - size) % step :: step]
        onsets = find_onsets(self._spectra.at(single, starts), 1, self._most)
        return onsets._replace(quiet=between_impulses(snapshots, power[:, :-2]))

    def _channels(self, raw: np.ndarray, live: np.ndarray) -> np.ndarray:
        """(channel, time). Nothing has yet checked the samples beyond the block's own frames."""
        with np.errstate(invalid="ignore", over="ignore"):
            samples = np.array(raw.T, self._spectra.sample_dtype, order="C")
        samples[~live] = 0
        if raw.dtype.kind in "fc":
            samples[~(abs(samples) < LARGEST_VALUE)] = 0
        samples -= samples[:, :1].copy()
        return samples

    def joined(self, pieces: list[Onsets], quiet: Quiet | None) -> Onsets | None:
        """Those of a long block's pieces, each of which keeps an equal share of its steepest."""
        if len(pieces) < 2:
            return pieces[0]._replace(quiet=quiet) if pieces else None
        parts, elapsed = [], 0
        for piece in pieces:
            steepest = np.argsort(-piece.steepness)[: max(self._most // len(pieces), 1)]
            parts.append(piece._replace(ticks=piece.ticks + elapsed).chosen(np.sort(steepest)))
            elapsed += int(piece.ticks.max(initial=0)) + TICKS_PER_FRAME
        cells, bins, ticks, steepness = (np.concatenate([p[n] for p in parts]) for n in range(4))
        steady = np.min([piece.steady for piece in pieces], axis=0)
        return Onsets(cells, bins, ticks, steepness, steady, 1, quiet).chosen(slice(self._most))


def corrected_alike(onsets: Onsets, before: np.ndarray, after: np.ndarray) -> Onsets:
    """With each channel corrected as the block's factors were, from `before` to `after`."""
    powers = np.square(np.abs(before)).sum(axis=2)
    return onsets.scaled((after * before.conj()).sum(axis=2) / np.where(powers > 0, powers, 1))


def capacity(plan: BlockPlan) -> int:
    """The cells that fit in the room of a block's factors."""
    bins, sensors, _ = plan.factor_shape
    # Each bin has a steady level and a leakage besides.
    return min((plan.bytes_per_block - 5 * bins) // (2 * sensors + 6), MOST_CELLS)


def stored(blocks: list[Onsets | None], shape: tuple[int, int, int]) -> dict[str, tuple]:
    """The variables of a reduced dataset whose factors have this `shape`, as far as needed."""
    sizes = dict(zip(("bin", "sensor", "rank"), shape, strict=True), part=2)
    sizes["cell"] = max((len(each.cells) for each in blocks if each), default=0)
    layout = _LAYOUT if sizes["cell"] else {}
    layout = layout | (_QUIET_LAYOUT if any(each and each.quiet for each in blocks) else {})
    values = {
        name: np.zeros([len(blocks), *(sizes[dim] for dim in dims)], dtype)
        for name, (dims, dtype, _) in layout.items()
    }
    for row, onsets in enumerate(blocks):
        if onsets and (count := len(onsets.cells)):
            values["onset"][row, :count] = _rounded(onsets.cells)
            values["onset_bin"][row, :count] = onsets.bins
            values["onset_wait"][row, :count] = np.diff(onsets.ticks, prepend=0).clip(0, 255)
            values["onset_steepness"][row, :count] = _steps(onsets.steepness)
            values["steady_level"][row] = _steps(1 / (onsets.steady + 1e-30))
        if onsets and onsets.quiet:
            parts, values["quiet_step"][row] = _quantised(onsets.quiet.factor)
            values["quiet_factor"][row, :, :, : parts.shape[2]] = parts
            values["quiet_share"][row] = onsets.quiet.kept
    return {
        name: (("block", *dims), values[name], {"long_name": meaning})
        for name, (dims, _, meaning) in layout.items()
    }


def recalled(held: Mapping[Any, np.ndarray], row: int) -> Onsets | None:
    """One block's, from the values of a reduced dataset, which need not have any."""
    if "onset" not in held or not held["onset"][row].any():
        return None
    cells, quiet = _cells(held["onset"][row]), None
    if "quiet_share" in held and (share := float(held["quiet_share"][row])) > 0:
        factor = _cells(held["quiet_factor"][row]) * held["quiet_step"][row, :, None, None]
        quiet = Quiet(factor, share)
    return Onsets(
        cells,
        held["onset_bin"][row].astype(np.int64),
        np.cumsum(held["onset_wait"][row], dtype=np.int64),
        _ratios(held["onset_steepness"][row]),
        1 / _ratios(held["steady_level"][row]),
        step=1,
        quiet=quiet,
    ).chosen(np.flatnonzero(cells.any(axis=1)))


def rescaled(reduced: xr.Dataset, gains: np.ndarray) -> dict[str, xr.Variable]:
    """Those variables with each channel times `gains`, which broadcast to (block, bin, sensor)."""
    held, values = reduced.variables, {}
    by_bin = np.broadcast_to(gains, held["factor"].shape[:3])
    if "onset" in held:
        own = np.take_along_axis(by_bin, held["onset_bin"].values[..., None], axis=1)
        values["onset"] = _rounded(_cells(held["onset"].values) * own)
    if "quiet_factor" in held:
        factor = _cells(held["quiet_factor"].values) * by_bin[..., None]
        values["quiet_factor"], steps = _quantised(factor)
        values["quiet_step"] = steps * held["quiet_step"].values
    return {name: held[name].copy(data=data) for name, data in values.items()}


def _quantised(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factors (..., M, rank) as 16-bit real and imaginary parts, and the step of each."""
    parts = np.stack([factor.real, factor.imag], axis=-1)
    steps = np.abs(parts).max(axis=(-3, -2, -1)) / 32767 + 1e-300
    return np.rint(parts / steps[..., None, None, None]).astype(np.int16), steps


def _rounded(cells: np.ndarray) -> np.ndarray:
    parts = np.stack([cells.real, cells.imag], axis=-1)
    largest = np.abs(parts).max(axis=(-2, -1), keepdims=True) + 1e-300
    return np.rint(parts / largest * 127).astype(np.int8)


def _cells(parts: np.ndarray) -> np.ndarray:
    return parts[..., 0] + 1j * parts[..., 1]


def _steps(ratios: np.ndarray) -> np.ndarray:
    return np.rint(10 * np.log10(np.maximum(ratios, 1)) / _DECIBELS).clip(0, 255)


def _ratios(steps: np.ndarray) -> np.ndarray:
    return 10 ** (steps * (_DECIBELS / 10))
