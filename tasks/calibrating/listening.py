"""Find the recordings that the known directions name, and measure the array's response in them."""

import difflib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import PurePosixPath

import numpy as np
import xarray as xr

from doaflow.estimators.calibrating.checks import shortfall
from doaflow.estimators.calibrating.echoes import without_echoes
from doaflow.estimators.calibrating.sightings import Sightings, principal_response
from doaflow.estimators.model.calibration import Calibration
from doaflow.estimators.model.manifold import Manifold, manifold_of
from doaflow.estimators.model.sensor_array import SensorArray
from doaflow.estimators.model.waves import Waves
from doaflow.estimators.numerics.angles import turned
from doaflow.estimators.numerics.stacks import adjoints
from doaflow.storage.files.errors import Fault
from doaflow.storage.files.listing import fold
from doaflow.storage.files.sensor_ids import abridge
from doaflow.storage.recordings.discovery import find_recordings
from doaflow.storage.recordings.recording import Recording, RecordingFiles, open_recording
from doaflow.storage.trial.known import Known
from doaflow.storage.trial.trial_file import Trial
from doaflow.tasks.reduce.calibration import undo_reversals
from doaflow.tasks.reduce.covariances import block_seconds, reduce_blocks
from doaflow.tasks.reduce.framing import plan_blocks
from doaflow.tasks.reduce.health import ChannelState, in_use
from doaflow.tasks.stages.estimate import waves_of

# Of a long entry, so many blocks are read, in so many evenly spread runs.
_MOST_BLOCKS, _RUNS = 64, 16
_BLOCKS_IN_A_SPAN, _BLOCKS_KEPT = 4, 3
# In degrees: blocks of a turning array count as one direction while they are this close.
_STEADY = 1.0
_SPOILT = (ChannelState.CLIPPED, ChannelState.NOT_FINITE, ChannelState.MISSING)


@dataclass(frozen=True, eq=False)
class Heard:
    """The blocks of one entry in which the source has one direction."""

    entry: Known
    recording: str
    azimuth: float
    elevation: float
    covariance: np.ndarray
    """(bins, M, M), summed over the blocks, at any scale."""
    n_snapshots: float
    loudest: xr.Dataset
    """A few of the blocks themselves."""

    def __str__(self) -> str:
        return f"line {self.entry.line} ({self.recording})"


@dataclass(frozen=True, eq=False)
class Walk:
    heard: list[Heard]
    sightings: Sightings
    """One for each of `heard`, of the `live` channels."""
    live: np.ndarray

    def widened(self, calibration: Calibration) -> Calibration:
        """For all the channels; those that are not `live` stay as they are."""
        rows = np.where(self.live, np.cumsum(self.live) - 1, 0)
        return calibration.changed(
            response=np.where(self.live, calibration.response[..., rows], 1),
            delay=calibration.delay[..., rows] * self.live,
            shift=calibration.shift[rows] * self.live[:, None],
        )


def listen(trial: Trial, entries: list[Known]) -> Walk:
    """`trial` has no calibration. Raises Fault or RecordingError."""
    with_elevation = trial.analysis.elevation or any(entry.elevation for entry in entries)
    opened = lru_cache(1)(lambda files: open_recording(files, trial))
    heard: list[Heard] = []
    for entry, files in zip(entries, _matched(trial, entries), strict=True):
        reduced = _blocks_of(opened(files), trial, entry)
        if heard and not _is_same_array(heard[0].loudest, reduced):
            raise Fault(
                f"line {entry.line}: {files.name} has other channels, positions or bins than "
                f"{heard[0].recording}; calibrate one array at a time, and set analysis.fft_size"
            )
        manifold = _manifold(reduced, slice(None), with_elevation)
        heard += _steady_parts(entry, files.name, reduced, manifold)
    states = np.array([each.loudest["channel_state"].values[0] for each in heard])
    # A directional sensor may pass for dead when the source is behind it, but not always.
    live = in_use(states).mean(axis=0) > 0.5
    if live.sum() < 2:
        raise Fault("fewer than two channels are in working order in most of the recordings")
    for each, row in zip(heard, np.isin(states, _SPOILT) & live, strict=True):
        if row.any():
            names = abridge(each.loudest["sensor"].values[row].tolist())
            raise Fault(f"{each}: channel {names} is clipped or has gaps throughout")
    return Walk(heard, _sightings(heard, live, with_elevation), live)


def _sightings(heard: list[Heard], live: np.ndarray, with_elevation: bool) -> Sightings:
    covariances = [each.covariance[:, live][:, :, live] for each in heard]
    lengths = [each.n_snapshots for each in heard]
    measured = map(principal_response, covariances, lengths)
    responses, weights = map(np.array, zip(*measured, strict=True))
    if unclear := [str(each) for each, row in zip(heard, weights, strict=True) if not row.any()]:
        raise Fault(
            f"no single clear source in {abridge(unclear)}; remove such lines, or give start_s "
            "and end_s for the part in which the source sounds alone"
        )
    manifold = _manifold(heard[0].loudest, live, with_elevation)
    array = SensorArray(heard[0].loudest["positions"].values[live])
    azimuth, elevation = np.array([(each.azimuth, each.elevation) for each in heard]).T
    rises = manifold.space.dimension == 2
    sightings = Sightings(array, manifold.waves, azimuth, elevation, rises, responses, weights)
    if fault := shortfall(sightings):
        raise Fault(fault)
    return without_echoes(sightings, covariances, lengths)


def _manifold(reduced: xr.Dataset, live: np.ndarray | slice, with_elevation: bool) -> Manifold:
    waves = waves_of(reduced, np.arange(reduced.sizes["bin"]))
    try:
        array = SensorArray(reduced["positions"].values[live])
        return manifold_of(array, waves, with_elevation and not _is_line(array, waves))
    except ValueError as error:
        raise Fault(str(error)) from error


def _is_line(array: SensorArray, waves: Waves) -> bool:
    try:
        return manifold_of(array, waves).is_line
    except ValueError:  # an upright plane, which needs the elevation
        return False


def _matched(trial: Trial, entries: list[Known]) -> list[RecordingFiles]:
    """By the name in the archive, or else by the file's name, with or without its ending."""
    recordings = find_recordings(trial)

    def spellings(name: str) -> list[str]:
        path = PurePosixPath(fold(name).replace("\\", "/").removeprefix("'"))
        return [name, str(path), str(path.parent / path.stem), path.name, path.stem]

    known: list[dict[str, list[RecordingFiles]]] = [{} for _ in range(5)]
    for recording in recordings:
        for names, spelling in zip(known, spellings(recording.name), strict=True):
            names.setdefault(spelling, []).append(recording)
    matched, faults = [], []
    for entry in entries:
        exact, path, _, name, _ = spellings(entry.recording)
        tries = zip(known, (exact, path, path, name, name), strict=True)
        found = next((names[key] for names, key in tries if key in names), [])
        matched += found
        if len(found) > 1:
            listed = abridge([each.name for each in found])
            faults.append(f"line {entry.line}: {entry.recording} could be any of {listed}")
        elif not found:
            close = difflib.get_close_matches(entry.recording, known[0], n=1)
            hint = f" (did you mean {close[0]}?)" if close else ""
            faults.append(f"line {entry.line}: the trial has no recording {entry.recording}{hint}")
    if faults:
        raise Fault("; ".join(faults[:8]) + (f"; and {len(faults) - 8} more" if faults[8:] else ""))
    return matched


def _blocks_of(recording: Recording, trial: Trial, entry: Known) -> xr.Dataset:
    info = recording.info
    plan = plan_blocks(info, trial)
    blocks = np.arange(plan.n_blocks)
    if entry.start > 0 or entry.end < math.inf:
        if not info.sample_rate:
            raise Fault(f"line {entry.line}: start_s and end_s need recordings.sample_rate")
        size = plan.frames.size if plan.frames else None
        span = (min(entry.end, info.n_samples / info.sample_rate) - entry.start) * info.sample_rate
        length = max(span / _BLOCKS_IN_A_SPAN, 2 * (size or 1))
        if length < plan.length and info.content == "samples":
            analysis = trial.analysis.with_overrides(
                block_seconds=length / info.sample_rate, block_snapshots=None, fft_size=size
            )
            trial = trial.model_copy(update={"analysis": analysis})
            plan = plan_blocks(info, trial)
        first = max(math.floor((entry.start * info.sample_rate - plan.span.start) / plan.step), 0)
        blocks = np.arange(first, min(first + span / plan.step + 2, plan.n_blocks)).astype(int)
        if len(blocks):
            starts, ends = block_seconds(info, plan, blocks[0], blocks[-1] + 1)
            slack = 0.5 / info.sample_rate
            blocks = blocks[(starts > entry.start - slack) & (ends < entry.end + slack)]
        if not len(blocks):
            raise Fault(f"line {entry.line}: {info.name} has too little between start_s and end_s")
    runs = [blocks]
    if len(blocks) > _MOST_BLOCKS:
        runs = [run[: _MOST_BLOCKS // _RUNS] for run in np.array_split(blocks, _RUNS)]
    parts = [reduce_blocks(recording.read, info, trial, run[0], run[-1] + 1) for run in runs]
    reduced = parts[0] if len(parts) == 1 else xr.concat(parts, "block", data_vars="minimal")
    undo_reversals(reduced)
    return reduced


def _is_same_array(one: xr.Dataset, other: xr.Dataset) -> bool:
    return all(
        one.variables[n].equals(other.variables[n]) for n in ("sensor", "positions", "frequency")
    )


def _steady_parts(
    entry: Known, name: str, reduced: xr.Dataset, manifold: Manifold
) -> Iterator[Heard]:
    spoilt = np.isin(reduced["channel_state"].values, _SPOILT)
    is_good = (reduced["block_status"].values == "ok") & (spoilt == spoilt.all(axis=0)).all(axis=1)
    azimuths = np.full(len(is_good), entry.degrees)
    if entry.is_bearing:
        is_good &= reduced["heading_spread"].values <= _STEADY
        azimuths = 90 - (azimuths - reduced["heading"].values)
    if not is_good.any():
        raise Fault(
            f"line {entry.line}: {name} has no block without a gap or a clipped channel"
            + ", and with a steady heading" * entry.is_bearing
        )
    while is_good.any():
        apart = turned(azimuths - azimuths[is_good][0])
        near = is_good & (np.abs(apart) <= _STEADY)
        azimuth, elevation = azimuths[is_good][0] + apart[near].mean(), entry.elevation
        if manifold.is_line:
            turn, rise = np.radians([azimuth, elevation])
            towards = np.array([np.cos(turn), np.sin(turn), np.tan(rise)]) * np.cos(rise)
            cosine = towards @ manifold.frame[0] if entry.is_bearing else towards[0]
            azimuth, elevation = np.degrees(np.arccos(np.clip(cosine, -1, 1))), 0.0
        yield Heard(entry, name, float(azimuth % 360), elevation, *_pooled(reduced, near))
        is_good &= ~near


def _pooled(reduced: xr.Dataset, which: np.ndarray) -> tuple[np.ndarray, float, xr.Dataset]:
    held = {name: reduced.variables[name].values[which] for name in ("factor", "usable_bin")}
    factor = held["factor"].astype(complex) * held["usable_bin"][..., None, None]
    factor /= np.abs(factor).max() or 1
    loudest = np.argsort(-np.sum(np.abs(factor) ** 2, axis=(1, 2, 3)))[:_BLOCKS_KEPT]
    rows = np.concatenate(list(factor), axis=2)
    length = float(reduced["n_snapshots"].values[which].sum())
    return (
        rows @ adjoints(rows),
        length,
        reduced.isel(block=np.flatnonzero(which)[loudest]),
    )
