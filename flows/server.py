"""The Prefect server that a flow reports to: the user's own, or one started for the occasion."""

import fcntl
import itertools
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO
from urllib.parse import urlsplit

import httpx
from prefect.settings import (
    PREFECT_API_REQUEST_TIMEOUT,
    PREFECT_API_URL,
    PREFECT_CLIENT_MAX_RETRIES,
    get_current_settings,
    temporary_settings,
)

from doaflow.storage.files.errors import RequestError

_HOST = "127.0.0.1"
_START_SECONDS = 300  # a first start without compiled bytecode, on a busy machine
_ANSWER_SECONDS = 30
_LOCK_SECONDS = 5
_SETTINGS = {
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    # A schedule would otherwise fill the disk with the history of its runs.
    "PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED": "events,flow_runs",
}


@dataclass(frozen=True)
class Server:
    """`process` is None for the user's own server."""

    api_url: str
    process: subprocess.Popen | None = None
    folder: Path | None = None

    @property
    def address(self) -> str:
        """Where its pages are, without any password that the URL holds."""
        parts = urlsplit(self.api_url)
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"

    def wait_until_ready(self) -> None:
        if self.process is None or self.folder is None:
            if problem := self.problem():
                raise RequestError(
                    f"the Prefect server at {self.address} {problem}: mend that, or unset "
                    "PREFECT_API_URL to use an embedded one"
                )
            return
        try:
            # The socket already listens, so this waits in its queue until it is served or reset.
            httpx.get(f"{self.api_url}/health", timeout=_START_SECONDS, trust_env=False)
        except httpx.TransportError:
            raise RequestError(
                f"the embedded Prefect server did not start: see {self.folder / 'server.log'}, "
                "or pass --no-prefect"
            ) from None
        (self.folder / "migrated").touch()

    def problem(self) -> str | None:
        """Why it cannot be used just now, to follow "the server"."""
        from prefect.client.orchestration import get_client

        if self.process:
            return None if self.process.poll() is None else f"has stopped (see {self.folder})"
        once = {PREFECT_CLIENT_MAX_RETRIES: 0, PREFECT_API_REQUEST_TIMEOUT: _ANSWER_SECONDS}
        try:
            with temporary_settings(once), get_client(sync_client=True) as client:
                client.read_flows(limit=1)  # unlike its health, these need the login
        except httpx.HTTPStatusError as error:
            if (status := error.response.status_code) in (401, 403):
                return "refuses the login (set PREFECT_API_AUTH_STRING or PREFECT_API_KEY)"
            hint = " (its URL should end in /api)" if status in (404, 405) else ""
            return None if status == 429 else f"answers with the error {status}{hint}"
        except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError) as error:
            return f"does not answer ({type(error).__name__})"
        return None


@contextmanager
def prefect_server(name: str | None = None, port: int = 0) -> Iterator[Server]:
    """Point Prefect at a server, which may still be starting.

    An embedded server with a `name` keeps its own history and shows Prefect's pages; only one of
    that name runs at a time.
    """
    if configured := get_current_settings().api.url:
        yield Server(configured)
        return
    bypassed = os.environ.get("no_proxy", os.environ.get("NO_PROXY", ""))
    os.environ["no_proxy"] = ",".join(filter(None, dict.fromkeys([*bypassed.split(","), _HOST])))
    with ExitStack() as stack:
        folder, lock = _claim_folder(name)
        stack.enter_context(lock)
        server = _start(folder, lock, port, with_pages=name is not None)
        stack.callback(_stop, server)
        stack.enter_context(temporary_settings({PREFECT_API_URL: server.api_url}))
        yield server


def _state_folder() -> Path:
    if chosen := os.environ.get("DOAFLOW_HOME"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "doaflow")


def _claim_folder(name: str | None) -> tuple[Path, IO[str]]:
    """A database that no other server is using: two on one SQLite file race in its migrations."""
    deadline = time.monotonic() + _LOCK_SECONDS
    for attempt in itertools.count():
        folder = _state_folder() / "prefect" / (name or f"runs-{attempt}")
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = (folder / "lock").open("w")
        except OSError as error:
            raise RequestError(
                f"{folder}: cannot keep Prefect's database here ({error.strerror}); "
                "set DOAFLOW_HOME to a writable folder"
            ) from error
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.close()
        else:
            return folder, lock
        if name and time.monotonic() > deadline:
            break
        time.sleep(0.1 if name else 0)
    raise RequestError("this trial is already scheduled into this archive by another process")


def _start(folder: Path, lock: IO[str], port: int, with_pages: bool) -> Server:
    if not (folder / "migrated").exists():  # a first start that was killed leaves half a schema
        for leftover in folder.glob("prefect.db*"):
            leftover.unlink()
    try:
        listener = socket.create_server((_HOST, port))
    except OSError as error:
        raise RequestError(f"cannot listen on port {port}: {error.strerror}; try --port") from error
    address = f"http://{_HOST}:{listener.getsockname()[1]}"
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("PREFECT_")}
    own = {
        "PREFECT_HOME": str(folder),
        "PREFECT_API_URL": f"{address}/api",
        "PREFECT_SERVER_UI_ENABLED": str(with_pages),
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(folder / "pages"),
        "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": address,
    }
    with listener, (folder / "server.log").open("w") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", "doaflow.flows.server_process", str(listener.fileno())],
            cwd=folder,
            env=inherited | _SETTINGS | own,
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            pass_fds=(listener.fileno(), lock.fileno()),
            # Out of Ctrl-C's reach: it must outlive the flow to record how the flow ended.
            start_new_session=True,
        )
    return Server(f"{address}/api", process, folder)


def _stop(server: Server) -> None:
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    assert server.process
    try:
        # In a thread, since under a notebook's event loop these would only return awaitables.
        with ThreadPoolExecutor(1) as pool:
            for worker in (APILogWorker, EventsWorker):
                pool.submit(worker.drain_all, timeout=10).result()
    finally:
        server.process.communicate()
