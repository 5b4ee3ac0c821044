"""The deployment files, and the stack of local processes that stands in for containers."""

import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path

import psutil
import pytest
import yaml
from pipeline_kit import ask, directions, free_port, wait_for, write_recording

from doaflow.cli.main import build_parser

INFRA = Path(__file__).parents[2] / "infra"


def test_compose_publishes_on_loopback_and_holds_no_secret():
    services = yaml.safe_load((INFRA / "compose.yaml").read_text())["services"]
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert len(ports) == 3
    assert all(port.startswith("127.0.0.1:") for port in ports)
    for service in services.values():
        for name, value in service["environment"].items():
            if any(word in name for word in ("PASSWORD", "SECRET", "TOKEN", "KEY")):
                assert value is None or value.startswith("${POSTGRES_PASSWORD:?")
    dashboard = build_parser().parse_args(services["dashboard"]["command"][1:])
    assert (dashboard.host, dashboard.allow_host) == ("0.0.0.0", ["localhost"])
    vacuumed = services["prefect-server"]["environment"][
        "PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED"
    ]
    assert "flow_runs" in vacuumed


@pytest.fixture
def state():
    """Not under tmp_path, which PostgreSQL's unprivileged user could not enter."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        yield Path(folder)


def test_the_local_stack_runs_deployments(state, trial, archive, processes):
    has_postgres = shutil.which("initdb") or any(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    ports = {f"--{name}-port": free_port() for name in ("prefect", "dask", "dashboard")}
    stack = processes.start(
        *(trial, "--out", archive, "--state", state, "--workers", 1, "--cron", "0 0 1 1 *"),
        *(word for pair in ports.items() for word in pair),
        *([] if has_postgres else ["--sqlite"]),
        program=[sys.executable, INFRA / "local_stack.py"],
        environment={"PREFECT_WORKER_QUERY_SECONDS": "1"},
    )
    wait_for(lambda: "Ready" in stack.output(), "the stack", stack)
    api = f"http://127.0.0.1:{ports['--prefect-port']}/api"
    (deployment,) = ask(api, "deployments/filter")
    assert deployment["schedules"][0]["schedule"]["cron"] == "0 0 1 1 *"
    assert deployment["global_concurrency_limit"]["limit"] == 1
    assert deployment["parameters"]["cluster"]["scheduler"].endswith(f":{ports['--dask-port']}")
    os.utime(trial.parent / "a.npy", (0, 1e9))
    os.utime(trial.parent / "b.npy", (0, 1e9))
    ask(api, f"deployments/{deployment['id']}/create_flow_run")
    summaries = {"key": {"any_": ["doaflow-summary"]}}
    wait_for(lambda: ask(api, "artifacts/filter", artifacts=summaries), "the summary", stack)
    assert directions(archive) == {"a.npy": [60] * 3, "b.npy": [110] * 3}
    assert (state / "database/PG_VERSION").exists() == bool(has_postgres)
    services = psutil.Process(stack.pid).children(recursive=True)
    listening = {c.laddr.ip for each in services for c in sockets_of(each) if c.status == "LISTEN"}
    assert listening == {"127.0.0.1"}

    # To `doaflow schedule`, this is the user's own server and cluster.
    write_recording(trial.parent / "c.npy", 30)
    cluster = ["--scheduler", f"tcp://127.0.0.1:{ports['--dask-port']}"]
    words = ["schedule", trial, "--out", archive, "--every", 2, "--settle", 0, *cluster]
    schedule = processes.start(*words, environment={"PREFECT_API_URL": api})
    wait_for(lambda: "c.npy" in directions(archive), "a scheduled run", schedule)
    assert len(ask(api, "deployments/filter")) == 2
    assert not (processes.folder / "state").exists()
    os.killpg(schedule.pid, signal.SIGINT)
    schedule.wait()

    stack.terminate()
    processes.finish(stack)
    wait_for(lambda: not processes.alive(), "its processes to end")
    assert not psutil.wait_procs(services, timeout=60)[1]


def sockets_of(process):
    try:
        return process.net_connections("inet")
    except psutil.NoSuchProcess:
        return []
