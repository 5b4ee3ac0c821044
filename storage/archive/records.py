"""What an archive's journal says about a recording. Each class is one kind of commit record."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

from doaflow.storage.archive.commits import STAGES, Segment
from doaflow.storage.archive.journal import Record
from doaflow.storage.archive.revisions import difference, revised

Files = list[dict[str, Any]]
# A result with fewer segments is always recorded whole, and so survives damage to earlier records.
_FEWEST_FOR_A_REVISION = 16


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds")


@dataclass(frozen=True, slots=True)
class Result:
    """One analysis of one version of a recording, complete."""

    recording: str
    version: str  # stands for the files' names, sizes and times when these bytes were first seen
    origin: str  # stands for the folder they were in, which is itself not kept
    files: Files
    labels: dict[str, Any]
    analysis: str  # stands for every setting that bears on the result
    method: str
    settings: dict[str, Any]
    reduction: str  # stands for the settings that bear on the covariances
    is_reanalysis: bool
    samples: list[Segment]
    covariances: list[Segment]
    results: list[Segment]
    headings: list[Segment] = field(default_factory=list)  # with a log, one for each of `results`
    survey: dict[str, Any] = field(default_factory=dict)  # what opening the files showed
    location: dict[str, float] | None = None  # the trial file's `array.location`
    array: str = ""  # the trial file's `array.name`
    committed: str = field(default_factory=now)

    @property
    def array_name(self) -> str:
        """For readers. A label called `array` has always had the column of that name."""
        return self.array or str(self.labels.get("array", ""))

    @property
    def n_blocks(self) -> int:
        return self.results[-1].last if self.results else 0

    @property
    def n_detections(self) -> int:
        return sum(segment.summary.detections for segment in self.results)

    @property
    def period(self) -> tuple[int, int] | None:
        """The first and last blocks' times in nanoseconds since 1970, if they are known."""
        known = [segment.summary.period for segment in self.results if segment.summary.period]
        return (min(p[0] for p in known), max(p[1] for p in known)) if known else None

    @property
    def warnings(self) -> list[str]:
        """Each remark once, though the segments repeat it, joined to others by semicolons."""
        seen: set[str] = set()
        texts = []
        found = (text for segment in self.results for text in segment.summary.warnings)
        for text in (*self.survey.get("notes", ()), *found):
            if new := [remark for remark in text.split("; ") if remark not in seen]:
                seen.update(new)
                texts.append("; ".join(new))
        return texts

    @property
    def inputs(self) -> list[Segment]:
        return [*self.samples, *self.covariances, *self.headings]

    @property
    def segments(self) -> list[Segment]:
        return [*self.inputs, *self.results]

    def repeats(self, other: "Result") -> bool:
        """Whether committing this after `other` would change nothing for a reader."""
        same = ("version", "analysis", "covariances", "headings", "results")
        return all(getattr(self, name) == getattr(other, name) for name in same) and (
            not self.samples or self.samples == other.samples
        )


@dataclass(frozen=True, slots=True)
class Failure:
    """Why a recording has no result: under one method, or under any if `method` is None."""

    recording: str
    method: str | None
    reason: str
    request: str  # stands for the files, the settings and doaflow's version
    is_permanent: bool  # the same request would fail again
    files: Files = field(default_factory=list)  # none in a reanalysis
    committed: str = field(default_factory=now)


@dataclass(frozen=True, slots=True)
class Damage:
    """Stores that `verify --repair` found damaged, and that the next run is to make again."""

    recording: str
    stores: list[str]
    committed: str = field(default_factory=now)


@dataclass(frozen=True, slots=True)
class Sighting:
    """The bytes of a version, found again under other names or times."""

    recording: str
    version: str
    origin: str
    files: Files
    committed: str = field(default_factory=now)


@dataclass(frozen=True, slots=True)
class Copy:
    """These files repeat a recording that has another journal, and have no results of their own."""

    recording: str
    files: Files
    committed: str = field(default_factory=now)


@dataclass(frozen=True, slots=True)
class Freed:
    """Stores that `clean --superseded` is about to delete. No later result may name them."""

    recording: str
    stores: list[str]
    committed: str = field(default_factory=now)


Entry = Result | Failure | Damage | Sighting | Copy | Freed
_KINDS: dict[str, type[Entry]] = {
    kind.__name__.lower(): kind for kind in (Result, Failure, Damage, Sighting, Copy, Freed)
}


def record_of(entry: Entry, bases: Mapping[str, Result]) -> Record:
    """`bases` has the journal's last result of each method. A long one is revised, not repeated."""
    base = bases.get(entry.method) if isinstance(entry, Result) else None
    if base is None or len(base.segments) < _FEWEST_FOR_A_REVISION:
        fields = {name: getattr(entry, name) for name in entry.__dataclass_fields__}
        return _plain({"kind": type(entry).__name__.lower(), **fields})
    changes = {
        name: difference(getattr(base, name), getattr(entry, name))
        for name in base.__dataclass_fields__
        if getattr(base, name) != getattr(entry, name)
    }
    return _plain(
        {"kind": "revision", "method": base.method, "of": base.committed, "changes": changes}
    )


def entry_from(record: Record, bases: Mapping[str, Result]) -> Entry | None:
    """None for a voided record, or a revision of one.

    Kinds and fields that a later release added are passed over.
    """
    if record.get("kind") == "revision":
        base = bases.get(record["method"])
        return _revised_result(base, record) if base and base.committed == record["of"] else None
    kind = _KINDS.get(record.get("kind", ""))
    if kind is None:
        return None
    fields = {name: record[name] for name in kind.__dataclass_fields__ if name in record}
    if kind is Result:
        fields |= {stage: list(map(Segment.of, record.get(stage, ()))) for stage in STAGES}
    return kind(**fields)


def stores_in(record: Record) -> list[str]:
    """The stores that a result names, or that a revision adds."""
    if record.get("kind") == "revision":
        record = {name: change.get("items") for name, change in record["changes"].items()}
    return [segment["path"] for stage in STAGES for segment in record.get(stage, ())]


def _revised_result(base: Result, record: Record) -> Result:
    fields = {
        name: revised(getattr(base, name), change, *([Segment.of] if name in STAGES else []))
        for name, change in record["changes"].items()
        if name in base.__dataclass_fields__
    }
    return replace(base, **fields)


def _plain(record: Record) -> Record:
    return json.loads(json.dumps(record, default=lambda value: value.as_record()))
