"""Draft a commented trial file from what recordings say of themselves.

What no file can tell, such as the geometry, is left commented out rather than invented.
"""

import glob
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from doaflow.storage.files.errors import RecordingError
from doaflow.storage.files.listing import expand
from doaflow.storage.files.sensor_ids import abridge
from doaflow.storage.recordings.describe import (
    check_samples,
    facts_of,
    find_unconfigured,
    largest_of,
    open_unconfigured,
    position_doubts,
    variables_of,
)
from doaflow.storage.recordings.recording import RecordingFiles, RecordingInfo
from doaflow.storage.trial.plausibility import spacing_doubts, width_doubts

WARNING = "warning: "
_MOST_TRIED = 20
# Of sound in air, and of seismic waves in the mantle, in m/s.
_SLOWEST, _FASTEST = 300.0, 8000.0
_SUSPECTS = "the positions in the headers"
_SAMPLES_PER_BLOCK = 4096


def draft_trial(paths: Sequence[str | Path], folder: str | Path) -> str:
    """The text of a trial file that is to be saved in `folder`."""
    found = find_unconfigured(paths)
    head = ['# Lines marked "needed" must be filled in. docs/trial-file.md explains every key.']
    recordings = ["[recordings]", f"files = {_toml(_patterns(found, Path(folder).absolute()))}"]
    info, failures = None, []
    for files in found[:_MOST_TRIED]:
        try:
            variables = variables_of(files)
            if len(variables) > 1 and (largest := largest_of(variables)):
                recordings[2:] = [
                    f"variable = {_toml(largest.name)}  {_comment(f'of {abridge(variables)}')}"
                ]
            recording, *other_rates = open_unconfigured(files, variables)
            info, problems = recording.info, check_samples(recording)[1]
            break
        except RecordingError as error:
            info = None
            failures.append(_comment(f"Not read: {error}"))
    head += failures
    if info is None:
        recordings += [
            "# sample_rate = 48000  # Hz",
            '# raw = { datatype = "ci16_le", channels = 4 }  # for samples without a header',
        ]
    else:
        head.append(_comment(f"{len(found)} recording(s). From {info.name}:"))
        head += [_comment(f"  {name}: {value}") for name, value in facts_of(info)]
        head += [
            _comment(f"  channel {info.channel_ids[c]} {text}") for c, text in problems.items()
        ]
        head += [_comment(f"  {note}") for note in info.notes]
        head += [_comment(WARNING + doubt) for doubt in _doubts(info)]
        recordings += _recording_keys(info)
        recordings += [
            _comment(f"At {other.info.sample_rate:g} Hz: {abridge(other.info.channel_ids)}")
            for other in other_rates
        ]
    labels = ["[labels]", '# site = "harbour"  # kept with every result']
    tables = (head, recordings, _array_keys(info), _analysis_keys(info), labels)
    return "\n\n".join("\n".join(lines) for lines in tables) + "\n"


def _doubts(info: RecordingInfo) -> Iterator[str]:
    """Only what holds at any speed, since none is known yet."""
    yield from position_doubts(info)
    if len(set(info.positions)) > 1 and info.sample_rate:
        low, high = _band(info.sample_rate, None)
        # Each speed is used for the limit that it is kinder to.
        yield from width_doubts(info.positions, _SLOWEST / high, _SUSPECTS)
        yield from spacing_doubts(info.positions, _FASTEST / high, _FASTEST / low, _SUSPECTS)


def _band(rate: float, center: float | None) -> tuple[float, float]:
    if center is None:
        return 0.02 * rate, 0.25 * rate
    return max(center - 0.4 * rate, 0), center + 0.4 * rate


def _toml(value: object) -> str:
    # JSON's strings and lists are TOML's too, but for the escaping of DEL.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _comment(text: str) -> str:
    return "# " + "".join(letter if letter.isprintable() else " " for letter in text)


def _patterns(found: list[RecordingFiles], folder: Path) -> list[str]:
    """A glob for each folder and suffix, where that catches these files and no others."""
    kinds: dict[str, dict[str, str]] = {}
    for file in (member.source.file for files in found for member in files.members):
        name = file.url if file.is_remote else Path(os.path.relpath(file.url, folder)).as_posix()
        parent, slash, last = name.rpartition("/")
        pattern = f"{glob.escape(parent)}{slash}*{os.path.splitext(last)[1]}"
        kinds.setdefault(pattern, {})[file.url] = name
    patterns: list[str] = []
    for pattern, names in kinds.items():
        is_exact = len(names) > 1 and set(expand(pattern, folder)) == set(names)
        patterns += [pattern] if is_exact else names.values()
    return patterns


def _is_narrowband(info: RecordingInfo | None) -> bool:
    if info is None:
        return False
    is_complex = np.dtype(info.dtype).kind == "c"
    return info.content == "covariance" or (is_complex and info.center_frequency is None)


def _recording_keys(info: RecordingInfo) -> Iterator[str]:
    if info.content == "covariance":
        yield 'content = "covariance"'
        yield "# n_snapshots = 1000  # needed: the count behind each matrix"
    elif info.selected:
        channels = info.channel_ids if info.named_channels else info.channel_numbers
        yield f"channels = {_toml(channels)}  # those of one sample rate"
    elif info.n_channels == 1:
        yield '# name_pattern = "take*_mic{sensor}"  # needed: where names give the sensor'
    else:
        channels = info.channel_ids if info.named_channels else info.channel_numbers
        yield _comment(f"channels = {_toml(channels)}  # to use only some")
    if info.sample_rate is None and info.content == "samples":
        yield f"# sample_rate = 48000  # {'' if _is_narrowband(info) else 'needed: '}Hz"
    if info.start_ns is None:
        yield "# start_time = 2024-01-31T12:00:00Z"
    else:
        yield '# timezone = "Europe/Berlin"  # if the clock was not on UTC'


def _array_keys(info: RecordingInfo | None) -> Iterator[str]:
    yield "[array]"
    if info and info.positions:
        yield "# The positions come from the headers."
    elif info is None or info.named_channels or info.n_channels > 16:
        yield '# positions = "sensors.csv"  # needed: a CSV of sensor, x, y, z, or StationXML'
    else:
        example = [round(0.05 * channel, 2) for channel in range(info.n_channels)]
        yield f"# positions = {example}  # needed: metres; or [x, y] pairs, or a CSV"
    if info and info.center_frequency and info.center_frequency > 1e7:
        yield "speed = 299792458.0  # m/s: radio waves"
    elif not _is_narrowband(info):
        yield "# speed = 343.0  # needed: m/s (1500 in water), or [low, high] to estimate it"
    yield "# heading = 0.0  # true bearing of +y, or a CSV log"
    yield '# navigation = "gps.nmea"  # if the array moves: CSV, NMEA 0183 or GPX'
    yield "# location = { latitude = 52.1, longitude = -0.5 }  # or x and y: for `doaflow locate`"


def _analysis_keys(info: RecordingInfo | None) -> Iterator[str]:
    yield "[analysis]"
    if _is_narrowband(info):
        yield "# wavelength = 1.0  # needed: in the unit of the positions"
        if info and info.content == "samples":
            yield "# block_snapshots = 200  # without it, each file is one block"
    elif info is None or info.sample_rate is None:
        yield "# band = [500, 4000]  # needed: Hz"
        yield "# block_seconds = 1.0"
    else:
        rate = info.sample_rate
        band = _band(rate, info.center_frequency)
        yield f"band = [{band[0]:.12g}, {band[1]:.12g}]  # Hz: narrow it to where the sources are"
        seconds = min(max(1.0, _SAMPLES_PER_BLOCK / rate), info.n_samples / rate)
        yield f"block_seconds = {seconds:.4g}"
    yield "# n_sources = 1  # estimated unless given"
