"""What an archive's journal says about a recording. Each class is one kind of commit record."""

from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Any

from doaflow.storage.archive import STAGES, Archive, Segment
from doaflow.storage.journal import Place, Record, digest


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds")


@dataclass(frozen=True, slots=True)
class Result:
    """One analysis of one version of a recording, complete."""

    recording: str
    version: str  # stands for the files' names, sizes and times
    origin: str  # stands for the folder they were in, which is itself not kept
    files: list[dict[str, Any]]
    labels: dict[str, Any]
    analysis: str  # stands for every setting that bears on the result
    method: str
    settings: dict[str, Any]
    reduction: str  # stands for the settings that bear on the covariances
    is_reanalysis: bool
    samples: list[Segment]
    covariances: list[Segment]
    results: list[Segment]
    committed: str = field(default_factory=_now)

    @property
    def n_blocks(self) -> int:
        return self.results[-1].last if self.results else 0

    @property
    def n_detections(self) -> int:
        return sum(segment.summary["detections"] for segment in self.results)

    @property
    def period(self) -> tuple[int, int] | None:
        """The first and last blocks' times in nanoseconds since 1970, if they are known."""
        known = [segment.summary["period"] for segment in self.results if segment.summary["period"]]
        return (min(p[0] for p in known), max(p[1] for p in known)) if known else None

    @property
    def warnings(self) -> list[str]:
        """Each remark once, though the segments repeat it, joined to others by semicolons."""
        seen: set[str] = set()
        texts = []
        for text in (text for segment in self.results for text in segment.summary["warnings"]):
            if new := [remark for remark in text.split("; ") if remark not in seen]:
                seen.update(new)
                texts.append("; ".join(new))
        return texts

    @property
    def segments(self) -> list[Segment]:
        return [*self.samples, *self.covariances, *self.results]

    def repeats(self, other: "Result") -> bool:
        """Whether committing this after `other` would change nothing for a reader."""
        same = ("version", "analysis", "covariances", "results")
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
    committed: str = field(default_factory=_now)


@dataclass(frozen=True, slots=True)
class Damage:
    """Stores that `verify --repair` found damaged, and that the next run is to make again."""

    recording: str
    stores: list[str]
    committed: str = field(default_factory=_now)


Entry = Result | Failure | Damage
_KINDS: dict[str, type[Entry]] = {"result": Result, "failure": Failure, "damage": Damage}


def entry_from(record: Record) -> Entry | None:
    """None for a voided record. Kinds and fields that a later release added are passed over."""
    kind = _KINDS.get(record.get("kind", ""))
    if kind is None:
        return None
    fields = {name: record[name] for name in kind.__dataclass_fields__}
    if kind is Result:
        fields |= {stage: [Segment(**segment) for segment in fields[stage]] for stage in STAGES}
    return kind(**fields)


@dataclass
class History:
    """A recording's entries, played in order to what holds now."""

    latest_run: Result | None = None
    results: list[Result] = field(default_factory=list)
    current: dict[str, Result] = field(default_factory=dict)  # by method
    failures: dict[str | None, Failure] = field(default_factory=dict)
    damaged: set[str] = field(default_factory=set)

    @property
    def latest(self) -> Result:
        """The result that says which version and labels hold."""
        return self.latest_run or self.results[-1]

    def add(self, entry: Entry | None) -> None:
        if isinstance(entry, Result):
            self._add_result(entry)
        elif isinstance(entry, Failure):
            self.failures[entry.method] = entry
        elif isinstance(entry, Damage):
            self.damaged.update(entry.stores)

    def is_intact(self, segments: list[Segment]) -> bool:
        return not any(segment.path in self.damaged for segment in segments)

    def has_failure_for(self, method: str) -> bool:
        return None in self.failures or method in self.failures

    def already_has(self, entry: Entry) -> bool:
        if isinstance(entry, Result):
            current = self.current.get(entry.method)
            is_news = not entry.is_reanalysis and (
                self.has_failure_for(entry.method)
                or (bool(self.results) and self.latest.labels != entry.labels)
            )
            return current is not None and entry.repeats(current) and not is_news
        if isinstance(entry, Failure):
            known = self.failures.get(entry.method)
            return known is not None and (known.request, known.reason) == (
                entry.request,
                entry.reason,
            )
        return self.damaged.issuperset(entry.stores)

    def _add_result(self, result: Result) -> None:
        self.results.append(result)
        if not result.is_reanalysis:
            if self.latest_run and self.latest_run.version != result.version:
                self.current.clear()
                self.failures.clear()
            self.latest_run = result
            self.failures.pop(None, None)
        # A reanalysis can finish after a run has replaced the version that it started from.
        if self.latest_run is None or self.latest_run.version == result.version:
            self.current[result.method] = result
            self.failures.pop(result.method, None)


def commit_entry(archive: Archive, entry: Entry) -> None:
    """Append to the recording's journal, unless that would only repeat what it says."""
    key = digest(entry.recording)
    kind = next(name for name, kind in _KINDS.items() if isinstance(entry, kind))
    while True:
        records = archive.recordings.history(key)
        history = History()
        for record in records:
            history.add(entry_from(record))
        if history.already_has(entry):
            return
        if archive.recordings.claim(Place(key, len(records)), {"kind": kind, **asdict(entry)}):
            return
