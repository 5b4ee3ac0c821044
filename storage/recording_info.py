"""Which files make up a recording, and what is known of it."""

from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel, ConfigDict

from doaflow.storage.geometry import Point
from doaflow.storage.name_pattern import NameFields
from doaflow.storage.readers.base import Input
from doaflow.storage.source_files import SourceFile
from doaflow.storage.timeline import Gap, Offset
from doaflow.storage.times import format_time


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
