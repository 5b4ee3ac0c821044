"""Which files make up a recording, and what is known of it."""

from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel, ConfigDict

from doaflow.storage.files.source_files import SourceFile
from doaflow.storage.files.times import format_time
from doaflow.storage.readers.base import Input
from doaflow.storage.recordings.timeline import Gap, Offset, Phase
from doaflow.storage.trial.name_pattern import NameFields
from doaflow.storage.trial.positions import Point


@dataclass(frozen=True)
class Member:
    """One file of a recording, and what its name says."""

    name: str
    source: Input
    fields: NameFields

    @property
    def files(self) -> tuple[SourceFile, ...]:
        source = self.source
        return source.companions if source.is_folder else (source.file, *source.companions)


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
        return tuple(file for member in self.members for file in member.files)


class RecordingInfo(BaseModel):
    """All that is known of a recording but its samples, for the selected channels only.

    For covariance content, `n_samples` counts matrices. `channel_numbers` are places in the
    file; where it does not name its channels, they are the ids too. `start_ns` counts from
    1970 in UTC. `clip_level` is the full scale of integer samples. Positions are metres.

    `aliases` are other names that tables may know the channels by, and `inverted` the channels
    that their orientation turns round. `revision` rises when a file's samples are read otherwise
    than by an earlier release, so that those in an archive are not used again.
    """

    model_config = ConfigDict(frozen=True)

    name: str
    format: str
    content: Literal["samples", "covariance"] = "samples"
    n_samples: int
    channel_ids: tuple[str, ...]
    channel_numbers: tuple[int, ...]
    named_channels: bool = False
    selected: bool = False
    unused_ids: tuple[str, ...] = ()
    aliases: tuple[tuple[str, ...], ...] = ()
    traces_reordered: bool = False
    positions_reordered: bool = False
    dtype: str
    sample_rate: float | None = None
    start_ns: int | None = None
    center_frequency: float | None = None
    gaps: tuple[Gap, ...] = ()
    offsets: tuple[Offset, ...] = ()
    phases: tuple[Phase, ...] = ()
    inverted: tuple[int, ...] = ()
    clip_level: float | None = None
    positions: tuple[Point, ...] = ()
    centre: tuple[float, float] | None = None  # latitude and longitude, if the positions had them
    notes: tuple[str, ...] = ()
    revision: int = 0

    @property
    def n_channels(self) -> int:
        return len(self.channel_ids)

    @property
    def start_time(self) -> str | None:
        """ISO 8601, in UTC."""
        return None if self.start_ns is None else format_time(self.start_ns)
