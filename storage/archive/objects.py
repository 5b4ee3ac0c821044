"""Named byte strings in a folder or a bucket: all that the archive asks of its medium."""

import errno
import math
import os
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any, Protocol, TypeVar

from doaflow.storage.files.errors import RequestError
from doaflow.storage.files.s3 import Entry, check_url, is_odd, s3_location

Value = TypeVar("Value")
SCRATCH = "scratch"
_PARALLEL_REQUESTS = 32
_PARALLEL_FLUSHES = 8
_LARGEST_CACHED = 2**20
_FULL = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
_FORBIDDEN = {errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EOPNOTSUPP}
# Another cleaner was first, or NFS keeps a file that a reader has open.
_FOR_LATER = {errno.ENOENT, errno.ESTALE, errno.EBUSY, errno.ENOTEMPTY}


class ArchiveError(RequestError):
    """The archive cannot be read or written, and trying again at once will not help."""


class Objects(Protocol):
    """A missing object raises FileNotFoundError, and a passing fault OSError."""

    location: str

    def get(self, name: str) -> bytes: ...

    def map(self, function: Callable[[Any], Value], items: Iterable[Any]) -> Iterator[Value]:
        """Like the built-in, but several at a time where each request has a long wait."""

    def put_folder(self, folder: str, contents: Iterable[tuple[str, bytes]]) -> None:
        """Write a new folder, which has reached the medium when this returns."""

    def create(self, name: str, content: bytes) -> bool:
        """Write an object whole or not at all; False if it exists already."""

    def children(self, folder: str) -> list[str]:
        """The names directly inside a folder, without the folder's."""

    def sizes(self, folder: str) -> dict[str, int]:
        """The bytes in or under each name directly inside a folder."""

    def last_written(self, folder: str) -> float:
        """When anything in a folder was last written, as POSIX time; infinity if it has gone."""

    def delete(self, name: str) -> None: ...

    def delete_folder(self, folder: str) -> None: ...


def open_objects(location: str | os.PathLike[str]) -> Objects:
    text = os.fspath(location)
    return BucketObjects(text) if "://" in text else FolderObjects(text)


class FolderObjects:
    """obstore's local store never calls fsync, so a power cut could lose what it acknowledged."""

    def __init__(self, location: str) -> None:
        self.location = os.path.abspath(location)

    def get(self, name: str) -> bytes:
        with open(f"{self.location}/{name}", "rb", buffering=0) as file:
            return file.readall()

    def map(self, function: Callable[[Any], Value], items: Iterable[Any]) -> Iterator[Value]:
        return map(function, items)

    def put_folder(self, folder: str, contents: Iterable[tuple[str, bytes]]) -> None:
        top = f"{self.location}/{folder}"
        with self._writing():
            self._make_folder(os.path.dirname(top))
            folders, files = {top}, []
            os.makedirs(top, exist_ok=True)  # NFS can repeat a request, and then finds it done
            for name, content in contents:
                files.append(f"{top}/{name}")
                if (parent := os.path.dirname(files[-1])) not in folders:
                    os.makedirs(parent, exist_ok=True)
                    folders.add(parent)
                _write(files[-1], content)
            _flush_together([*files, *folders, os.path.dirname(top)])

    def create(self, name: str, content: bytes) -> bool:
        path = f"{self.location}/{name}"
        draft = f"{self.location}/{SCRATCH}/{uuid.uuid4().hex}"
        with self._writing():
            self._make_folder(os.path.dirname(draft))
            self._make_folder(os.path.dirname(path))
            try:
                _write(draft, content)
                _flush(draft)
                if not _link(draft, path, content):
                    return False
            finally:
                Path(draft).unlink(missing_ok=True)
            _flush(os.path.dirname(path))
        return True

    def children(self, folder: str) -> list[str]:
        try:
            return os.listdir(f"{self.location}/{folder}")
        except FileNotFoundError:
            return []

    def sizes(self, folder: str) -> dict[str, int]:
        return {name: _size(f"{self.location}/{folder}/{name}") for name in self.children(folder)}

    def last_written(self, folder: str) -> float:
        top = Path(self.location, folder)
        try:
            return max(path.stat().st_mtime for path in (top, *top.rglob("*")))
        except FileNotFoundError:
            return math.inf

    def delete(self, name: str) -> None:
        with self._writing():
            Path(self.location, name).unlink(missing_ok=True)

    def delete_folder(self, folder: str) -> None:
        with self._writing():
            for parent, _, names in os.walk(f"{self.location}/{folder}", topdown=False):
                for name in names:
                    _remove(os.unlink, f"{parent}/{name}")
                _remove(os.rmdir, parent)

    def _make_folder(self, path: str) -> None:
        if not os.path.isdir(path):
            self._make_folder(os.path.dirname(path))
            os.makedirs(path, exist_ok=True)
            _flush(os.path.dirname(path))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno in _FULL:
                raise ArchiveError(
                    f"{self.location}: the disk is full ({error.strerror}). What was archived is "
                    "safe: free some space and run again (--no-samples needs less)"
                ) from error
            # Reading the recordings happens inside this block too, and is not the archive's fault.
            if error.errno in _FORBIDDEN and self._concerns(error.filename):
                raise ArchiveError(
                    f"{self.location}: cannot write the archive ({error.strerror}); it needs a "
                    "writable folder on a file system with hard links"
                ) from error
            raise

    def _concerns(self, filename: object) -> bool:
        path, top = Path(str(filename)), Path(self.location)
        return path.is_relative_to(top) or top.is_relative_to(path)


def _link(draft: str, path: str, content: bytes) -> bool:
    """Unlike a rename, a link refuses to replace what is there."""
    try:
        os.link(draft, path)
    except OSError as error:
        # NFS can make the link and lose its answer. The repeated request then fails in any way.
        with suppress(OSError):
            if os.stat(draft).st_nlink > 1 or Path(path).read_bytes() == content:
                return True
        if not isinstance(error, FileExistsError):
            raise
        return False
    return True


def _remove(remove: Callable[[str], None], path: str) -> None:
    try:
        remove(path)
    except OSError as error:
        if error.errno not in _FOR_LATER:
            raise


def _size(path: str) -> int:
    """Zero for what is deleted meanwhile."""
    try:
        with os.scandir(path) as entries:
            return sum(_size(entry.path) for entry in entries)
    except NotADirectoryError:
        with suppress(FileNotFoundError):
            return os.path.getsize(path)
    except FileNotFoundError:
        pass
    return 0


def _write(path: str, content: bytes) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
    try:
        left = memoryview(content)
        while left:
            left = left[os.write(descriptor, left) :]
        # Starts the write to disk now, so that the fsync later has little to wait for.
        _uncache(descriptor)
    finally:
        os.close(descriptor)


def _uncache(descriptor: int) -> None:
    """Linux frees the file's pages that are on the disk, and starts writing the others."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def _flush_together(paths: list[str]) -> None:
    """Flushes that wait together share one write of the disk's journal."""
    shares = (paths[first::_PARALLEL_FLUSHES] for first in range(_PARALLEL_FLUSHES))
    list(_flushers().map(lambda share: list(map(_flush, share)), shares))


@cache
def _flushers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_PARALLEL_FLUSHES, "doaflow-flush")


def _flush(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
        # The next file is written four times faster into pages that have just been used.
        if os.fstat(descriptor).st_size > _LARGEST_CACHED:
            _uncache(descriptor)
    finally:
        os.close(descriptor)


class BucketObjects:
    def __init__(self, location: str) -> None:
        self.location = location.rstrip("/")
        check_url(self.location)
        self._bucket, self._top = s3_location(self.location)
        if is_odd(self._top):
            raise ArchiveError(f"{self.location}: an archive's URL cannot have //, . or .. in it")

    def __reduce__(self) -> tuple[type, tuple[str]]:
        # Lazy results can go to Dask workers, which find credentials of their own.
        return BucketObjects, (self.location,)

    def get(self, name: str) -> bytes:
        with self._requesting():
            return self._bucket.get(self._key(name))

    def map(self, function: Callable[[Any], Value], items: Iterable[Any]) -> Iterator[Value]:
        remaining = iter(items)
        with ThreadPoolExecutor(_PARALLEL_REQUESTS) as pool:
            while batch := list(islice(remaining, _PARALLEL_REQUESTS)):
                yield from pool.map(function, batch)

    def put_folder(self, folder: str, contents: Iterable[tuple[str, bytes]]) -> None:
        def put(item: tuple[str, bytes]) -> None:
            with self._requesting():
                self._bucket.put(self._key(f"{folder}/{item[0]}"), item[1])

        list(self.map(put, contents))

    def create(self, name: str, content: bytes) -> bool:
        with self._requesting():
            return self._bucket.create(self._key(name), content)

    def children(self, folder: str) -> list[str]:
        with self._requesting():
            return self._bucket.children(self._key(folder))

    def sizes(self, folder: str) -> dict[str, int]:
        sizes: Counter[str] = Counter()
        for entry in self._under(folder):
            sizes[entry.key[len(self._key(folder)) + 1 :].partition("/")[0]] += entry.size
        return sizes

    def last_written(self, folder: str) -> float:
        return max((entry.modified for entry in self._under(folder)), default=math.inf)

    def delete(self, name: str) -> None:
        with self._requesting():
            self._bucket.delete([self._key(name)])

    def delete_folder(self, folder: str) -> None:
        if keys := [entry.key for entry in self._under(folder) if not is_odd(entry.key)]:
            with self._requesting():
                self._bucket.delete(keys)

    def _key(self, name: str) -> str:
        return f"{self._top}/{name}".strip("/")

    def _under(self, folder: str) -> list[Entry]:
        with self._requesting():
            return self._bucket.under(self._key(folder))

    @contextmanager
    def _requesting(self) -> Iterator[None]:
        try:
            yield
        except PermissionError as error:
            raise ArchiveError(f"{self.location}: {error.strerror}") from None
