"""The process that local workers are forked from, so that the libraries are imported only once."""

import multiprocessing.forkserver
import multiprocessing.resource_tracker
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

_MODULES = ["doaflow.tasks.running.preload"]
_ENVIRONMENT = {
    # Otherwise glibc hands every freed array back to the kernel, to be faulted in again.
    "MALLOC_TRIM_THRESHOLD_": str(2**28),
    "MALLOC_MMAP_MAX_": "0",
    "PYTHONSAFEPATH": "1",  # a script in the working folder must not be taken for a library
}
_started: list[psutil.Process] = []


@contextmanager
def running() -> Iterator[None]:
    """Its imports go on in the background. It is ended on the way out, ready or not."""
    try:
        _start()
        with _without_main_script():
            yield
    finally:
        stop()


@contextmanager
def _without_main_script() -> Iterator[None]:
    """Each worker would run the caller's script again, which need not expect that."""
    main = vars(sys.modules["__main__"])
    hidden: dict[str, object] = {
        name: main[name] for name in ("__file__", "__spec__") if name in main
    }
    main |= dict.fromkeys(hidden)
    try:
        yield
    finally:
        main |= hidden


def stop() -> None:
    while _started:
        server = _started.pop()
        server.kill()
        # Not reaped here: multiprocessing does that, and so learns that it must start another.
        while server.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.001)


def _start() -> None:
    added = {name: value for name, value in _ENVIRONMENT.items() if name not in os.environ}
    multiprocessing.set_forkserver_preload(_MODULES)
    multiprocessing.resource_tracker.ensure_running()
    before = psutil.Process().children()
    # Workers inherit the mask. Ctrl-C is for the command, which then stops them in order.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    os.environ.update(added)
    try:
        multiprocessing.forkserver.ensure_running()
        _started.extend(child for child in psutil.Process().children() if child not in before)
    finally:
        for name in added:
            del os.environ[name]
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
