"""Start the services of compose.yaml as local processes, on loopback, until Ctrl-C or SIGTERM."""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import httpx

import doaflow.flows  # noqa: F401 - turns Prefect's usage reporting off
from doaflow.storage import DoaflowError
from doaflow.storage.archive.commits import Archive
from doaflow.storage.files.locations import absolute

HOST = "127.0.0.1"
START_SECONDS = 300
STOP_SECONDS = 20
PREFECT = [sys.executable, "-m", "prefect", "--no-prompt"]
DASK = [sys.executable, "-m", "dask"]


class Stack(ExitStack):
    """Services are stopped in the reverse of the order in which they were started."""

    def __init__(self, state: Path, environment: dict[str, str]) -> None:
        super().__init__()
        self.state = state
        self.environment = environment
        self.services: dict[str, subprocess.Popen] = {}

    def start(self, name: str, *command: object, **options: Any) -> None:
        self.services[name] = self._spawn(name, command, options)

    def complete(self, name: str, *command: object, **options: Any) -> None:
        if self._spawn(name, command, options).wait():
            raise DoaflowError(f"{name} failed: see {self.state / name}.log")

    def wait_until(self, is_ready: Callable[[], bool], what: str) -> None:
        deadline = time.monotonic() + START_SECONDS
        while not is_ready():
            self.check()
            if time.monotonic() > deadline:
                raise DoaflowError(f"{what} did not start: see the logs in {self.state}")
            time.sleep(0.2)

    def check(self) -> None:
        for name, process in self.services.items():
            if process.poll() is not None:
                raise DoaflowError(f"{name} has stopped: see {self.state / name}.log")

    def _spawn(
        self, name: str, command: tuple[object, ...], options: dict[str, Any]
    ) -> subprocess.Popen:
        with (self.state / f"{name}.log").open("a") as log:
            process = subprocess.Popen(
                list(map(str, command)),
                cwd=self.state,
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                **options,
            )
        self.callback(stop, process)
        return process


def stop(process: subprocess.Popen) -> None:
    """Ask first. Then end whatever is left of its process group."""
    if process.poll() is None:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(STOP_SECONDS)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def answers(url: str) -> bool:
    try:
        return httpx.get(url, trust_env=False).is_success
    except httpx.TransportError:
        return False


def start_database(stack: Stack) -> None:
    """PostgreSQL on a socket in a private folder, so that it needs no password."""
    debian = sorted(map(str, Path("/usr/lib/postgresql").glob("*/bin")), reverse=True)
    initdb = shutil.which("initdb", path=os.pathsep.join([*debian, os.environ.get("PATH", "")]))
    if initdb is None:
        raise DoaflowError("PostgreSQL's initdb was not found: install it, or pass --sqlite")
    tools, folder = Path(initdb).parent, stack.state / "database"
    folder.mkdir(mode=0o700, exist_ok=True)
    owner = {"user": "nobody"} if os.geteuid() == 0 else {}  # it refuses to run as root
    if owner:
        shutil.chown(folder, owner["user"])
    if not (folder / "PG_VERSION").exists():
        flags = ["--username=prefect", "--auth=trust", "--encoding=UTF8", "--no-locale"]
        stack.complete("database", initdb, folder, *flags, **owner)
    stack.start("database", tools / "postgres", "-D", folder, "-k", folder, "-h", "", **owner)
    probe = [str(tools / "pg_isready"), "--quiet", f"--host={folder}", "--username=prefect"]
    stack.wait_until(lambda: subprocess.call(probe) == 0, "the database")
    stack.environment["PGHOST"] = str(folder)
    url = "postgresql+asyncpg://prefect@/postgres"
    stack.environment["PREFECT_SERVER_DATABASE_CONNECTION_URL"] = url


def start_all(stack: Stack, options: argparse.Namespace) -> None:
    environment = stack.environment
    api, scheduler = environment["PREFECT_API_URL"], environment["DOAFLOW_SCHEDULER"]
    private = ["--host", HOST, "--no-dashboard", "--dashboard-address", f"{HOST}:0"]
    Archive.open(environment["DOAFLOW_ARCHIVE"], create=True)
    if not options.sqlite:
        start_database(stack)
    port = options.prefect_port
    stack.start("prefect-server", *PREFECT, "server", "start", "--host", HOST, "--port", port)
    stack.start("dask-scheduler", *DASK, "scheduler", "--port", options.dask_port, *private)
    workers = ["--nworkers", options.workers, "--nthreads", 1]
    stack.start("dask-worker", *DASK, "worker", scheduler, *workers, *private)
    dashboard = ["dashboard", environment["DOAFLOW_ARCHIVE"], "--port", options.dashboard_port]
    stack.start("dashboard", sys.executable, "-m", "doaflow.cli.main", *dashboard)
    stack.wait_until(lambda: answers(f"{api}/health"), "the Prefect server")
    pool = ["work-pool", "create", "doaflow", "--type", "process", "--overwrite"]
    stack.complete("deploy", *PREFECT, *pool)
    deployments = Path(__file__).absolute().with_name("prefect.yaml")
    stack.complete("deploy", *PREFECT, "deploy", "--all", "--prefect-file", deployments)
    stack.start("prefect-worker", *PREFECT, "worker", "start", "--pool", "doaflow")
    stack.wait_until(lambda: answers(f"http://{HOST}:{options.dashboard_port}/"), "the dashboard")


def environment_for(options: argparse.Namespace, state: Path) -> dict[str, str]:
    address = f"http://{HOST}:{options.prefect_port}"
    leases = "prefect.server.concurrency.lease_storage.filesystem"
    return os.environ | {
        "PATH": os.pathsep.join([os.path.dirname(sys.executable), os.environ.get("PATH", "")]),
        "PREFECT_HOME": str(state / "prefect"),
        "PREFECT_API_URL": f"{address}/api",
        "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": address,
        "PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE": leases,
        "PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED": "events,flow_runs",
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(state / "pages"),
        "DOAFLOW_TRIAL": os.path.abspath(options.trial),
        "DOAFLOW_ARCHIVE": absolute(options.out),
        "DOAFLOW_SCHEDULER": f"tcp://{HOST}:{options.dask_port}",
        "DOAFLOW_CRON": options.cron,
    }


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trial", metavar="TRIAL.toml")
    parser.add_argument("--out", metavar="ARCHIVE", required=True)
    parser.add_argument("--state", default="doaflow-stack", help="folder for the database and logs")
    parser.add_argument("--cron", default="*/10 * * * *")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--sqlite", action="store_true", help="instead of PostgreSQL")
    parser.add_argument("--prefect-port", type=int, default=4200)
    parser.add_argument("--dask-port", type=int, default=8786)
    parser.add_argument("--dashboard-port", type=int, default=5006)
    return parser.parse_args()


def main() -> None:
    options = parse_arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    state = Path(options.state).absolute()
    state.mkdir(parents=True, exist_ok=True)
    try:
        with suppress(KeyboardInterrupt), Stack(state, environment_for(options, state)) as stack:
            start_all(stack, options)
            print(
                f"Ready: Prefect at http://{HOST}:{options.prefect_port}, Dask at "
                f"tcp://{HOST}:{options.dask_port}, results at http://{HOST}:{options.dashboard_port}",
                flush=True,
            )
            while True:
                stack.check()
                time.sleep(1)
    except DoaflowError as error:
        sys.exit(f"local_stack: {error}")


if __name__ == "__main__":
    main()
