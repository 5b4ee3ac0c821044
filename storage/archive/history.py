"""A recording's journal, played in order to what holds now, and how it is added to.

The journal is also where a writer and a cleaner meet. Each store belongs to one journal, and each
of the two must take the journal's next place, so the later of them knows what the earlier did.
"""

from copy import copy
from dataclasses import dataclass, field, replace

from doaflow.storage.archive.commits import Archive, Segment
from doaflow.storage.archive.journal import Place, Record
from doaflow.storage.archive.records import (
    Copy,
    Damage,
    Entry,
    Failure,
    Files,
    Freed,
    Result,
    Sighting,
    entry_from,
    record_of,
    stores_in,
)
from doaflow.storage.archive.store import FreedError


@dataclass
class History:
    """`key` names the journal. It stays with a recording whose files are renamed."""

    key: str
    length: int = 0
    name: str = ""  # as last seen
    files: Files = field(default_factory=list)  # as last seen, whatever came of them
    latest_run: Result | None = None
    analyses: dict[str, Result] = field(default_factory=dict)  # of the latest version, by id
    current: dict[str, Result] = field(default_factory=dict)  # by method
    failures: dict[str | None, Failure] = field(default_factory=dict)
    is_copy: bool = False
    named: set[str] = field(default_factory=set)  # the stores of any result, less the freed
    damaged: set[str] = field(default_factory=set)
    freed: set[str] = field(default_factory=set)
    last_of_method: dict[str, Result] = field(default_factory=dict)  # what revisions start from

    @property
    def has_results(self) -> bool:
        return bool(self.latest_run or self.analyses)

    @property
    def latest(self) -> Result:
        """The result that says which name, version, labels and location hold."""
        return self.latest_run or next(reversed(self.analyses.values()))

    @property
    def results(self) -> list[Result]:
        """Those of the latest version whose stores may serve again, the latest run's first."""
        others = [each for each in reversed(self.analyses.values()) if each is not self.latest_run]
        return [self.latest_run, *others] if self.latest_run else others

    def is_intact(self, segments: list[Segment]) -> bool:
        return not any(each.path in self.damaged or each.path in self.freed for each in segments)

    def has_failure_for(self, method: str) -> bool:
        return None in self.failures or method in self.failures

    def needed_stores(self) -> set[str]:
        """Those of the current results, and those that a reanalysis would start from."""
        segments = [each for result in self.current.values() for each in result.segments]
        if self.current:
            segments += self.latest.inputs
        return {segment.path for segment in segments} - self.freed

    def add(self, record: Record) -> None:
        self.length += 1
        self.named.update(stores_in(record))
        match entry := entry_from(record, self.last_of_method):
            case Result():
                self._add_result(entry)
            case Failure():
                self.failures[entry.method] = entry
                if entry.files or not self.name:
                    self.name, self.files = entry.recording, entry.files
            case Sighting() if self._is_of_latest_version(entry):
                seen = {name: getattr(entry, name) for name in entry.__dataclass_fields__}
                self.latest_run = replace(self.latest, **seen)
                self.name, self.files = entry.recording, entry.files
                self.failures.pop(None, None)
            case Copy():
                self.name, self.files, self.is_copy = entry.recording, entry.files, True
                self.current, self.failures = {}, {}
            case Damage():
                self.damaged.update(entry.stores)
            case Freed():
                self._free(set(entry.stores))

    def caught_up(self, archive: Archive) -> "History":
        """A copy that has the records committed since."""
        history = History(**{name: copy(value) for name, value in vars(self).items()})
        while (record := archive.recordings.read(Place(self.key, history.length))) is not None:
            history.add(record)
        return history

    def already_has(self, entry: Entry) -> bool:
        """Whether committing `entry` would change nothing for a reader."""
        match entry:
            case Result():
                current = self.current.get(entry.method)
                if current is None or not entry.repeats(current):
                    return False
                shown = self.latest.recording, self.latest.labels, self.latest.location
                return entry.is_reanalysis or (
                    not self.has_failure_for(entry.method)
                    and self.latest.array == entry.array
                    and shown == (entry.recording, entry.labels, entry.location)
                )
            case Failure():
                known = self.failures.get(entry.method)
                return known is not None and replace(known, committed=entry.committed) == entry
            case Sighting():
                is_known = (self.name, self.files) == (entry.recording, entry.files)
                return is_known or not self._is_of_latest_version(entry)
            case Copy():
                return self.is_copy and (self.name, self.files) == (entry.recording, entry.files)
        return (self.freed if isinstance(entry, Freed) else self.damaged).issuperset(entry.stores)

    def _is_of_latest_version(self, sighting: Sighting) -> bool:
        return self.has_results and self.latest.version == sighting.version

    def _add_result(self, result: Result) -> None:
        self.last_of_method[result.method] = result
        if not result.is_reanalysis:
            if self.latest_run and self.latest_run.version != result.version:
                self.analyses, self.current, self.failures = {}, {}, {}
            self.latest_run, self.is_copy = result, False
            self.failures.pop(None, None)
        if result is self.latest_run or not self.name:
            self.name, self.files = result.recording, result.files
        # A reanalysis can finish after a run has replaced the version that it started from.
        is_stale = self.latest_run is not None and self.latest_run.version != result.version
        if not (is_stale or self.is_copy):
            self.analyses.pop(result.analysis, None)
            self.analyses[result.analysis] = self.current[result.method] = result
            self.failures.pop(result.method, None)

    def _free(self, stores: set[str]) -> None:
        self.freed |= stores
        self.named -= stores
        for results in (self.analyses, self.current):
            for name, result in list(results.items()):
                if not stores.isdisjoint(segment.path for segment in result.segments):
                    del results[name]


def commit_entry(archive: Archive, history: History, entry: Entry) -> History:
    """Append to the journal unless that would only repeat it, and return the history as it then is.

    Raises FreedError for a result that names a store which a cleaner has taken.
    """
    while True:
        history = history.caught_up(archive)
        if isinstance(entry, Result):
            _refuse_freed(archive, history, entry)
        if history.already_has(entry) or claim_next(archive, history, entry):
            return history


def claim_next(archive: Archive, history: History, entry: Entry) -> bool:
    """Append to the journal and to `history`; False if the journal has gone further than that."""
    record = record_of(entry, history.last_of_method)
    is_claimed = archive.recordings.claim(Place(history.key, history.length), record)
    if is_claimed:
        history.add(record)
    return is_claimed


def _refuse_freed(archive: Archive, history: History, result: Result) -> None:
    if freed := [segment.path for segment in result.segments if segment.path in history.freed]:
        for path in freed:
            archive.retire(path)  # the cleaner may have been killed before it did
        raise FreedError(f"{archive.location}/{freed[0]}")
