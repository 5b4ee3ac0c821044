"""Machine code on disk: one file with a checksum for each kernel, signature and target.

Numba's own cache cannot be read where it cannot be written, fails on a cut file, and sees a change
only in the kernel's own file.
"""

import fcntl
import hashlib
import os
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from numba.core import config

from .identity import Identity, digest
from .notices import say_once
from .target import targets

_HERE = Path(__file__).parent
_SHIPPED = _HERE / "shipped"  # only in a wheel: see infra/build_backend.py
_SUFFIX = ".nbi"  # one of Numba's, so that whatever clears its caches clears this one
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_PATIENCE_SECONDS = 300  # with a process that holds a claim, since it may have been suspended


def read(identity: Identity) -> bytes | None:
    """A damaged file counts as missing, and so is written again."""
    for target in targets():
        for folder in (*_caches(), _SHIPPED):
            try:
                content = (folder / _name(identity, target)).read_bytes()
            except OSError:
                continue
            payload = content[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == content[:_CHECKSUM_BYTES]:
                return payload
    return None


def write(identity: Identity, payload: bytes) -> None:
    """Also remove the code of the kernel's earlier versions. A failure costs only time."""
    folder, target = writable_folder(), targets()[0]
    if folder is None:
        return
    draft = folder / f"{uuid.uuid4().hex}.draft"
    try:
        draft.write_bytes(hashlib.sha256(payload).digest() + payload)
        draft.replace(folder / _name(identity, target))
        for path in folder.glob(_name(Identity(identity.kernel, "*", "*"), target)):
            if not path.match(_name(identity._replace(signature="*"), target)):
                path.unlink(missing_ok=True)
    except OSError as error:
        say_once(f"cannot keep the compiled solvers in {folder}: {error.strerror}")
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def claim(identity: Identity) -> Iterator[None]:
    """Wait for any other process that is compiling this, where the file system has locks.

    Claims are taken from caller to callee, so they cannot wait for each other in a circle.
    """
    with ExitStack() as stack:
        if folder := writable_folder():
            with suppress(OSError):
                path = folder / f"{identity.kernel}-{identity.signature}.lock"
                lock = stack.enter_context(path.open("a"))
                # A process forked meanwhile shares the lock, so closing would not release it.
                if _acquire(lock.fileno()):
                    stack.callback(fcntl.flock, lock, fcntl.LOCK_UN)
        yield


@cache
def writable_folder() -> Path | None:
    for folder in _caches():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@cache
def _caches() -> tuple[Path, ...]:
    if config.CACHE_DIR:
        return (Path(config.CACHE_DIR, "doaflow").absolute(),)
    installation = _HERE / "__pycache__" / "kernels"
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if not user.is_absolute():  # an account without a home
        return (installation,)
    return installation, user / "doaflow" / f"kernels-{digest(str(_HERE))}"


def _name(identity: Identity, target: str) -> str:
    return "-".join((*identity, target)) + _SUFFIX


def _acquire(descriptor: int) -> bool:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(0.05)
        else:
            return True
    return False
