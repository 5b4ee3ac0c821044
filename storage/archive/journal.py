"""Append-only lists of JSON records, one list a key: the archive's only means of agreement.

Record n of a key is the object `<key>.<n>.json`, written with a create-only put. Of any number
of writers who want place n, exactly one gets it, and the others learn that they lost. The winner
then writes a spare of it, where the journal keeps them: later records may only revise this one.
"""

import gzip
import hashlib
import json
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from doaflow.storage.archive.objects import Objects
from doaflow.storage.archive.store import DamageError

Record = dict[str, Any]
_NAME = re.compile(r"([0-9a-f]+)\.(\d+)\.json(\.gz)?")
_QUARANTINE = "quarantine"


class Place(NamedTuple):
    key: str
    number: int


def digest(*parts: object) -> str:
    """A key that stands for JSON-able `parts`."""
    text = json.dumps(parts, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()[:32]


class Journal:
    def __init__(self, objects: Objects, folder: str, *, keeps_spares: bool = False) -> None:
        self._objects = objects
        self._folder = folder
        self._spares = f"{folder}-spare" if keeps_spares else None

    def lengths(self) -> dict[str, int]:
        """How many records each key has, by its highest: a listing made mid-write can skip one."""
        # By its spare, a last record is missed too.
        folders = filter(None, (self._spares, self._folder))
        names = [name for folder in folders for name in self._objects.children(folder)]
        matches = map(_NAME.fullmatch, names)
        return dict(sorted((match[1], int(match[2]) + 1) for match in matches if match))

    def read(self, place: Place) -> Record | None:
        try:
            return self._decode(place, self._objects.get(self.path(place)))
        except FileNotFoundError:
            return None

    def read_many(self, places: list[Place]) -> Iterator[Record]:
        contents = self._objects.map(self._objects.get, map(self.path, places))
        return map(self._decode, places, contents)

    def history(self, key: str) -> list[Record]:
        records: list[Record] = []
        while (record := self.read(Place(key, len(records)))) is not None:
            records.append(record)
        return records

    def claim(self, place: Place, record: Record) -> bool:
        """Put a record in a place; False if another writer has it."""
        is_claimed = self._objects.create(self.path(place), content := _encode(record))
        if is_claimed and self._spares:
            self._objects.create(self._spare_path(place), gzip.compress(content, 1, mtime=0))
        return is_claimed

    def read_spare(self, place: Place) -> Record | None:
        if not self._spares:
            return None
        path = self._spare_path(place)
        try:
            content = self._objects.get(path)
        except FileNotFoundError:
            return None
        with suppress(gzip.BadGzipFile, EOFError, zlib.error):
            if (record := opened(gzip.decompress(content))) is not None:
                return record
        raise self._damage(path)

    def renew_spare(self, place: Place, record: Record) -> None:
        if self._spares:
            self._objects.delete(path := self._spare_path(place))
            self._objects.create(path, gzip.compress(_encode(record), 1, mtime=0))

    def remains(self, place: Place) -> Iterator[bytes]:
        """What there is of a damaged record, in its place or set aside."""
        for path in (self.path(place), f"{_QUARANTINE}/{self.path(place)}"):
            with suppress(FileNotFoundError):
                yield self._objects.get(path)

    def restore(self, place: Place, record: Record) -> None:
        """Set a damaged record aside for another. An empty one keeps later places reachable."""
        path = self.path(place)
        self.renew_spare(place, record)
        with suppress(FileNotFoundError):
            self._objects.create(f"{_QUARANTINE}/{path}", self._objects.get(path))
            self._objects.delete(path)
        self.claim(place, record)

    def path(self, place: Place) -> str:
        return f"{self._folder}/{place.key}.{place.number}.json"

    def _spare_path(self, place: Place) -> str:
        return f"{self._spares}/{place.key}.{place.number}.json.gz"

    def _decode(self, place: Place, content: bytes) -> Record:
        if (record := opened(content)) is None:
            raise self._damage(self.path(place))
        return record

    def _damage(self, path: str) -> DamageError:
        return DamageError(f"{self._objects.location}/{path} is damaged: it fails its checksum")


def opened(content: bytes) -> Record | None:
    """None if it fails its checksum."""
    body = content[len(envelope_of(b"")) - 1 : -1]
    return json.loads(body) if content == envelope_of(body) else None


def _encode(record: Record) -> bytes:
    return envelope_of(json.dumps(record, allow_nan=False, separators=(",", ":")).encode())


def envelope_of(body: bytes) -> bytes:
    return b'{"crc32":"%08x","record":%b}' % (zlib.crc32(body), body)
