"""A silent process that compiles what this one had to interpret, and never outlives it.

It keeps each kernel as it is done. Whatever it fails at is compiled, and any error reported, by the
process that comes to need it.
"""

import atexit
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from importlib import import_module
from types import FunctionType
from typing import Any

from . import store

_SCRIPT = (
    "import pickle, sys; parent, sys.path[:] = pickle.load(sys.stdin.buffer);"
    f"from {__name__} import serve; serve(parent)"
)
_lock = threading.Lock()
_requests: dict[tuple[str, str, tuple[Any, ...]], None] = {}
_handed_over = 0
_process: subprocess.Popen[bytes] | None = None


def request(function: FunctionType, signature: tuple[Any, ...]) -> None:
    with _lock:
        _requests[function.__module__, function.__name__, signature] = None


def start() -> None:
    """Hand over the new requests, unless the process is still busy with earlier ones."""
    global _handed_over, _process
    if len(_requests) == _handed_over or not sys.executable or not store.writable_folder():
        return
    with _lock:
        if is_busy():
            return
        wanted, _handed_over = list(_requests)[_handed_over:], len(_requests)
        with tempfile.TemporaryFile(dir=store.writable_folder()) as orders:
            pickle.dump((os.getpid(), sys.path), orders)
            pickle.dump(wanted, orders)
            orders.seek(0)
            _process = subprocess.Popen(
                [sys.executable, "-P", "-c", _SCRIPT],
                stdin=orders,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )


def is_busy() -> bool:
    return _process is not None and _process.poll() is None


def serve(parent: int) -> None:
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    for module, name, signature in pickle.load(sys.stdin.buffer):
        getattr(import_module(module), name).compile(signature)


def _end_with(parent: int) -> None:
    """For a parent that is killed, and so cannot end this process itself."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(0)


@atexit.register
def _stop() -> None:
    if _process is not None:
        _process.kill()  # does nothing in a fork, to which the process counts as ended
        _process.wait()
