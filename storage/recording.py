"""Open the files of one recording as a single array of samples, with positions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from doaflow.storage.errors import RecordingError
from doaflow.storage.faults import Fault, blaming
from doaflow.storage.limits import MAX_CHANNELS
from doaflow.storage.listing import natural_key
from doaflow.storage.placement import REORDERED, check_sensor_files, header_positions, positions_of
from doaflow.storage.readers.base import Hints, Track
from doaflow.storage.readers.formats import identify
from doaflow.storage.recording_info import Member, RecordingFiles, RecordingInfo
from doaflow.storage.sensor_ids import abridge, pick_channels
from doaflow.storage.timeline import Piece, Timeline
from doaflow.storage.times import parse_time
from doaflow.storage.trial import Trial
from doaflow.storage.trial_tables import Recordings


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
    hints = hints_for(trial)
    recording = open_samples(files, trial.recordings, hints)
    with blaming(files.name, RecordingError):
        check_sensor_files(files, recording.info, hints.n_sensors, trial.recordings.join)
        positions = positions_of(recording.info, trial)
    notes = tuple(note for note in recording.info.notes if note != REORDERED)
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
                notes.append(REORDERED)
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
            positions=header_positions(pieces, len(numbers)),
            notes=tuple(dict.fromkeys(notes + timeline.notes)),
        )
    return Recording(info, timeline)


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
