"""Which archived recording some files are, whatever they are now called. See docs/archive.md."""

import itertools
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from doaflow.storage.archive.catalogue import Catalogue
from doaflow.storage.archive.history import History, commit_entry
from doaflow.storage.archive.journal import digest
from doaflow.storage.archive.records import Copy, Files, Result, Sighting
from doaflow.storage.files.errors import Fault, RecordingError
from doaflow.storage.files.source_files import SourceFile
from doaflow.storage.recordings.headers import Headers
from doaflow.storage.recordings.recording import RecordingFiles, open_recording
from doaflow.storage.trial.name_pattern import read_name
from doaflow.tasks.planning.file_versions import (
    END_SAMPLES,
    describe_files,
    exists,
    has_changed,
    listed,
    mark_of,
    origin_at,
    origin_of,
    sha256_of,
    url_of,
    with_headers,
)
from doaflow.tasks.planning.jobs import Recipe
from doaflow.tasks.pulse import beat
from doaflow.tasks.retry import retrying

_HASHING_THREADS = 8
Sign = tuple[Any, ...]


@dataclass
class Found:
    """A recording in the listing, and the journal that it belongs in."""

    source: RecordingFiles
    files: Files
    history: History
    version: str
    is_copy: bool = False
    is_namesake: bool = False

    @property
    def is_known(self) -> bool:
        """Whether these very files have been seen under this name."""
        return listed(self.history.files) == listed(self.files)


class Recogniser:
    def __init__(
        self, catalogue: Catalogue, recipe: Recipe, sources: list[RecordingFiles], headers: Headers
    ) -> None:
        self._catalogue, self._recipe, self._headers = catalogue, recipe, headers
        self._folder = recipe.trial.folder
        self._listed = {source.name for source in sources}
        self._taken: set[str] = set()
        self._by_sign: dict[Sign, dict[Sign, list[History]]] = defaultdict(dict)
        self.remarks: dict[str, str] = {}  # by recording
        by_name = catalogue.by_name()
        self.found = [self._by_name(source, by_name.get(source.name)) for source in sources]

    def recognise(self, founds: Sequence[Found]) -> None:
        """Look further into settled recordings whose names and times do not tell what they are."""
        doubtful = [f for f in founds if not f.source.problem and self._is_doubtful(f)]
        with ThreadPoolExecutor(_HASHING_THREADS) as pool:
            list(pool.map(self._checksum_suspects, doubtful))
        rotated = self._follow_rotation(doubtful)
        for found in (each for each in doubtful if each.source.name not in rotated):
            if found.history.has_results and not found.history.is_copy:
                self._compare(found)
            else:
                self._search(found)
        for found in founds:
            if not found.is_copy and self._is_latest(found) and not found.source.problem:
                self._record_sighting(found)

    def merge_twins(self) -> None:
        """Hide the copies that were archived beside their originals, as in a first run."""
        alike = defaultdict(list)
        for history in self._catalogue.recordings():
            alike[_bytes_of(history.name, history.latest.files)].append(history)
        for group in (group for group in alike.values() if len(group) > 1):
            group.sort(key=lambda h: (h.name not in self._listed, len(h.name), h.name))
            kept: dict[Sign, History] = {}
            for history in group:
                # Files that were archived side by side and then deleted were not moved.
                signs = [] if _is_blank(history.latest) else self._signs_of(history)
                if twin := next((kept[s] for s in signs if s in kept and s[0] != "time"), None):
                    self._record_copy(history, history.name, history.files, twin)
                elif self._is_as_archived(history):
                    for sign in self._signs(history.latest.files).values():
                        kept.setdefault(sign, history)
        if self._recipe.trial.recordings.join:
            self._merge_absorbed()

    def _merge_absorbed(self) -> None:
        """Hide a recording whose files have all been moved in among those of another."""
        histories = self._catalogue.recordings()
        holders = {
            (file["sha256"], file["modified"]): history
            for history in filter(self._is_as_archived, histories)
            for file in history.latest.files
        }
        for history in histories:
            found = [holders.get((f["sha256"], f["modified"])) for f in history.latest.files]
            is_inside = history.name not in self._listed and all(found) and found[0]
            if is_inside and not _is_blank(history.latest) and self._is_gone(history):
                self._record_copy(history, history.name, history.files, is_inside)

    def _follow_rotation(self, doubtful: list[Found]) -> set[str]:
        """Find recordings whose names have passed to others, and return their new names."""
        by_stamps = {
            _stamps(found.history.latest.files): found.history
            for found in self.found  # the newcomer to a name may still be being written
            if found.history.current
            and not self._is_latest(found)
            and not _is_blank(found.history.latest)
        }
        rotated = set()
        for found in doubtful:
            history = by_stamps.get(_stamps(found.files))
            if history is None or history is found.history or history.key in self._taken:
                continue
            self._checksum(found, lambda _: True)
            if _bytes_of(found.source.name, found.files) == _bytes_of(
                history.name, history.latest.files
            ):
                self._take_moved(found, history)
                rotated.add(found.source.name)
        for found in doubtful:
            if found.history.key in self._taken and found.source.name not in rotated:
                found.history = self._new_history(found.source.name)
        return rotated

    def _by_name(self, source: RecordingFiles, history: History | None) -> Found:
        history = history or self._new_history(source.name)
        files = with_headers(source.files, describe_files(source, self._folder), self._headers)
        _copy_checksums(history.files, files)
        found = Found(source, files, history, digest(listed(files)))
        if history.has_results and not history.is_copy:
            _copy_checksums(history.latest.files, files)
            if listed(history.latest.files) == listed(files):
                found.version = history.latest.version
        return found

    def _new_history(self, name: str) -> History:
        """A journal's key is its first name's, unless a renamed recording still has that one."""
        keys = (digest(name, n) if n else digest(name) for n in itertools.count())
        histories = (self._catalogue.histories.get(key) or History(key) for key in keys)
        return next(history for history in histories if not history.name)

    def _is_doubtful(self, found: Found) -> bool:
        history = found.history
        if history.is_copy:
            return True
        if history.has_results:
            return not self._is_latest(found)
        return not found.is_known

    def _is_latest(self, found: Found) -> bool:
        history = found.history
        return (
            history.has_results and not history.is_copy and history.latest.version == found.version
        )

    def _checksum_suspects(self, found: Found) -> None:
        """Read the files that, by their sizes, may be archived ones. The workers read the rest."""
        listing = {tuple(file.values()) for file in listed(found.files)}
        own = found.history.latest.files if found.history.has_results else []
        sizes = {file["size"] for file in listed(own) if tuple(file.values()) not in listing}
        is_new = not own or found.history.is_copy

        def is_suspect(file: SourceFile) -> bool:
            marks = {file.size, (file.size, file.basename)}
            return file.size in sizes or (is_new and not self._suspects.isdisjoint(marks))

        self._checksum(found, is_suspect)

    def _checksum(self, found: Found, is_wanted: Callable[[SourceFile], bool]) -> None:
        pairs = zip(found.source.files, found.files, strict=True)
        wanted = [(file, own) for file, own in pairs if "sha256" not in own and is_wanted(file)]
        # An error is met again by the worker, which retries it and reports it.
        with suppress(OSError):
            checksums = [sha256_of(file) for file, _ in wanted]
            if wanted and not has_changed(found.source):
                for (_, described), checksum in zip(wanted, checksums, strict=True):
                    described["sha256"] = checksum

    def _compare(self, found: Found) -> None:
        """With the recording that has its name."""
        latest = found.history.latest
        is_equal = _bytes_of("", found.files) == _bytes_of("", latest.files)
        if is_equal and self._naming(found.files) == self._naming(latest.files):
            found.version = latest.version
        elif latest.origin != origin_of(found.source):
            found.is_namesake = not (
                _holds(found.files, latest) or self._continued(found, [latest])
            )
        elif self._recipe.trial.recordings.join and (
            lost := _count_lost(latest.files, found.files)
        ):
            self.remarks[found.source.name] = (
                f"{lost} of its files can no longer be found, and their results are superseded"
            )

    def _search(self, found: Found) -> None:
        """Among the recordings of other names."""
        name, signs = found.source.name, self._signs(found.files)
        twins = self._twins(_bytes_of(name, found.files))
        matches = [h for sign in signs.values() for h in twins.get(sign, ())]
        if moved := next((h for h in matches if self._is_unclaimed(h)), None):
            self._take_moved(found, moved)
        elif original := next((h for h in matches if self._is_unchanged(h)), None):
            found.is_copy = True
            self._record_copy(found.history, name, found.files, original)
        elif not found.is_known and self._absent:
            absent = {id(history.latest): history for history in self._absent}
            grown = self._continued(found, [history.latest for history in self._absent])
            if (
                grown
                and self._is_unclaimed(history := absent[id(grown)])
                and self._is_gone(history)
            ):
                self._take(found, history)

    def _take(self, found: Found, history: History) -> None:
        self._taken.add(history.key)
        found.history = history

    def _take_moved(self, found: Found, history: History) -> None:
        """It is another version if its new name gives other times or sensors."""
        self._take(found, history)
        if self._naming(found.files) == self._naming(history.latest.files):
            found.version = history.latest.version

    def _is_unclaimed(self, history: History) -> bool:
        return history.name not in self._listed and history.key not in self._taken

    def _is_unchanged(self, history: History) -> bool:
        """Whether a recording in the listing still has the bytes that were archived."""
        found = self._found_by_name.get(history.name)
        return found is not None and self._is_latest(found)

    def _is_as_archived(self, history: History) -> bool:
        found = self._found_by_name.get(history.name)
        return found is not None and listed(found.files) == listed(history.latest.files)

    def _continued(self, found: Found, candidates: list[Result]) -> Result | None:
        """The candidate that these files begin with, going by its first and last samples."""
        with suppress(RecordingError, OSError):  # for the worker to report
            recording = open_recording(found.source, self._recipe.trial, verify=False)
            info = recording.info
            opening = mark_of(recording.read(0, min(END_SAMPLES, info.n_samples)))
            for old in candidates:
                if not opening or old.survey.get("ends", [None])[0] != opening:
                    continue
                cuts = old.survey["cuts"]
                if cuts[-1] < info.n_samples and old.survey["info"]["start_ns"] == info.start_ns:
                    ending = recording.read(max(cuts[-2], cuts[-1] - END_SAMPLES), cuts[-1])
                    if (mark := mark_of(ending)) and mark == old.survey["ends"][1]:
                        return old
        return None

    def _record_sighting(self, found: Found) -> None:
        history = found.history
        if (history.name, history.files) != (found.source.name, found.files):
            entry = Sighting(found.source.name, found.version, origin_of(found.source), found.files)
            found.history = self._commit(history, entry)

    def _record_copy(self, history: History, name: str, files: Files, original: History) -> None:
        if not (history.is_copy and history.files == files):
            self._commit(history, Copy(name, files))
            if name in self._listed:
                self.remarks[name] = f"a copy of {original.name}, and counted as that recording"

    def _commit(self, history: History, entry: Sighting | Copy) -> History:
        beat()
        return retrying(lambda: commit_entry(self._catalogue.archive, history, entry))

    def _signs(self, files: Files) -> dict[str, Sign]:
        """What equal bytes must have in common besides, to be one recording. Strongest first."""
        naming, times = self._naming(files), tuple(file["modified"] for file in files)
        names = tuple(os.path.basename(file["name"]) for file in files)
        signs = {
            "untouched": (naming, times),
            "name": (naming, names),
            "modified": (times,),
            "time": (naming,),
            "stated time": (naming,),
        }
        return {kind: (kind, *sign) for kind, sign in signs.items()}

    def _signs_of(self, history: History) -> list[Sign]:
        """Those by which an archived recording is known again."""
        latest, keys = history.latest, self._recipe.trial.recordings
        if history.name in self._listed:
            has_own_time = latest.period is not None and keys.start_time is None
            kinds = [] if _is_blank(latest) else ["name", *["stated time"] * has_own_time]
        elif not self._is_gone(history):
            kinds = []
        elif _is_blank(latest):
            kinds = ["untouched", "name"]
        else:
            kinds = ["untouched", "name", "modified", *["time"] * self._was_here(latest)]
        signs = self._signs(latest.files)
        return [signs[kind] for kind in kinds]

    def _naming(self, files: Files) -> Sign:
        """The sensors and times that the files' names give."""
        pattern, found = self._recipe.trial.recordings.name_pattern, []
        for file in files if pattern else ():
            with suppress(Fault):  # such as the members of a Zarr folder
                fields = read_name(file["name"], pattern)
                found.append((fields.sensor, fields.start_ns))
        return tuple(found)

    def _was_here(self, result: Result) -> bool:
        return result.origin == origin_at(url_of(result.files[0]["name"], self._folder))

    def _is_gone(self, history: History) -> bool:
        """False too for the recordings of another trial that shares the archive."""
        latest, recipe = history.latest, self._recipe
        is_alike = (latest.reduction, latest.labels) == (recipe.reduction, recipe.trial.labels)
        first = latest.files[0]["name"]
        return (is_alike or self._was_here(latest)) and not exists(url_of(first, self._folder))

    def _twins(self, content: Sign) -> dict[Sign, list[History]]:
        if content not in self._by_sign:
            by_sign = self._by_sign[content]
            for history in self._by_bytes.get(content, ()):
                for sign in self._signs_of(history):
                    by_sign.setdefault(sign, []).append(history)
        return self._by_sign[content]

    @cached_property
    def _archived(self) -> list[History]:
        return self._catalogue.recordings()

    @cached_property
    def _absent(self) -> list[History]:
        return [history for history in self._archived if history.name not in self._listed]

    @cached_property
    def _found_by_name(self) -> dict[str, Found]:
        return {found.source.name: found for found in self.found}

    @cached_property
    def _by_bytes(self) -> dict[Sign, list[History]]:
        found = defaultdict(list)
        for history in self._archived:
            found[_bytes_of(history.name, history.latest.files)].append(history)
        return found

    @cached_property
    def _suspects(self) -> set[object]:
        """The sizes of absent recordings' files, and the sizes and names of the others'."""

        def marks(history: History) -> Iterator[object]:
            for file in history.latest.files:
                is_listed = history.name in self._listed
                yield (file["size"], os.path.basename(file["name"])) if is_listed else file["size"]

        return {mark for history in self._archived for mark in marks(history)}


def _bytes_of(name: str, files: Files) -> Sign:
    """The recordings that are cut from one capture differ in the tuning that ends their names."""
    tuning = name.rpartition("@")[2] if "@" in name.rpartition(".sigmf")[2] else ""
    return (tuning if ".sigmf" in name else "", *(file.get("sha256") for file in files))


def _stamps(files: Files) -> Sign:
    return tuple((file["size"], file["modified"]) for file in files)


def _is_blank(result: Result) -> bool:
    """Whether another recording could have the same bytes by chance."""
    return not result.n_detections and not any(result.survey.get("ends", ()))


def _holds(files: Files, result: Result) -> bool:
    return {file["sha256"] for file in result.files} <= {file.get("sha256") for file in files}


def _count_lost(before: Files, now: Files) -> int:
    known = {file.get(key) for file in now for key in ("name", "sha256")}
    return sum(known.isdisjoint((file["name"], file["sha256"])) for file in before)


def _copy_checksums(known: Files, files: Files) -> None:
    by_listing = {(f["name"], f["size"], f["modified"]): f.get("sha256") for f in known}
    for file in files:
        if checksum := by_listing.get((file["name"], file["size"], file["modified"])):
            file["sha256"] = checksum
