"""Open the files of one recording as a single array of samples, with positions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict

from doaflow.storage.errors import RecordingError
from doaflow.storage.faults import Fault, blaming
from doaflow.storage.geometry import Point, check_on_earth, to_local_metres
from doaflow.storage.limits import MAX_CHANNELS
from doaflow.storage.listing import natural_key
from doaflow.storage.name_pattern import NameFields
from doaflow.storage.readers.base import Hints, Input, Track
from doaflow.storage.readers.formats import identify
from doaflow.storage.sensor_ids import abridge, pick_channels, rows_for_channels
from doaflow.storage.source_files import SourceFile
from doaflow.storage.timeline import Gap, Offset, Piece, Timeline
from doaflow.storage.times import format_time, parse_time
from doaflow.storage.trial import Trial
from doaflow.storage.trial_tables import Recordings


@dataclass(frozen=True)
class Member:
    """One file of a recording, and what its name says."""

    name: str
    source: Input
    fields: NameFields


@dataclass(frozen=True)
class RecordingFiles:
    """`problem` is a fault that was plain from the listing; opening the recording raises it.

    `follows_break` marks joined files after an unreadable one: the trial's start is not theirs.
    """

    name: str
    members: tuple[Member, ...]
    problem: str | None = None
    follows_break: bool = False

    @property
    def files(self) -> tuple[SourceFile, ...]:
        sources = [member.source for member in self.members]
        return tuple(
            file
            for source in sources
            for file in (
                source.companions if source.is_folder else (source.file, *source.companions)
            )
        )


class RecordingInfo(BaseModel):
    """All that is known of a recording but its samples, for the selected channels only.

    For covariance content, `n_samples` counts matrices. `channel_numbers` are places in the
    file; where it does not name its channels, they are the ids too. `start_ns` counts from
    1970 in UTC. `clip_level` is the full scale of integer samples. Positions are metres.
    """

    model_config = ConfigDict(frozen=True)

    name: str
    format: str
    content: Literal["samples", "covariance"] = "samples"
    n_samples: int
    channel_ids: tuple[str, ...]
    channel_numbers: tuple[int, ...]
    named_channels: bool = False
    dtype: str
    sample_rate: float | None = None
    start_ns: int | None = None
    center_frequency: float | None = None
    gaps: tuple[Gap, ...] = ()
    offsets: tuple[Offset, ...] = ()
    clip_level: float | None = None
    positions: tuple[Point, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def n_channels(self) -> int:
        return len(self.channel_ids)

    @property
    def start_time(self) -> str | None:
        """ISO 8601, in UTC."""
        return None if self.start_ns is None else format_time(self.start_ns)


@dataclass(frozen=True)
class Recording:
    """Holds no file open between reads, so it is safe in threads and with thousands of files."""

    info: RecordingInfo
    _timeline: Timeline

    def read(self, start: int, stop: int) -> np.ndarray:
        """(time, channel), or (matrix, channel, channel). Samples in gaps read as zero."""
        if not 0 <= start <= stop <= self.info.n_samples:
            raise IndexError(f"samples {start}:{stop} are outside 0:{self.info.n_samples}")
        return self._timeline.read(start, stop)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        return None


def open_recording(files: RecordingFiles, trial: Trial) -> Recording:
    """Raises RecordingError for a bad file, and OSError for a failure worth retrying."""
    recording = open_samples(files, trial.recordings, hints_for(trial))
    with blaming(files.name, RecordingError):
        _check_sensor_files(files, recording.info, trial)
        positions = _positions(recording.info, trial)
    notes = tuple(note for note in recording.info.notes if note != _REORDERED)
    info = recording.info.model_copy(update={"positions": positions, "notes": notes})
    return replace(recording, info=info)


def hints_for(trial: Trial) -> Hints:
    keys, geometry = trial.recordings, trial.array.positions
    is_counted = geometry is not None and geometry.epochs is None and keys.channels is None
    return Hints(
        variable=keys.variable,
        n_sensors=len(geometry.points) if geometry and is_counted else None,
        sensor_axis=keys.sensor_axis,
        covariance=keys.content == "covariance",
        narrowband=trial.analysis.wavelength is not None,
        sample_rate=keys.sample_rate,
        center_frequency=keys.center_frequency,
        raw=(keys.raw.datatype, keys.raw.channels, keys.raw.header_bytes) if keys.raw else None,
    )


def open_samples(files: RecordingFiles, keys: Recordings, hints: Hints) -> Recording:
    """The recording without the trial's geometry; positions only where headers hold them."""
    if files.problem:
        raise RecordingError(f"{files.name}: {files.problem}")
    notes: list[str] = []
    tracks: list[tuple[Member, Track]] = []
    for member in files.members:
        with blaming(member.name, RecordingError):
            own_hints = replace(hints, n_sensors=1) if member.fields.sensor else hints
            file_format = identify(member.source, own_hints)
            if hints.covariance and file_format.variables is None:
                raise Fault(f"a {file_format.name} file cannot hold covariance matrices")
            contents = file_format.read(member.source, own_hints)
            notes += contents.notes
            tracks += [(member, t) for t in _completed(contents.tracks, member, keys, notes)]
    with blaming(files.name, RecordingError):
        track_ids = _track_ids(tracks, keys)
        all_ids = list(dict.fromkeys(name for ids in track_ids for name in ids))
        named = any(track.ids for _, track in tracks)
        if named and file_format.has_traces:
            ordered = sorted(all_ids, key=natural_key)
            if ordered != all_ids and not _is_listed_in_full(keys, ordered):
                notes.append(_REORDERED)
            all_ids = ordered
        numbers = _select(all_ids, keys)
        channel_of = {all_ids[number]: channel for channel, number in enumerate(numbers)}
        pieces = []
        for (member, track), ids in zip(tracks, track_ids, strict=True):
            routes = [(column, channel_of[i]) for column, i in enumerate(ids) if i in channel_of]
            if routes:
                pieces.append(Piece(track, member.name, tuple(sorted(routes, key=lambda r: r[1]))))
        timeline = Timeline(pieces, len(numbers))
        tunings = {piece.track.center_frequency for piece in pieces}
        if len(tunings) > 1:
            raise Fault(f"its files have different centre frequencies: {abridge(list(tunings))}")
        clip_levels = {piece.track.clip_level for piece in pieces}
        start_ns = timeline.start_ns
        if start_ns is None and keys.start_time and not files.follows_break:
            start_ns = parse_time(keys.start_time)
        info = RecordingInfo(
            name=files.name,
            format=file_format.name,
            content=keys.content,
            n_samples=timeline.n_samples,
            channel_ids=tuple(channel_of),
            channel_numbers=tuple(numbers),
            named_channels=named,
            dtype=timeline.dtype.name,
            sample_rate=timeline.sample_rate,
            start_ns=start_ns,
            center_frequency=tunings.pop(),
            gaps=timeline.gaps,
            offsets=timeline.offsets,
            clip_level=clip_levels.pop() if len(clip_levels) == 1 else None,
            positions=_header_positions(pieces, len(numbers)),
            notes=tuple(dict.fromkeys(notes + timeline.notes)),
        )
    return Recording(info, timeline)


_REORDERED = "its traces are taken in the order of their ids, which is not the file's order"


def _is_listed_in_full(keys: Recordings, ids: list[str]) -> bool:
    """Whether the trial file names each trace, and so fixes their order."""
    if keys.channels is None or not all(isinstance(entry, str) for entry in keys.channels):
        return False
    return all(len(picked) <= 1 for picked in pick_channels(keys.channels, ids, range(len(ids))))


def _completed(
    tracks: list[Track], member: Member, keys: Recordings, notes: list[str]
) -> Iterator[Track]:
    """A file's tracks with what its name and the trial file add to the header."""
    fields = member.fields
    first_ns = min((t.start_ns for t in tracks if t.start_ns is not None), default=None)
    for track in tracks:
        for key in ("sample_rate", "center_frequency"):
            own, given = getattr(track, key), getattr(keys, key)
            if own is None or (given and own == 0):
                track = replace(track, **{key: given})
            elif given is not None and not np.isclose(own, given, rtol=1e-6, atol=0):
                notes.append(f"its header's {key}, {own:g}, is used and not the trial's {given:g}")
        if fields.start_ns is not None:
            if first_ns is None or track.start_ns is None:
                resolution = fields.resolution_ns
                track = replace(track, start_ns=fields.start_ns, time_resolution_ns=resolution)
            elif abs(first_ns - fields.start_ns) > (fields.resolution_ns or np.inf):
                notes.append("its name and its header give different times; the header's is used")
        if fields.sensor is not None and track.ids is None:
            suffixes = [f".{n}" for n in range(track.n_channels)] if track.n_channels > 1 else [""]
            track = replace(track, ids=tuple(fields.sensor + suffix for suffix in suffixes))
        yield track


def _track_ids(tracks: list[tuple[Member, Track]], keys: Recordings) -> list[tuple[str, ...]]:
    """The ids of each track's channels: its own, or else their numbers in the recording."""
    unnamed = [(member, track) for member, track in tracks if track.ids is None]
    if len({track.n_channels for _, track in unnamed}) > 1:
        counts = [f"{track.n_channels} in {member.name}" for member, track in unnamed]
        raise Fault(f"its files have different channel counts: {abridge(counts)}")
    # Unnamed one-channel files are one sensor each, in the order of their names.
    names = sorted({member.name for member, _ in unnamed}, key=natural_key)
    number_of = {name: number for number, name in enumerate(names)}
    return [
        track.ids
        or (
            (str(number_of[member.name]),)
            if track.n_channels == 1
            else tuple(map(str, range(track.n_channels)))
        )
        for member, track in tracks
    ]


def _select(ids: list[str], keys: Recordings) -> list[int]:
    numbers = list(range(len(ids)))
    if keys.channels is not None:
        picks = pick_channels(keys.channels, ids, numbers)
        for entry, picked in zip(keys.channels, picks, strict=True):
            if not picked:
                raise Fault(
                    f"recordings.channels asks for {entry!r}, but its {len(ids)} channels "
                    f"are {abridge(ids)}"
                )
        numbers = [number for picked in picks for number in picked]
        if len(set(numbers)) < len(numbers):
            raise Fault("recordings.channels selects a channel twice")
    if len(numbers) > MAX_CHANNELS:
        raise Fault(f"it has {len(numbers)} channels; the limit is {MAX_CHANNELS}")
    return numbers


def _header_positions(pieces: list[Piece], n_channels: int) -> tuple[Point, ...]:
    located = {p.routes[0][1]: p.track.location for p in pieces if p.track.location is not None}
    if len(located) < n_channels:
        return ()
    points = [located[channel] for channel in range(n_channels)]
    check_on_earth(points)
    return tuple(map(tuple, to_local_metres(points).tolist()))


def _check_sensor_files(files: RecordingFiles, info: RecordingInfo, trial: Trial) -> None:
    """Say what to do when one-channel files were not grouped into the trial's array."""
    expected = hints_for(trial).n_sensors or info.n_channels
    is_by_order = not info.named_channels and len(files.members) == info.n_channels
    if is_by_order and 1 < info.n_channels != expected and not trial.recordings.join:
        raise Fault(
            f"{info.n_channels} one-channel files lie together but array.positions has {expected} "
            "sensors; if they are several takes, mark the sensor's name by {sensor} in "
            "recordings.name_pattern"
        )
    if info.n_channels < 2:
        raise Fault(
            "it has one channel and no file of another sensor was found beside it; if there is "
            "one file per sensor, mark the sensor's name by {sensor} in recordings.name_pattern"
        )


def _positions(info: RecordingInfo, trial: Trial) -> tuple[Point, ...]:
    points = info.positions
    if trial.array.positions is not None:
        geometry = trial.array.positions.at(info.start_ns)
        if _REORDERED in info.notes and all(map(str.isdecimal, geometry.ids or ())):
            raise Fault(
                "its traces are not in the order of their ids, so positions given by order are "
                "ambiguous; list the ids in recordings.channels, or use a CSV with ids"
            )
        rows = rows_for_channels(
            geometry.ids,
            len(geometry.points),
            info.channel_ids,
            named=info.named_channels,
            selected=trial.recordings.channels is not None,
            what="array.positions",
        )
        points = tuple(geometry.points[row] for row in rows)
        if geometry.geographic:
            points = tuple(map(tuple, to_local_metres(points).tolist()))
    if not points:
        raise Fault("its headers hold no sensor positions; give array.positions")
    # Components of one seismometer share a place, but are not one wave field.
    first_at: dict[tuple[Point, str], str] = {}
    for channel_id, point in zip(info.channel_ids, points, strict=True):
        first = first_at.setdefault((point, channel_id.rpartition(".")[0]), channel_id)
        if first != channel_id and channel_id.count(".") == 3:
            raise Fault(
                f"channels {first} and {channel_id} are at the same position; "
                "keep one channel per sensor with recordings.channels"
            )
    return points
