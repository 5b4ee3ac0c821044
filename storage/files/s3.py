"""Requests to S3, with the endpoint and credentials that the environment gives."""

import errno
import os
import re
import time
from collections.abc import Iterator
from datetime import timedelta
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

from obstore.exceptions import InvalidPathError
from obstore.store import S3Store

from doaflow.storage.files.errors import RequestError
from doaflow.storage.files.s3_faults import s3_errors

if TYPE_CHECKING:
    from doaflow.storage.files.s3_odd_keys import AnyKeys

# A download may take any time while it moves. An upload's progress cannot be seen, and it shares
# the link with every other worker's, so it is given long.
_TIMEOUTS = {"timeout": "1day", "read_timeout": "60s"}
_UPLOAD_TIMEOUTS = {"timeout": "1h"}
_LARGE_BYTES = 2**15
_CONFLICT_PAUSES_SECONDS = (0.05, 0.2, 0.5, 1.0, 2.0, 4.0)
_ODD_KEY = re.compile(r"^/|//|(^|/)\.\.?(/|$)|[\x00-\x1f\x7f]")
_CREDENTIAL_VARIABLES = (
    "AWS_ACCESS_KEY_ID",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_SKIP_SIGNATURE",
)


def check_url(url: str) -> None:
    """The messages do not repeat a URL that may hold a secret."""
    scheme, _, rest = url.partition("://")
    bucket = rest.partition("/")[0]
    if scheme != "s3" or not bucket:
        raise RequestError(f"{scheme}://…: only folders and s3://bucket/… URLs are supported")
    if "@" in bucket or ":" in bucket or "?" in rest:
        raise RequestError("an s3:// URL must not hold credentials: set AWS_ACCESS_KEY_ID instead")


class Entry(NamedTuple):
    key: str
    size: int
    modified: float


class Bucket:
    """Its methods raise what `s3_errors` does."""

    def __init__(self, name: str) -> None:
        self._name, self._url = name, f"s3://{name}"
        self._store = open_store(self._url)

    def get(self, key: str) -> bytes:
        with s3_errors(f"{self._url}/{key}"):
            return bytes(self._store.get(key).bytes())

    def read(self, key: str, offset: int, count: int) -> bytes:
        if is_odd(key):
            return self._any_keys.read(key, offset, count)
        with s3_errors(f"{self._url}/{key}"):
            return bytes(self._store.get_range(key, start=offset, length=count))

    def head(self, key: str) -> Entry:
        if is_odd(key):
            return Entry(*self._any_keys.head(key))
        with s3_errors(f"{self._url}/{key}"):
            return _entry(self._store.head(key))

    def under(self, folder: str) -> list[Entry]:
        """Every object below a folder, less the empty ones that consoles make to mark folders."""
        entries = [entry for entry in self._list(folder, False) if entry.key != folder]
        parents = {entry.key.rpartition("/")[0] for entry in entries}
        return [e for e in entries if e.size or not self._is_marker(e.key, parents)]

    def children(self, folder: str) -> list[str]:
        start = len(folder) + 1 if folder else 0
        names = (entry.key[start:].rstrip("/") for entry in self._list(folder, True))
        return [name for name in dict.fromkeys(names) if name]

    def put(self, key: str, content: bytes, mode: Any = "overwrite") -> None:
        store = self._uploads if len(content) > _LARGE_BYTES else self._store
        with s3_errors(f"{self._url}/{key}"):
            store.put(key, content, mode=mode, use_multipart=False)

    def create(self, key: str, content: bytes) -> bool:
        """False if there is another object of that name."""
        for pause in _CONFLICT_PAUSES_SECONDS:
            try:
                self.put(key, content, "create")
            except FileExistsError:
                try:
                    # A retried request meets its own first try, whose answer was lost.
                    return self.get(key) == content
                except FileNotFoundError:
                    time.sleep(pause)  # 409: a rival's put was under way, and may yet fail
            else:
                return True
        cause = "S3 keeps answering 409, that another request conflicts with this one"
        raise OSError(errno.EIO, cause, f"{self._url}/{key}")

    def delete(self, keys: list[str]) -> None:
        with s3_errors(self._url):
            self._store.delete(keys if len(keys) > 1 else keys[0])

    def _list(self, folder: str, is_shallow: bool) -> list[Entry]:
        with s3_errors(f"{self._url}/{folder}"):
            if not (is_odd(folder) or folder.endswith("/")):
                try:
                    return list(self._list_plain_keys(folder, is_shallow))
                except InvalidPathError:
                    pass  # one odd key costs the whole answer
        return [
            Entry(*each) for each in self._any_keys.listing(folder and f"{folder}/", is_shallow)
        ]

    def _list_plain_keys(self, folder: str, is_shallow: bool) -> Iterator[Entry]:
        if is_shallow:
            listing = self._store.list_with_delimiter(folder or None)
            yield from (Entry(prefix, 0, 0.0) for prefix in listing["common_prefixes"])
            yield from map(_entry, listing["objects"])
        else:
            yield from (
                _entry(item) for batch in self._store.list(folder or None) for item in batch
            )

    def _is_marker(self, key: str, parents: set[str]) -> bool:
        if key.endswith(("/", "_$folder$")) or key in parents:
            return True
        try:
            self.head(key)  # obstore takes the slash off the end of a listed key
        except (FileNotFoundError, PermissionError) as error:
            return isinstance(error, FileNotFoundError)
        return False

    @cached_property
    def _uploads(self) -> S3Store:
        return open_store(self._url, _UPLOAD_TIMEOUTS)

    @cached_property
    def _any_keys(self) -> "AnyKeys":
        from doaflow.storage.files.s3_odd_keys import AnyKeys

        return AnyKeys(self._name, _endpoint())


def is_odd(key: str) -> bool:
    return bool(_ODD_KEY.search(key))


def s3_location(url: str) -> tuple[Bucket, str]:
    """The bucket and key of a URL."""
    name, _, key = url.removeprefix("s3://").partition("/")
    return _bucket(
        name, tuple(item for item in os.environ.items() if item[0].startswith("AWS_"))
    ), key


@lru_cache(maxsize=16)
def _bucket(name: str, variables: tuple[tuple[str, str], ...]) -> Bucket:
    # `variables` only keys the cache: the environment is read when the bucket is opened.
    return Bucket(name)


def open_store(url: str, timeouts: dict[str, str] = _TIMEOUTS) -> S3Store:
    """A store whose names are relative to `url`, which is s3://bucket or s3://bucket/prefix."""
    check_url(url)
    # obstore does not heed this variable, and would ask the instance metadata service.
    metadata_is_off = os.environ.get("AWS_EC2_METADATA_DISABLED", "").lower() == "true"
    if metadata_is_off and not any(map(os.environ.get, _CREDENTIAL_VARIABLES)):
        raise RequestError(
            f"{url}: no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
        )
    bucket, _, prefix = url.removeprefix("s3://").partition("/")
    options: Any = timeouts | {"allow_http": _endpoint().startswith("http://")}
    return S3Store(
        bucket,
        prefix=prefix.strip("/") or None,
        client_options=options,
        retry_config={"max_retries": 4, "retry_timeout": timedelta(seconds=60)},
    )


def _endpoint() -> str:
    names = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
    return next(filter(None, map(os.environ.get, names)), "")


def _entry(item: Any) -> Entry:
    return Entry(item["path"], item["size"], item["last_modified"].timestamp())
