"""Checking an archive against its checksums, and clearing away what killed writers left."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from doaflow.storage.archive import STAGES, Archive, Segment, place_of
from doaflow.storage.catalogue import Catalogue
from doaflow.storage.journal import Journal, Place, Record
from doaflow.storage.objects import SCRATCH
from doaflow.storage.records import Damage, History, commit_entry, entry_from
from doaflow.storage.store import DamageError

ABANDONED_AFTER_SECONDS = 3600.0
_CHECKING_THREADS = 8


@dataclass(frozen=True)
class Verdict:
    n_stores: int
    n_records: int
    problems: list[str]


def verify(
    archive: Archive, *, repair: bool = False, advance: Callable[[int, int], None] | None = None
) -> Verdict:
    """Read every record and committed store. `repair` lets the next run remake what is damaged."""
    problems: list[str] = []
    records = list(_readable(archive.segments, problems, repair))
    segments = {record["path"]: Segment(**record) for record in records if record}
    histories: dict[str, History] = defaultdict(History)
    n_records = len(records)
    for record in _readable(archive.recordings, problems, repair):
        n_records += 1
        if entry := entry_from(record):
            histories[entry.recording].add(entry)
    owners = {}
    for recording, history in histories.items():
        for segment in (segment for result in history.results for segment in result.segments):
            segments[segment.path], owners[segment.path] = segment, recording
        for path in history.damaged - _in_use(history):
            segments.pop(path, None)
    paths = sorted(segments)
    damaged = defaultdict(list)
    with ThreadPoolExecutor(_CHECKING_THREADS) as pool:
        errors = pool.map(lambda path: _damage_in(archive, segments[path]), paths)
        for done, (path, error) in enumerate(zip(paths, errors, strict=True), 1):
            if advance:
                advance(done, len(paths))
            if error:
                problems.append(f"{error} (recording {owners.get(path, 'not yet complete')})")
                damaged[owners.get(path, "")].append(path)
    if repair:
        for recording, stores in damaged.items():
            for path in stores:
                archive.segments.claim(_place_after(path, 1), {})
            if recording:
                commit_entry(archive, Damage(recording, stores))
    return Verdict(len(paths), n_records, problems)


def _readable(journal: Journal, problems: list[str], repair: bool) -> Iterator[Record]:
    for place in (Place(key, n) for key, end in journal.lengths().items() for n in range(end)):
        try:
            record = journal.read(place)
            if record is None:
                raise DamageError(f"{journal.path(place)} is missing")
        except DamageError as error:
            problems.append(str(error))
            if repair:
                journal.void(place)
        else:
            yield record


def _damage_in(archive: Archive, segment: Segment) -> DamageError | None:
    try:
        archive.store(segment).check(segment.checksum)
    except DamageError as error:
        return error
    return None


def _place_after(store_path: str, steps: int) -> Place:
    place = place_of(store_path)
    assert place, "committed stores are named after their place"
    return Place(place.key, place.number + steps)


def _in_use(history: History) -> set[str]:
    """The stores of the current results. A repaired store that is not among them is forgotten."""
    segments = [segment for result in history.current.values() for segment in result.results]
    if history.results:
        newest = [r for r in history.results if r.version == history.latest.version][-1]
        segments += newest.segments
    return {segment.path for segment in segments}


def unreferenced_stores(catalogue: Catalogue) -> list[str]:
    """Stores that no result names: being written, part of an unfinished recording, or abandoned."""
    named = {segment.path for result in catalogue.everything() for segment in result.segments}
    objects = catalogue.archive.objects
    paths = (f"{stage}/{name}" for stage in STAGES for name in objects.children(stage))
    return [path for path in paths if path not in named and place_of(path)]


def clean(catalogue: Catalogue, older_than: float = ABANDONED_AFTER_SECONDS) -> int:
    """Delete the stores that were never committed, and return how many.

    The age is only a courtesy to slow writers. What makes this safe is that a store's place in the
    journal is taken first, so that its writer, if it still lives, cannot commit and starts again.
    """
    archive = catalogue.archive
    deadline = time.time() - older_than
    removed = 0
    for path in unreferenced_stores(catalogue):
        place = _place_after(path, 0)
        if archive.segments.read(place) is None:
            if archive.objects.last_written(path) > deadline:
                continue
            archive.segments.claim(place, {})
        if (archive.segments.read(place) or {}).get("path") != path:
            archive.objects.delete_folder(path)
            removed += 1
    for name in archive.objects.children(SCRATCH):
        if archive.objects.last_written(f"{SCRATCH}/{name}") <= deadline:
            archive.objects.delete(f"{SCRATCH}/{name}")
    return removed
