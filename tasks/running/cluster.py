"""The Dask cluster that the stages run on: the user's, or a local one for the length of a run."""

import importlib.metadata
import logging
import socket
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError
from distributed.versions import VersionMismatchWarning
from threadpoolctl import threadpool_limits

from doaflow.storage.files.errors import RequestError
from doaflow.tasks.request import Cluster
from doaflow.tasks.running import forkserver
from doaflow.tasks.running.dask_errors import dask_errors

_HOST = "127.0.0.1"
_LOST = (CancelledError, ClosedClientError, CommClosedError)
_NOISY = ("distributed", "distributed.client")
_ORIGINS = "distributed.scheduler.dashboard.bokeh-application.allow_websocket_origin"
_LOCAL_CONFIG = {
    "distributed.scheduler.work-stealing-interval": "100ms",
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",  # the monitors take processor time from the workers
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.limit": "1h",  # a compiling worker is slow to answer, not broken
    "distributed.scheduler.worker-ttl": None,
    "distributed.worker.multiprocessing-method": "forkserver",
}


@contextmanager
def dask_client(cluster: Cluster, *, in_process: bool) -> Iterator[Client]:
    """That of `cluster`, or else the caller's current one, or else one with local workers.

    Those are processes, or threads of this one if `in_process`.
    """
    own = None if cluster.scheduler or cluster.workers else _current_client()
    if cluster.dask_dashboard is not None and (cluster.scheduler or own):
        raise RequestError("an existing Dask cluster has its own dashboard; do not ask for one")
    with ExitStack() as stack:
        stack.enter_context(_leaving_no_trace())
        if cluster.scheduler:
            client = stack.enter_context(_connect(cluster.scheduler))
        elif own:
            client = own
        else:
            yield stack.enter_context(_local_client(cluster, in_process))
            return
        address = cluster.scheduler or client.scheduler.address
        try:
            _check_installations(client, address)
            yield client
        except _LOST as error:
            raise RequestError(
                f"lost the Dask cluster at {address}; run again to carry on"
            ) from error


def _current_client() -> Client | None:
    try:
        client = Client.current()
    except ValueError:
        return None
    if client.asynchronous or client.status != "running":
        raise RequestError("the current Dask client is closed or asynchronous")
    return client


@contextmanager
def _leaving_no_trace() -> Iterator[None]:
    """In the caller's process, which may be a notebook's, and where workers may be threads."""
    # A stage's error is reported once, with its recording's name; Dask would log it as well.
    loggers = {each: each.level for each in map(logging.getLogger, _NOISY)}
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        with threadpool_limits(1), warnings.catch_warnings():
            yield
    finally:
        for logger, level in loggers.items():
            logger.setLevel(level)


@contextmanager
def _local_client(cluster: Cluster, in_process: bool) -> Iterator[Client]:
    count = cluster.workers or CPU_COUNT
    port = None if cluster.dask_dashboard is None else _free_port(cluster.dask_dashboard)
    # Dask would let a page from any site connect to its dashboard.
    origins = {_ORIGINS: [f"{host}:{port}" for host in (_HOST, "localhost")]} if port else {}
    with ExitStack() as stack:
        if not in_process:
            stack.enter_context(forkserver.running())
        with dask_errors("cannot start local Dask workers; check Dask's configuration"):
            stack.enter_context(dask.config.set(_LOCAL_CONFIG | origins))
            local = stack.enter_context(_local_cluster(count, in_process, port))
            client = stack.enter_context(Client(local, set_as_default=False))
        if port:
            print(
                f"Dask's dashboard is at http://{_HOST}:{port}/status", file=sys.stderr, flush=True
            )
        yield client


def _free_port(port: int) -> int:
    """Dask would take another without a word."""
    try:
        with socket.create_server((_HOST, port)) as listener:
            return listener.getsockname()[1]
    except OSError as error:
        raise RequestError(f"Dask's dashboard cannot have port {port}: {error.strerror}") from error


def _local_cluster(count: int, in_process: bool, dashboard_port: int | None) -> LocalCluster:
    return LocalCluster(
        n_workers=1 if in_process else count,
        threads_per_worker=count if in_process else 1,
        processes=not in_process,
        memory_limit=None,
        # Left to itself Dask listens on every interface, and probes a public address.
        host=_HOST,
        protocol="tcp",
        dashboard_address=f"{_HOST}:{dashboard_port or 0}",
        scheduler_kwargs={"dashboard": bool(dashboard_port)},
        worker_dashboard_address=None,
        silence_logs=logging.CRITICAL,
    )


def _connect(address: str) -> Client:
    what = f"cannot reach a Dask scheduler at {address}"
    if address.startswith("tls://"):
        what += " (for TLS, check the DASK_DISTRIBUTED__COMM__TLS__* settings)"
    with dask_errors(what), warnings.catch_warnings():
        warnings.simplefilter("ignore", VersionMismatchWarning)  # a table of many lines
        return Client(address, set_as_default=False, timeout=10)


def _check_installations(client: Client, address: str) -> None:
    """The scheduler unpickles the tasks that it hands out, so it needs doaflow too."""
    ours = importlib.metadata.version("doaflow")
    with dask_errors(f"{address}: the scheduler cannot load doaflow; install {ours} there"):
        found = {"the scheduler": client.run_on_scheduler(_version_there())}
    if not _workers(client):
        print(f"doaflow: waiting for workers to join {address}", file=sys.stderr, flush=True)
    while not _workers(client):
        time.sleep(0.2)
    for worker, theirs in client.run(_version_there(), on_error="return").items():
        found[f"the worker {worker}"] = theirs
    for member, theirs in found.items():
        if theirs != ours:
            has = (
                f"has doaflow {theirs}"
                if isinstance(theirs, str)
                else f"cannot load doaflow ({theirs})"
            )
            raise RequestError(f"{address}: {member} {has}; install {ours} there")


def _version_there() -> Callable[[], str]:
    def version() -> str:
        """Being local, it is sent whole, and can be run where doaflow is missing."""
        from importlib import import_module, metadata

        import_module("doaflow.tasks.stages.graph")
        return metadata.version("doaflow")

    return version


def _workers(client: Client) -> dict[str, int]:
    if client.status != "running":
        raise ClosedClientError
    try:
        return client.nthreads()
    except (OSError, AttributeError) as error:  # the client drops its scheduler as it closes
        raise ClosedClientError from error
