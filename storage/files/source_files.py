"""Input files, on a local disk or on S3, and ranged reads from them."""

from __future__ import annotations

import errno
import io
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Protocol

from doaflow.storage.files.errors import Fault
from doaflow.storage.files.s3 import s3_location

S3_SCHEME = "s3://"
_held: ContextVar[dict[SourceFile, bytes] | None] = ContextVar("held", default=None)


class Bytes(Protocol):
    """Anything that gives exact ranges of bytes."""

    def read_at(self, offset: int, count: int) -> bytes: ...


@dataclass(frozen=True)
class SourceFile:
    """A file as it was when listed: `url` is an absolute path or s3://, `modified` POSIX time."""

    url: str
    size: int
    modified: float

    @classmethod
    def local(cls, path: str | Path) -> SourceFile:
        status = os.stat(path)
        return cls(os.path.abspath(path), status.st_size, status.st_mtime)

    @property
    def is_remote(self) -> bool:
        return self.url.startswith(S3_SCHEME)

    @property
    def is_on_disk(self) -> bool:
        """Whether `open` gives a real file, for the libraries that are faster with one."""
        return not self.is_remote and self._from_memory() is None

    @property
    def basename(self) -> str:
        return os.path.basename(self.url)

    def open(self) -> BinaryIO:
        """A seekable stream, for the caller to close."""
        if (content := self._from_memory()) is not None:
            return io.BytesIO(content)
        if self.is_remote:
            return io.BufferedReader(_RemoteStream(self), buffer_size=2**18)
        return open(self.url, "rb")

    def read_at(self, offset: int, count: int) -> bytes:
        if offset < 0 or count < 0 or offset + count > self.size:
            raise Fault(f"cut short: it has {self.size} bytes and needs {offset + count}")
        if count == 0:
            return b""
        if (content := self._from_memory()) is not None:
            return content[offset : offset + count]
        if self.is_remote:
            bucket, key = s3_location(self.url)
            data = bucket.read(key, offset, count)
        else:
            with self.open() as stream:
                stream.seek(offset)
                data = stream.read(count)
        if len(data) != count:
            raise OSError(errno.EIO, "the file shrank while it was being read", self.url)
        return data

    def head(self, count: int) -> bytes:
        return self.read_at(0, min(count, self.size))

    def read_all(self, limit: int) -> bytes:
        if self.size > limit:
            raise Fault(f"it has {self.size} bytes; the limit for such a file is {limit}")
        return self.read_at(0, self.size)

    def _from_memory(self) -> bytes | None:
        return (_held.get() or {}).get(self)


@contextmanager
def holding(files: Iterable[SourceFile]) -> Iterator[None]:
    """Fetch these files whole, and serve this thread's reads of them from memory."""
    token = _held.set({file: file.read_at(0, file.size) for file in files})
    try:
        yield
    finally:
        _held.reset(token)


class _RemoteStream(io.RawIOBase):
    def __init__(self, file: SourceFile) -> None:
        self._file = file
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        count = min(len(buffer), self._file.size - self._position)
        if count <= 0:
            return 0
        buffer[:count] = self._file.read_at(self._position, count)
        self._position += count
        return count
