"""Which journal some files belong in: the table "Which files are one recording" in docs/archive.md.

Files take over an archived recording only by a digest of all their bytes. Sizes and first samples
say where to look and what work may serve again. They hide nothing: that is `supersession.py`.
"""

import itertools
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass

from doaflow.storage.archive.catalogue import Catalogue
from doaflow.storage.archive.history import History, commit_entry
from doaflow.storage.archive.journal import digest
from doaflow.storage.archive.records import Copy, Departure, Entry, Files, Result, Sighting
from doaflow.storage.archive.supersession import Archived
from doaflow.storage.archive.versions import is_same_take, silent_files, tuning_of
from doaflow.storage.files.errors import RecordingError
from doaflow.storage.recordings.recording import RecordingFiles, open_recording
from doaflow.tasks.planning.file_versions import has_changed, listed, opening_of, sha256_of
from doaflow.tasks.planning.trial_site import TrialSite
from doaflow.tasks.pulse import beat
from doaflow.tasks.retry import retrying

_HASHING_THREADS = 8


@dataclass
class Found:
    """A recording in the listing, and the journal that it belongs in."""

    source: RecordingFiles
    files: Files
    origin: str
    history: History
    is_archived: bool = False  # these are the bytes of the journal's latest version
    is_copy: bool = False

    @property
    def is_known(self) -> bool:
        """Whether these very files have been seen here."""
        return (self.history.origin, listed(self.history.files)) == self.listing

    @property
    def listing(self) -> tuple[str, Files]:
        return self.origin, listed(self.files)

    @property
    def version(self) -> str:
        before = self.history.head and self.history.head.latest.version
        return before if before and self.is_archived else digest(self.listing, before)


class Recogniser:
    def __init__(
        self, catalogue: Catalogue, site: TrialSite, sources: list[RecordingFiles]
    ) -> None:
        self._catalogue, self.site = catalogue, site
        self.copies: dict[str, str] = {}  # the originals of those that are newly known for copies
        self.has_written = False
        by_name = defaultdict(list)
        for history in catalogue.histories.values():
            by_name[history.name].append(history)
        self.found = [self._by_path(source, by_name[source.name]) for source in sources]
        self._heads = {
            a.history.key: a for a in catalogue.recordings() if a.version is a.history.head
        }
        unchanged = {found.history.key for found in self.found if found.is_archived}
        # The recordings whose files may have gone elsewhere.
        self._loose = {
            key: each.latest
            for key, each in self._heads.items()
            if key not in unchanged and site.may_own(each.latest)
        }

    def recognise(self, founds: Sequence[Found]) -> None:
        """Look into the settled recordings that are not where and as they were."""
        changed = [found for found in founds if not (found.source.problem or found.is_archived)]
        self._sum_suspects(changed)
        for found in changed:
            self._compare_with_own(found)
        self._follow_moves([found for found in changed if not found.is_archived])
        originals = self._originals()
        for found in (each for each in changed if not each.history.head):
            if original := self._original_of(found, originals):
                self._record_copy(found, original)
        self._follow_growth([f for f in changed if not (f.history.head or f.is_copy)])
        self._record_departures(changed)
        for found in (each for each in founds if each.is_archived and not each.source.problem):
            self._record_sighting(found)

    def merge_copies(self) -> bool:
        """After the work: count once the copies that were archived beside their originals."""
        heads = {a.history.key: a for a in self._catalogue.recordings() if a.kept is None}
        here = []
        for found in self.found:
            head = heads.get(found.history.key)
            if head and (head.latest.origin, listed(head.latest.files)) == found.listing:
                here.append(Found(found.source, head.latest.files, found.origin, head.history))
        originals: dict[object, list[Archived]] = defaultdict(list)
        for found in sorted(here, key=lambda each: _seniority(heads[each.history.key])):
            if original := self._original_of(found, originals):
                self._record_copy(found, original)
            else:
                for key in self._keys_as_original(head := heads[found.history.key]):
                    originals[key].append(head)
        return any(found.is_copy for found in here)

    def unproved(self, found: Found) -> list[int]:
        """By number, the files of a namesake from another folder that these would replace."""
        head = self._heads.get(found.history.key)
        if not head or found.is_archived or head.latest.origin == found.origin:
            return []
        own = {file["name"]: file.get("sha256") for file in found.files}
        silent = set() if self.site.is_like(head.latest) else silent_files(head.latest)
        return [
            number
            for number, file in enumerate(head.latest.files)
            if file["name"] in own and (own[file["name"]] != file["sha256"] or number in silent)
        ]

    def _by_path(self, source: RecordingFiles, namesakes: list[History]) -> Found:
        site, origin = self.site, self.site.origin_of(source)

        def is_here(history: History) -> bool:
            return (history.head.latest if history.head else history).origin == origin

        own = [
            each
            for each in namesakes
            if each.array == site.array
            or (each.head and is_here(each) and site.may_own(each.head.latest))
        ]
        history = max(
            own,
            key=lambda h: (h.array == site.array, is_here(h), h.head.seen if h.head else ()),
            default=None,
        )
        found = Found(source, site.describe(source), origin, history or self._new_history(source))
        if head := found.history.head:
            found.is_archived = (head.latest.origin, listed(head.latest.files)) == found.listing
        return found

    def _new_history(self, source: RecordingFiles) -> History:
        """A journal's key is its first name's, unless a renamed recording still has that one."""
        name = [source.name, self.site.array] if self.site.array else [source.name]
        keys = (digest(*name, n) if n else digest(*name) for n in itertools.count())
        histories = (self._catalogue.histories.get(key) or History(key) for key in keys)
        return next(history for history in histories if not history.name)

    def _sum_suspects(self, changed: list[Found]) -> None:
        """Read the files that, by their sizes, may be archived ones. The workers read the rest."""
        here = {(f.origin, *file.values()) for f in changed for file in listed(f.files)}
        missing = {
            key: [file for file in listed(old.files) if (old.origin, *file.values()) not in here]
            for key, old in self._loose.items()
        }
        sizes = {file["size"] for files in missing.values() for file in files}
        heads = self._heads.values() if changed else ()
        marks = {mark for each in heads for file in each.latest.files for mark in _marks(file)}

        def sum_files(found: Found) -> None:
            own = {file["size"] for file in missing.get(found.history.key, ())}
            likely = own if found.history.head else sizes
            wanted = [
                (source, file)
                for source, file in zip(found.source.files, found.files, strict=True)
                if "sha256" not in file and (file["size"] in likely or marks & _marks(file))
            ]
            with suppress(OSError):  # it is met again by the worker, which retries and reports it
                checksums = [sha256_of(source) for source, _ in wanted]
                if wanted and not has_changed(found.source):
                    for (_, file), checksum in zip(wanted, checksums, strict=True):
                        file["sha256"] = checksum

        with ThreadPoolExecutor(_HASHING_THREADS) as pool:
            list(pool.map(sum_files, changed))

    def _compare_with_own(self, found: Found) -> None:
        if not (head := found.history.head):
            return
        old = head.latest
        if _bytes_of(found.source.name, found.files) == _bytes_of(old.recording, old.files):
            found.is_archived = self.site.is_named_alike(found.files, old.files) and not (
                self.unproved(found)
            )
        if found.is_archived or found.files[0].get("sha256") == old.files[0]["sha256"]:
            self._loose.pop(found.history.key, None)

    def _follow_moves(self, changed: list[Found]) -> None:
        by_bytes = defaultdict(list)
        for key, each in self._loose.items():
            by_bytes[_bytes_of(each.recording, each.files)].append(key)
        listing, taken = {found.source.name for found in self.found}, {}
        for found in changed:
            for key in by_bytes.get(_bytes_of(found.source.name, found.files), ()):
                old = self._loose.get(key)
                if not old or key == found.history.key or not _is_same(old, found.files):
                    continue
                firsts = old.files[0], found.files[0]
                if self.site.has_lost(old, *firsts, is_listed=old.recording in listing):
                    self._take(found, key)
                    found.is_archived = self.site.is_named_alike(found.files, old.files)
                    taken[key] = found
                    break
        for found in self.found:  # a name may have passed to a new recording
            if taken.get(found.history.key, found) is not found:
                found.history = self._new_history(found.source)

    def _follow_growth(self, new: list[Found]) -> None:
        """Put a recording that begins as an absent one did in its journal, to share its stores."""
        in_use = {found.history.key for found in self.found}
        by_start: dict[object, str] = {
            (survey.opening, survey.start_ns): key
            for key, each in self._loose.items()
            if key not in in_use and (survey := each.survey) and survey.opening
        }
        for found in new if by_start else ():
            with suppress(RecordingError, OSError):  # for the worker to report
                recording = open_recording(found.source, self.site.trial, verify=False)
                info = recording.info
                start = opening_of(recording.read, (0, info.n_samples)), info.start_ns
                old = self._loose.get(key := by_start.get(start, ""))
                if not old or _shares_names(old, found):
                    continue
                if self.site.has_lost(old, old.files[0], found.files[0]):
                    self._take(found, key)

    def _take(self, found: Found, key: str) -> None:
        found.history = self._heads[key].history
        del self._loose[key]

    def _originals(self) -> dict[object, list[Archived]]:
        originals = defaultdict(list)
        heads = (self._heads.get(found.history.key) for found in self.found if found.is_archived)
        for head in (each for each in heads if each and each.kept is None):
            for key in self._keys_as_original(head):
                originals[key].append(head)
        return originals

    def _keys_as_original(self, head: Archived) -> Iterator[object]:
        """A copy has its bytes, and its base names unless it says by itself when it was made."""
        old = head.latest
        if len(silent_files(old)) < len(old.files):
            keys = self._keys_as_copy(old.recording, old.files)
            is_timed = old.period and self.site.trial.recordings.start_time is None
            yield from keys if is_timed else keys[:1]

    def _keys_as_copy(self, name: str, files: Files) -> list[object]:
        content = _bytes_of(name, files), self.site.naming(files)
        return [(content, *(os.path.basename(file["name"]) for file in files)), content]

    def _original_of(
        self, found: Found, originals: dict[object, list[Archived]]
    ) -> Archived | None:
        keys = self._keys_as_copy(found.source.name, found.files)
        return next((each for key in keys for each in originals.get(key, ())), None)

    def _record_copy(self, found: Found, original: Archived) -> None:
        entry = Copy(found.source.name, found.files, self.site.array, found.origin)
        if not found.history.already_has(entry):
            self._commit(found.history, entry)
            self.copies[found.source.name] = original.name
        found.is_copy = True

    def _record_departures(self, changed: list[Found]) -> None:
        """So that the recordings which their files have joined can take over from them."""
        in_use = {found.history.key for found in self.found}
        names = {file["name"] for found in self.found for file in found.files}
        arrived = {file.get("sha256"): file for found in changed for file in found.files}
        for key, old in self._loose.items():
            head = self._heads[key]
            moved = (f for f in old.files if f["sha256"] in arrived and f["name"] not in names)
            is_news = key not in in_use and not head.version.has_left
            if is_news and any(self.site.has_lost(old, f, arrived[f["sha256"]]) for f in moved):
                self._commit(head.history, Departure(old.recording, old.version))

    def _record_sighting(self, found: Found) -> None:
        """Also of a recording that is back after another had taken over from it."""
        history, shown = found.history, self._heads.get(found.history.key)
        assert history.head
        is_whole = shown and shown.is_whole and not shown.version.has_left
        seen = history.name, history.origin, history.files
        if is_whole and seen == (found.source.name, found.origin, found.files):
            return
        # With stores freed it could hide others' results and show none, so it is made again first.
        current = history.head.current.values()
        if current and history.freed.isdisjoint(s.path for each in current for s in each.results):
            old = history.head.latest
            trial = old.trial if self.site.was_here(old) else self.site.key  # it has moved
            entry = Sighting(found.source.name, found.version, found.origin, found.files, trial)
            found.history = self._commit(history, entry)

    def _commit(self, history: History, entry: Entry) -> History:
        beat()
        self.has_written = True
        return retrying(lambda: commit_entry(self._catalogue.archive, history, entry))


def _bytes_of(name: str, files: Files) -> tuple[object, ...]:
    return tuning_of(name), *(file.get("sha256") for file in files)


def _is_same(old: Result, files: Files) -> bool:
    is_silent = len(silent_files(old)) == len(old.files)
    pairs = zip(old.files, files, strict=True)
    return all(is_same_take(*pair, is_silent=is_silent) for pair in pairs)


def _shares_names(old: Result, found: Found) -> bool:
    """With a recording from another folder, whose files it would then replace without proof."""
    names = {file["name"] for file in found.files}
    return old.origin != found.origin and any(file["name"] in names for file in old.files)


def _marks(file: dict[str, object]) -> set[object]:
    return {(file["size"], os.path.basename(str(file["name"]))), (file["size"], file["modified"])}


def _seniority(head: Archived) -> tuple[object, ...]:
    return -len(head.version.current), len(head.name), head.name
