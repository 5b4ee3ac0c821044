"""The Dask cluster that the stages run on: the user's, or a local one for the length of a run."""

import importlib.metadata
import logging
import sys
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError

from doaflow.storage.errors import RequestError
from doaflow.tasks import forkserver
from doaflow.tasks.request import Cluster

_HOST = "127.0.0.1"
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
    """Local workers are processes, or threads of this one if `in_process`."""
    # A stage's error is reported once, with its recording's name; Dask would log it as well.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    if cluster.scheduler:
        with _connect(cluster.scheduler) as client:
            try:
                _check_workers(client, cluster.scheduler)
                yield client
            except (CancelledError, ClosedClientError, CommClosedError) as error:
                raise RequestError(
                    f"lost the Dask cluster at {cluster.scheduler}; run again to carry on"
                ) from error
        return
    count = cluster.workers or CPU_COUNT
    with (
        nullcontext() if in_process else forkserver.running(),
        dask.config.set(_LOCAL_CONFIG),
        LocalCluster(
            n_workers=1 if in_process else count,
            threads_per_worker=count if in_process else 1,
            processes=not in_process,
            memory_limit=None,
            # Left to itself Dask listens on every interface, and probes a public address.
            host=_HOST,
            protocol="tcp",
            dashboard_address=f"{_HOST}:0",
            scheduler_kwargs={"dashboard": False},
            worker_dashboard_address=None,
            silence_logs=logging.CRITICAL,
        ) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


def _connect(address: str) -> Client:
    try:
        return Client(address, set_as_default=False, timeout=10)
    except (OSError, ValueError) as error:
        raise RequestError(f"cannot reach a Dask scheduler at {address}: {error}") from error


def _check_workers(client: Client, address: str) -> None:
    ours = importlib.metadata.version("doaflow")
    versions = client.run(importlib.metadata.version, "doaflow", on_error="return")
    if not versions:
        print(f"doaflow: waiting for workers to join {address}", file=sys.stderr, flush=True)
    for worker, theirs in versions.items():
        if theirs != ours:
            found = f"doaflow {theirs}" if isinstance(theirs, str) else "no doaflow"
            raise RequestError(f"{address}: the worker {worker} has {found}; install {ours} there")
