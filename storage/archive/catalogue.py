"""What an archive holds, from its commit records alone: no store is opened."""

import os
from collections import defaultdict
from dataclasses import replace

from doaflow.storage.archive.commits import Archive
from doaflow.storage.archive.history import History
from doaflow.storage.archive.journal import Place
from doaflow.storage.archive.records import Failure, Result
from doaflow.storage.archive.selection import Selection
from doaflow.storage.archive.store import DamageError
from doaflow.storage.files.errors import RequestError


class Catalogue:
    def __init__(self, archive: Archive) -> None:
        self.archive = archive
        self.histories: dict[str, History] = {}  # by their journals' keys
        self.refresh()

    @classmethod
    def open(cls, location: str | os.PathLike[str]) -> "Catalogue":
        return cls(Archive.open(location))

    def refresh(self) -> bool:
        """Read what has been committed since; True if there was anything."""
        journal = self.archive.recordings
        ends = journal.lengths()
        histories = self.histories | {key: History(key) for key in ends.keys() - self.histories}
        new = [
            Place(key, n) for key, end in ends.items() for n in range(histories[key].length, end)
        ]
        self.histories = histories
        try:
            for place, record in zip(new, journal.read_many(new), strict=True):
                histories[place.key].add(record)
        except (DamageError, FileNotFoundError) as error:
            cause = error if isinstance(error, DamageError) else "a commit record is missing"
            raise DamageError(
                f"{cause}; run `doaflow verify --repair` on {self.archive.location}"
            ) from None
        return bool(new)

    @property
    def n_records(self) -> int:
        """Grows with every commit."""
        return sum(history.length for history in self.histories.values())

    def by_name(self) -> dict[str, History]:
        """Of journals that have come to share a name, the one with the latest results counts."""
        ranked = sorted(self.histories.values(), key=_rank)
        return {history.name: history for history in ranked if history.name}

    def results(self, selection: Selection | None = None) -> list[Result]:
        """The current results, by recording and method.

        Those are the latest of each method for the latest version of each recording. Selecting
        an analysis by its id reaches the earlier ones of that version too.
        """
        selection = selection or Selection()
        found = []
        for history in self.recordings():
            results = history.analyses if selection.analyses else history.current
            found += [_as_shown(result, history) for result in results.values()]
        self._refuse_unknown(selection)
        return sorted(filter(selection.takes, found), key=lambda r: (r.recording, r.method))

    def recordings(self) -> list[History]:
        """The recordings that have results, less any that has become part of another."""
        histories = [history for history in self.by_name().values() if history.current]
        histories.sort(key=_rank, reverse=True)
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
        results = [_as_shown(r, h) for h in self.recordings() for r in h.analyses.values()]
        grouped = defaultdict(list)
        for result in sorted(results, key=lambda result: result.committed):
            grouped[result.analysis].append(result)
        return dict(grouped)

    def failures(self) -> list[Failure]:
        found = [f for history in self.by_name().values() for f in history.failures.values()]
        return sorted(found, key=lambda failure: (failure.recording, failure.method or ""))

    def _refuse_unknown(self, selection: Selection) -> None:
        """A mistyped filter would otherwise look like an archive with nothing in it."""
        results = [
            result
            for history in self.histories.values()
            for result in (*history.analyses.values(), *history.last_of_method.values())
        ]
        kept = {name for history in self.histories.values() for name in history.analyses}
        for kind, wanted, known in (
            ("method", selection.methods, {result.method for result in results}),
            ("analysis", selection.analyses, kept),
            ("label", selection.labels, {name for result in results for name in result.labels}),
        ):
            for name in wanted:
                if name not in known:
                    raise RequestError(
                        f"{self.archive.location} has no results with the {kind} {name!r}; "
                        f"it has: {', '.join(sorted(known)) or 'none'}"
                    )


def _rank(history: History) -> tuple[str, str]:
    return history.latest.committed if history.current else "", history.key


def _as_shown(result: Result, history: History) -> Result:
    """Every result goes by the name, files, labels and location of the recording's latest run."""
    latest = history.latest
    if result is latest:
        return result
    shown = ("recording", "files", "labels", "location", "array")
    return replace(result, **{name: getattr(latest, name) for name in shown})
