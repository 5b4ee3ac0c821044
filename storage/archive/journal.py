"""Append-only lists of JSON records, one list a key: the archive's only means of agreement.

Record n of a key is the object `<key>.<n>.json`, written with a create-only put. Of any number
of writers who want place n, exactly one gets it, and the others learn that they lost.
"""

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
_NAME = re.compile(r"([0-9a-f]+)\.(\d+)\.json")


class Place(NamedTuple):
    key: str
    number: int


def digest(*parts: object) -> str:
    """A key that stands for JSON-able `parts`."""
    text = json.dumps(parts, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()[:32]


class Journal:
    def __init__(self, objects: Objects, folder: str) -> None:
        self._objects = objects
        self._folder = folder

    def lengths(self) -> dict[str, int]:
        """How many records each key has, by its highest: a listing made mid-write can skip one."""
        matches = map(_NAME.fullmatch, self._objects.children(self._folder))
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
        return self._objects.create(self.path(place), _encode(record))

    def void(self, place: Place) -> None:
        """Set a damaged record aside, leaving an empty one so that later places stay reachable."""
        path = self.path(place)
        with suppress(FileNotFoundError):
            self._objects.create(f"quarantine/{path}", self._objects.get(path))
            self._objects.delete(path)
        self.claim(place, {})

    def path(self, place: Place) -> str:
        return f"{self._folder}/{place.key}.{place.number}.json"

    def _decode(self, place: Place, content: bytes) -> Record:
        body = content[len(_envelope(b"")) - 1 : -1]
        if content != _envelope(body):
            raise DamageError(
                f"{self._objects.location}/{self.path(place)} is damaged: it fails its checksum"
            )
        return json.loads(body)


def _encode(record: Record) -> bytes:
    return _envelope(json.dumps(record, allow_nan=False, separators=(",", ":")).encode())


def _envelope(body: bytes) -> bytes:
    return b'{"crc32":"%08x","record":%b}' % (zlib.crc32(body), body)
