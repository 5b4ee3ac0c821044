"""Dask and Prefect when they are set up wrongly, or fail."""

import os
import re
import signal
import socket
import sys
from datetime import UTC, datetime

import pytest
from pipeline_kit import ask, directions, free_port, is_listening, run, wait_for, write_recording

pytestmark = pytest.mark.slow
QUICK = ["--no-prefect", "--settle", 0]
PRIVATE = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
ABSENT_CERTIFICATES = {
    f"DASK_DISTRIBUTED__COMM__TLS__{name}": "absent.pem" for name in ("CA_FILE", "CLIENT__CERT")
}
KILLS_WORKERS = """
import multiprocessing, os, sys

def hook(event, arguments):
    if event == "open" and str(arguments[0]).endswith("a.npy") and multiprocessing.parent_process():
        os.kill(os.getpid(), 9)

sys.addaudithook(hook)
"""


def at_startup(folder, code):
    (folder / "sitecustomize.py").write_text(code)
    return {"PYTHONPATH": str(folder)}


@pytest.mark.parametrize("count", [1, 20], ids=["alone", "in a batch"])
def test_a_recording_that_kills_workers_fails_alone(trial, archive, processes, tmp_path, count):
    others = {write_recording(trial.parent / f"c{n}.npy", 30 + n).name for n in range(count)}
    environment = at_startup(tmp_path, KILLS_WORKERS)
    environment["DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES"] = "0"
    words = ["run", trial, "--out", archive, "--workers", 1, *QUICK]
    said = processes.finish(processes.start(*words, environment=environment), expect=1)
    assert re.findall(r"failed: (\S+): every worker", said) == ["a.npy"]
    assert set(directions(archive)) == {"b.npy", *others}


def test_a_scheduler_without_doaflow(trial, archive, processes, tmp_path):
    port, hidden = free_port(), at_startup(tmp_path, "import sys; sys.modules['doaflow'] = None")
    program = [sys.executable, "-m", "dask", "scheduler"]
    scheduler = processes.start("--port", port, *PRIVATE, program=program, environment=hidden)
    wait_for(lambda: is_listening(port), "the scheduler", scheduler)
    (line,) = run(trial, archive, "--scheduler", f"127.0.0.1:{port}", expect=2).err.splitlines()
    assert "the scheduler cannot load doaflow" in line


@pytest.mark.parametrize(
    ("scheme", "settings", "cause"),
    [
        ("tls", {}, "TLS"),
        ("tls", ABSENT_CERTIFICATES, "No such file"),
        (None, {"DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True"}, "encryption"),
        (None, {"DASK_CONFIG": "dask.yaml"}, "dask.yaml"),
    ],
)
def test_unusable_dask_settings_are_one_line(trial, archive, processes, scheme, settings, cause):
    (processes.folder / "dask.yaml").write_text("distributed: [unclosed")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = ["--scheduler", f"{scheme}://127.0.0.1:{listener.getsockname()[1]}"]
        words = ["run", trial, "--out", archive, *QUICK, *(address if scheme else ["--workers", 1])]
        said = processes.finish(processes.start(*words, environment=settings), expect=2)
    (line,) = said.splitlines()
    assert cause in line


def test_a_schedule_on_a_server_that_refuses_hangs_and_goes(trial, archive, processes):
    """One server for all three, since it is slow to start."""
    port, dask_port = free_port(), free_port()
    program = [sys.executable, "-m", "prefect", "--no-prompt", "server", "start", "--no-ui"]
    own = {
        "PREFECT_SERVER_API_AUTH_STRING": "me:dummy",
        "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    }
    server = processes.start(
        "--host", "127.0.0.1", "--port", port, program=program, environment=own
    )
    # With no workers, a run on this cluster never gets anywhere.
    dask = [sys.executable, "-m", "dask", "scheduler"]
    processes.start("--port", dask_port, *PRIVATE, program=dask)
    wait_for(lambda: is_listening(port) and is_listening(dask_port), "the servers", server)
    login = {"PREFECT_API_URL": f"http://127.0.0.1:{port}/api"}
    words = ["schedule", trial, "--out", archive, "--every", 86400, "--settle", 0]
    words += ["--hang-after", 5, "--scheduler", f"127.0.0.1:{dask_port}"]
    (line,) = processes.finish(processes.start(*words, environment=login), 2).splitlines()
    assert "refuses the login" in line

    api = f"http://me:dummy@127.0.0.1:{port}/api"
    schedule = processes.start(*words, environment=login | {"PREFECT_API_AUTH_STRING": "me:dummy"})
    failed = {"state": {"type": {"any_": ["FAILED"]}}}
    (hung,) = wait_for(lambda: ask(api, "flow_runs/filter", flow_runs=failed), "a run", schedule)
    assert "the run has hung" in hung["state"]["message"]
    (deployment,) = ask(api, "deployments/filter")
    assert deployment["global_concurrency_limit"]["active_slots"] == 0
    anchor = datetime.fromisoformat(deployment["schedules"][0]["schedule"]["anchor_date"])
    assert anchor == datetime(2024, 1, 1, tzinfo=UTC)

    os.killpg(server.pid, signal.SIGKILL)
    assert "lost the Prefect server" in processes.finish(schedule, 2).splitlines()[-1]
