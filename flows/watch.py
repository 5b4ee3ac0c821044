"""End a process whose run has hung, or whose Prefect server has gone.

Neither can be unwound: the first is stuck in some call, and Prefect's client would try to report
the second for minutes. An archive is safe from a process that ends at any moment.
"""

import contextvars
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn
from uuid import UUID

import psutil
from prefect.client.orchestration import get_client
from prefect.states import Failed

from doaflow.flows.server import Server
from doaflow.storage.files.errors import DoaflowError
from doaflow.tasks.pulse import beat, seconds_since_beat

_POLL_SECONDS = 2.0
_OUTAGE_SECONDS = 15.0  # long enough for a server to be restarted
_UNUSABLE = 2


@contextmanager
def watching_server(server: Server) -> Iterator[None]:
    last_answer = time.monotonic()

    def check() -> None:
        nonlocal last_answer
        if not (problem := server.problem()):
            last_answer = time.monotonic()
        elif time.monotonic() - last_answer > _OUTAGE_SECONDS:
            _abandon_server(server, problem)

    try:
        with repeating(check):
            yield
    except Exception as error:
        if not isinstance(error, DoaflowError) and (problem := server.problem()):
            _abandon_server(server, problem)
        raise
    # Otherwise Prefect would spend minutes at exit on the records that it has yet to send.
    if problem := server.problem():
        _abandon_server(server, problem)


def _abandon_server(server: Server, problem: str) -> NoReturn:
    _abandon(
        f"lost the Prefect server at {server.address}, which {problem}. What was archived is "
        "safe: run again to carry on"
    )


@contextmanager
def watching_progress(flow_run_id: UUID, hang_seconds: float | None) -> Iterator[None]:
    """A hung run would keep its schedule's only slot, and every later run would be cancelled."""

    def check() -> None:
        if hang_seconds and seconds_since_beat() > hang_seconds:
            message = (
                f"the run has hung: it got nowhere for {hang_seconds:g} s. If one segment can take "
                "that long, raise --hang-after"
            )
            try:
                with get_client(sync_client=True) as client:
                    client.set_flow_run_state(flow_run_id, Failed(message=message))
            finally:
                _abandon(message)

    beat()
    with repeating(check):
        yield


@contextmanager
def repeating(check: Callable[[], None]) -> Iterator[None]:
    is_over = threading.Event()

    def repeat() -> None:
        while not is_over.wait(_POLL_SECONDS):
            check()

    # Prefect keeps its settings in the context.
    threading.Thread(target=contextvars.copy_context().run, args=[repeat], daemon=True).start()
    try:
        yield
    finally:
        is_over.set()


def _abandon(message: str) -> NoReturn:
    print(f"doaflow: {message}", file=sys.stderr, flush=True)
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            child.kill()
    os._exit(_UNUSABLE)
