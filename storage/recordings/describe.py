"""What a file holds and what looks wrong with it, without a trial file."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from doaflow.storage.files.errors import RecordingError, RequestError, blaming
from doaflow.storage.files.sensor_ids import abridge
from doaflow.storage.readers.base import Hints
from doaflow.storage.readers.formats import identify
from doaflow.storage.readers.named_arrays import StoredArray
from doaflow.storage.recordings.discovery import gather
from doaflow.storage.recordings.instruments import compare_instruments
from doaflow.storage.recordings.recording import (
    Recording,
    RecordingFiles,
    RecordingInfo,
    ids_by_rate,
    open_samples,
)
from doaflow.storage.recordings.sample_survey import SampleSurvey
from doaflow.storage.recordings.zero_fills import find_fills, has_zero_runs
from doaflow.storage.trial.keys import Recordings
from doaflow.storage.trial.plausibility import layout_doubts

_WINDOWS, _WINDOW_VALUES = 8, 2**19
_ODD_LEVEL_DB = 20
_PIECES, _SHORTEST_PIECE = 32, 256


def find_unconfigured(paths: Sequence[str | Path]) -> list[RecordingFiles]:
    """The recordings among paths, globs or URLs as typed on a command line."""
    keys = Recordings.model_construct(files=tuple(map(str, paths)))
    found = gather(keys, Path.cwd(), Hints(), set())
    for recording in found:
        if recording.problem:
            raise RequestError(f"{recording.name}: {recording.problem}")
    if not found:
        raise RequestError(f"{abridge(keys.files)}: no such file")
    return found


def variables_of(files: RecordingFiles) -> list[StoredArray]:
    """The numeric arrays of a container; none for other formats."""
    source = files.members[0].source
    with blaming(files.name, RecordingError):
        list_variables = identify(source, Hints()).variables
        return list_variables(source) if list_variables else []


def open_unconfigured(files: RecordingFiles, variables: list[StoredArray]) -> list[Recording]:
    """As a trial file would open it; in a container, the largest array is taken for the samples.

    Channels of different sample rates are opened apart, the most numerous first.
    """
    keys, hints = Recordings.model_construct(files=()), Hints()
    if largest := largest_of(variables):
        is_matrix = _is_covariance(files.name, largest)
        keys = Recordings.model_construct(
            files=(), content="covariance" if is_matrix else "samples"
        )
        is_snapshot = largest.dtype.kind == "c" and np.prod(largest.shape) <= 256
        hints = Hints(variable=largest.name, covariance=is_matrix, narrowband=bool(is_snapshot))
    hints = replace(hints, verifies=True)
    try:
        return [open_samples(files, keys, hints)]
    except RecordingError:
        groups = sorted(ids_by_rate(files, keys, hints).items(), key=lambda g: (-len(g[1]), -g[0]))
        ids = [name for _, names in groups for name in names]
        if len(groups) < 2:
            raise
        if len(set(ids)) < len(ids):
            listed = "; ".join(f"{abridge(names)} at {rate:.10g} Hz" for rate, names in groups)
            raise RecordingError(
                f"{files.name}: a channel whose sample rate changes is unsupported; split the "
                f"file there. It holds {listed}"
            ) from None
    return [
        open_samples(files, keys.model_copy(update={"channels": names}), hints)
        for _, names in groups
    ]


def largest_of(variables: list[StoredArray]) -> StoredArray | None:
    return max(variables, key=lambda array: np.prod(array.shape, dtype=float), default=None)


def _is_covariance(name: str, array: StoredArray) -> bool:
    lengths = [array.shape[axis] for axis in array.long_axes]
    if len(lengths) != 2:
        return len(lengths) == 3 and len(set(lengths)) < 3
    if lengths[0] != lengths[1] or lengths[0] > 2048:
        return False
    with blaming(name, RecordingError):
        matrix = np.nan_to_num(array.read(0, 0, array.shape[0]).reshape(lengths))
    return np.allclose(matrix, matrix.conj().T, atol=1e-4 * abs(matrix).max())


def describe_file(path: str | Path) -> str:
    """Raises RequestError for a missing file, and RecordingError for an unreadable one."""
    return "\n\n".join("\n".join(_describe(files)) for files in find_unconfigured([path])) + "\n"


def _describe(files: RecordingFiles) -> Iterator[str]:
    variables = variables_of(files)
    named = [f"  variable          {array}" for array in variables if array.name]
    try:
        recordings = open_unconfigured(files, variables)
    except RecordingError as error:
        if not variables:
            raise
        yield from (files.name, *named, "Problems", f"  {str(error).partition(': ')[2]}")
        return
    yield files.name
    yield from named
    if len(named) > 1:
        yield f"  described below   {largest_of(variables)}"
    lines = []
    if len(recordings) > 1:
        lines.append(
            "its sample rates differ; choose channels of one rate with recordings.channels"
        )
    for recording in recordings:
        yield from _table(recording, lines)
    yield "Problems" if lines else "No problems found"
    yield from (f"  {line}" for line in dict.fromkeys(lines))


def _table(recording: Recording, lines: list[str]) -> Iterator[str]:
    """Its facts and its channels' levels. Its problems join `lines`."""
    info = recording.info
    yield from (f"  {name:<18}{value}" for name, value in facts_of(info))
    levels, problems = check_samples(recording)
    yield f"  {'channel':<18}{'mean':>12}{'deviation':>12}"
    for name, (mean, deviation) in zip(info.channel_ids, levels, strict=True):
        yield f"    {name:<16}{mean:>12.4g}{deviation:>12.4g}"
    lines += [*info.notes, *_timing_problems(info), *_zero_fills(recording), *position_doubts(info)]
    lines += compare_instruments(info.channel_ids, recording.instruments)[1]
    if info.traces_reordered:
        lines.append("its traces are taken in the order of their ids, not in the file's")
    lines += [f"channel {info.channel_ids[channel]} {text}" for channel, text in problems.items()]


def position_doubts(info: RecordingInfo) -> Iterator[str]:
    """About the positions in the headers, as far as they can be judged without a speed."""
    if len(info.positions) > 1 and len(set(info.positions)) == 1:
        yield "its headers put all sensors at the same position; give array.positions"
    elif len(info.positions) > 1:
        yield from layout_doubts(info.positions, info.channel_ids)


def facts_of(info: RecordingInfo) -> Iterator[tuple[str, str]]:
    rate, unit = info.sample_rate, "matrices" if info.content == "covariance" else "samples"
    yield "format", info.format
    yield "channels", str(info.n_channels)
    yield unit, f"{info.n_samples} of {info.dtype}"
    yield "sample rate", f"{rate:.10g} Hz" if rate else "not given"
    if rate:
        yield "duration", f"{info.n_samples / rate:.6g} s"
    yield "start", info.start_time or "not given"
    if np.dtype(info.dtype).kind == "c":
        center = info.center_frequency
        yield "centre frequency", "not given" if center is None else f"{center:.12g} Hz"
    if info.positions:
        yield "positions", "in the headers"


def _timing_problems(info: RecordingInfo) -> Iterator[str]:
    for channel, start, stop in info.gaps[:10]:
        where = "all channels" if channel is None else f"channel {info.channel_ids[channel]}"
        yield f"gap of {stop - start} samples on {where}, from sample {start}"
    if len(info.gaps) > 10:
        yield f"and {len(info.gaps) - 10} more gaps"
    if late := list(dict.fromkeys(info.channel_ids[offset.channel] for offset in info.offsets)):
        yield f"sampled a fraction of a sample apart, which is corrected: {abridge(late)}"


def _windows(info: RecordingInfo) -> list[tuple[int, int]]:
    length = _WINDOW_VALUES // info.n_channels
    starts = range(0, info.n_samples, max(length, info.n_samples // _WINDOWS))
    return [(start, min(start + length, info.n_samples)) for start in starts]


def _zero_fills(recording: Recording) -> Iterator[str]:
    """The first few gaps that are filled with zeros, and have signal on both sides."""
    info = recording.info
    found: dict[tuple[int, int], list[str]] = {}
    for start, stop in _windows(info) if info.content == "samples" else ():
        samples = recording.read(start, stop)
        if not has_zero_runs(samples):
            continue
        everywhere = np.ones(info.n_channels, bool)
        for fill in find_fills(lambda a, b, held=samples: held[a:b], 0, len(samples), everywhere):  # type: ignore[misc]
            span = start + fill.start, start + fill.stop
            is_known = any(gap.start < span[1] and span[0] < gap.stop for gap in info.gaps)
            if fill.start > 0 and fill.stop < len(samples) and not is_known:
                found.setdefault(span, []).append(info.channel_ids[fill.channel])
    for (start, stop), ids in list(found.items())[:10]:
        where = "all channels" if len(ids) == info.n_channels else f"channel {abridge(ids)}"
        yield f"gap of {stop - start} samples filled with zeros on {where}, from sample {start}"


def check_samples(recording: Recording) -> tuple[np.ndarray, dict[int, str]]:
    """Each channel's mean and deviation, and the faults by channel, from windows all along it."""
    info = recording.info
    if info.content == "covariance":
        with np.errstate(invalid="ignore"):
            deviations = np.sqrt(recording.read(0, 1)[0].diagonal().real)
        levels = np.column_stack([np.zeros(info.n_channels), deviations])
        broken = {int(c): "is not finite" for c in np.flatnonzero(~np.isfinite(deviations))}
        return levels, _level_problems(deviations) | broken
    spans = _windows(info)
    samples = np.concatenate([recording.read(*span) for span in spans]).T
    rows = np.concatenate([np.arange(*span) for span in spans])
    present = np.ones(samples.shape, bool)
    for channel, start, stop in info.gaps:
        first, last = np.searchsorted(rows, [start, stop])
        present[slice(None) if channel is None else channel, first:last] = False
    levels, problems = np.full((info.n_channels, 2), np.nan), {}
    first_seen: dict[bytes, str] = {}
    for channel, name in enumerate(info.channel_ids):
        with np.errstate(all="ignore"):
            values = samples[channel, present[channel]].astype(np.result_type(samples, float))
            if not len(values):
                continue
            survey = SampleSurvey(1, info.clip_level)
            survey.add(values[None])
            mean = values.mean()
            levels[channel] = abs(mean) if values.dtype.kind == "c" else mean, values.std()
        twin = first_seen.setdefault(values.tobytes(), name)
        if not survey.finite[0]:
            problems[channel] = "has values that are not finite"
        elif survey.clipped[0]:
            problems[channel] = "is clipped"
        elif twin != name and survey.varies[0]:
            problems[channel] = f"is a copy of channel {twin}"
    odd = _level_problems(levels[:, 1]) if info.n_samples > 1 else {}
    return levels, dict(sorted((_dropouts(samples, present) | odd | problems).items()))


def _dropouts(samples: np.ndarray, present: np.ndarray) -> dict[int, str]:
    """Channels that are constant for a while, when most of the others are not."""
    count = min(_PIECES, samples.shape[1] // _SHORTEST_PIECE)
    if not count:
        return {}
    flat = np.array([(part == part[:, :1]).all(1) for part in np.array_split(samples, count, 1)])
    flat &= np.array([part.all(1) for part in np.array_split(present, count, 1)])
    shares = (flat & (flat.mean(axis=1, keepdims=True) <= 0.5)).mean(axis=0)
    return {int(c): f"is dead for {shares[c]:.0%} of the time" for c in np.flatnonzero(shares)}


def _level_problems(deviations: np.ndarray) -> dict[int, str]:
    problems = {int(channel): "is dead" for channel in np.flatnonzero(deviations == 0)}
    live = np.flatnonzero((deviations > 0) & np.isfinite(deviations))
    for channel in live.tolist():
        level = 20 * np.log10(deviations[channel] / np.sort(deviations[live])[len(live) // 2])
        if abs(level) > _ODD_LEVEL_DB:
            side = "above the others: noisy?" if level > 0 else "below the others: dead or unused?"
            problems[channel] = f"is {abs(level):.0f} dB {side}"
    return problems
