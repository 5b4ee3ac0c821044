"""The Dask cluster that the stages run on: the user's, or a local one for the length of a run."""

import importlib.metadata
import logging
import signal
from collections.abc import Iterator
from contextlib import contextmanager

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from doaflow.storage.errors import RequestError
from doaflow.tasks.request import Cluster

_HOST = "127.0.0.1"
_LOCAL_CONFIG = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.limit": "1h",  # a compiling worker is slow to answer, not broken
    "distributed.scheduler.worker-ttl": None,
    # Dask's own value hands every freed array back to the kernel, to be faulted in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}


@contextmanager
def dask_client(cluster: Cluster, *, is_small_job: bool) -> Iterator[Client]:
    """Local workers are processes, unless there is too little work to pay for starting them."""
    # A stage's error is reported once, with its recording's name; Dask would log it as well.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    if cluster.scheduler:
        with _connect(cluster.scheduler) as client:
            _check_workers(client, cluster.scheduler)
            yield client
        return
    in_process = is_small_job and cluster.workers is None
    count = cluster.workers or CPU_COUNT
    with (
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
            preload=[] if in_process else [__name__],
        ) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


def dask_setup(worker: object) -> None:
    """Dask calls this in each local worker. Ctrl-C is for the client, which then stops them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _connect(address: str) -> Client:
    try:
        return Client(address, set_as_default=False, timeout=10)
    except (OSError, ValueError) as error:
        raise RequestError(f"cannot reach a Dask scheduler at {address}: {error}") from error


def _check_workers(client: Client, address: str) -> None:
    ours = importlib.metadata.version("doaflow")
    for worker, theirs in client.run(
        importlib.metadata.version, "doaflow", on_error="return"
    ).items():
        if theirs != ours:
            found = f"doaflow {theirs}" if isinstance(theirs, str) else "no doaflow"
            raise RequestError(f"{address}: the worker {worker} has {found}; install {ours} there")
