"""Checking an archive against its checksums, and clearing away what killed writers left."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from doaflow.storage.archive.catalogue import Catalogue
from doaflow.storage.archive.commits import STAGES, Archive, Segment, place_after, place_of
from doaflow.storage.archive.history import History, commit_entry
from doaflow.storage.archive.journal import Journal, Place, Record
from doaflow.storage.archive.objects import SCRATCH
from doaflow.storage.archive.records import Damage
from doaflow.storage.archive.store import DamageError, FreedError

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
    records = [record for _, record in _readable(archive.segments, problems, repair)]
    segments = {record["path"]: Segment.of(record) for record in records if "path" in record}
    records += [record for _, record in _readable(archive.tables, problems, repair)]
    histories: dict[str, History] = {}
    for place, record in _readable(archive.recordings, problems, repair):
        histories.setdefault(place.key, History(place.key)).add(record)
    owners: dict[str, History] = {}
    for history in histories.values():
        owners |= dict.fromkeys(history.named, history)
        segments |= {s.path: s for result in history.analyses.values() for s in result.segments}
        # A repaired store that no current result needs is forgotten.
        for path in history.freed | (history.damaged - history.needed_stores()):
            segments.pop(path, None)
    paths = sorted(segments)
    damaged = defaultdict(list)
    with ThreadPoolExecutor(_CHECKING_THREADS) as pool:
        errors = pool.map(lambda path: _damage_in(archive, segments[path], owners.get(path)), paths)
        for done, (path, error) in enumerate(zip(paths, errors, strict=True), 1):
            if advance:
                advance(done, len(paths))
            if error:
                owner = owners.get(path)
                problems.append(
                    f"{error} (recording {owner.name if owner else 'not yet complete'})"
                )
                damaged[owner.key if owner else ""].append(path)
    if repair:
        for key, stores in damaged.items():
            for path in stores:
                archive.segments.claim(place_after(path, 1), {})
            if key:
                commit_entry(archive, histories[key], Damage(histories[key].name, stores))
    n_records = len(records) + sum(history.length for history in histories.values())
    return Verdict(len(paths), n_records, problems)


def _readable(
    journal: Journal, problems: list[str], repair: bool
) -> Iterator[tuple[Place, Record]]:
    """A damaged record counts as an empty one."""
    for place in (Place(key, n) for key, end in journal.lengths().items() for n in range(end)):
        try:
            record = journal.read(place)
            if record is None:
                raise DamageError(f"{journal.path(place)} is missing")
        except DamageError as error:
            problems.append(str(error))
            record = {}
            if repair:
                journal.void(place)
        yield place, record


def _damage_in(archive: Archive, segment: Segment, owner: History | None) -> DamageError | None:
    try:
        archive.store(segment).check(segment.checksum)
    except FreedError:
        # By a cleaner at work just now, unless the record of that has itself been lost.
        if owner and segment.path in owner.caught_up(archive).needed_stores():
            return DamageError(f"{archive.location}/{segment.path} is damaged: it has been deleted")
    except DamageError as error:
        return error
    return None


def unreferenced_stores(catalogue: Catalogue) -> list[str]:
    """Stores that no result names: being written, part of an unfinished recording, or abandoned."""
    named = {path for history in catalogue.histories.values() for path in history.named}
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
        place = place_after(path, 0)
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
