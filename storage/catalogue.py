"""What an archive holds, from its commit records alone: no store is opened."""

import os
from collections import defaultdict
from dataclasses import replace

from doaflow.storage.archive import Archive
from doaflow.storage.errors import RequestError
from doaflow.storage.journal import Place, digest
from doaflow.storage.records import Failure, History, Result, entry_from
from doaflow.storage.selection import Selection
from doaflow.storage.store import DamageError


class Catalogue:
    def __init__(self, archive: Archive) -> None:
        self.archive = archive
        self._histories: dict[str, History] = defaultdict(History)
        self._lengths: dict[str, int] = defaultdict(int)
        self.refresh()

    @classmethod
    def open(cls, location: str | os.PathLike[str]) -> "Catalogue":
        return cls(Archive.open(location))

    def refresh(self) -> bool:
        """Read what has been committed since; True if there was anything."""
        journal = self.archive.recordings
        ends = journal.lengths()
        new = [Place(key, n) for key, end in ends.items() for n in range(self._lengths[key], end)]
        try:
            for place, record in zip(new, journal.read_many(new), strict=True):
                self._histories[place.key].add(entry_from(record))
                self._lengths[place.key] = place.number + 1
        except (DamageError, FileNotFoundError) as error:
            cause = error if isinstance(error, DamageError) else "a commit record is missing"
            raise DamageError(
                f"{cause}; run `doaflow verify --repair` on {self.archive.location}"
            ) from None
        return bool(new)

    def history(self, recording: str) -> History:
        return self._histories.get(digest(recording)) or History()

    def results(self, selection: Selection | None = None) -> list[Result]:
        """The current results, by recording and method.

        Those are the latest of each method for the latest version of each recording. Selecting
        an analysis by its id reaches the earlier ones of that version too.
        """
        selection = selection or Selection()
        found = []
        for history in self.recordings():
            results = self._analysed(history) if selection.analyses else history.current
            labels = history.latest.labels
            found += [
                r if r.labels == labels else replace(r, labels=labels) for r in results.values()
            ]
        self._refuse_unknown(selection)
        return sorted(filter(selection.takes, found), key=lambda r: (r.recording, r.method))

    def recordings(self) -> list[History]:
        """The recordings that have results, less any that has become part of another."""
        histories = [history for history in self._histories.values() if history.current]
        histories.sort(key=lambda h: h.latest.committed, reverse=True)
        # Recordings cut from the same files, such as the tunings of one capture, share a version.
        version_of: dict[str, str] = {}
        kept = []
        for history in histories:
            version = history.latest.version
            if {version_of.setdefault(f["name"], version) for f in history.latest.files} == {
                version
            }:
                kept.append(history)
        return kept

    def analyses(self) -> dict[str, list[Result]]:
        """By id, oldest first: every analysis of the recordings' latest versions."""
        results = [r for history in self.recordings() for r in self._analysed(history).values()]
        grouped = defaultdict(list)
        for result in sorted(results, key=lambda result: result.committed):
            grouped[result.analysis].append(result)
        return dict(grouped)

    def failures(self) -> list[Failure]:
        found = [f for history in self._histories.values() for f in history.failures.values()]
        return sorted(found, key=lambda failure: (failure.recording, failure.method or ""))

    def everything(self) -> list[Result]:
        """Every result ever committed, superseded or not."""
        return [result for history in self._histories.values() for result in history.results]

    @staticmethod
    def _analysed(history: History) -> dict[str, Result]:
        version = history.latest.version
        return {result.analysis: result for result in history.results if result.version == version}

    def _refuse_unknown(self, selection: Selection) -> None:
        """A mistyped filter would otherwise look like an archive with nothing in it."""
        results = self.everything()
        for kind, wanted, known in (
            ("method", selection.methods, {result.method for result in results}),
            ("analysis", selection.analyses, {result.analysis for result in results}),
            ("label", selection.labels, {name for result in results for name in result.labels}),
        ):
            for name in wanted:
                if name not in known:
                    raise RequestError(
                        f"{self.archive.location} has no results with the {kind} {name!r}; "
                        f"it has: {', '.join(sorted(known)) or 'none'}"
                    )
