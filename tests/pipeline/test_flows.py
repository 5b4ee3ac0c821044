"""The flows as Prefect and Python users meet them, on a real server and a real Dask client."""

import itertools
import os
import re
import sys
from pathlib import Path

import httpx
import pytest
from distributed import Client
from growing_trials import hiss, save, write_sound_trial
from pipeline_kit import Processes, ask, directions, free_port, wait_for

from doaflow.flows import reanalyze, run
from doaflow.storage import DoaflowError
from doaflow.tasks.stages import steps

SERVING = """
import time
from doaflow.flows.server import prefect_server

with prefect_server() as server:
    server.wait_until_ready()
    print(server.api_url, flush=True)
    time.sleep(3600)
"""
# As a notebook would, under an event loop; and as a script would, without a guard.
ONE_BAD_FILE = """
import asyncio, sys
from doaflow.flows import run
from doaflow.tasks.running import dispatch

async def cell():
    return run(*sys.argv[1:], settle=0, workers=1)

dispatch._FIRST_JOBS = 2
print("summary:", asyncio.run(cell()).headline)
"""
FAILING_ONCE = """
import sys, time
from doaflow.flows import run
from doaflow.tasks.stages import steps

def fails_once(*arguments):
    steps.estimate_reduced = real
    time.sleep(2.5)
    raise RuntimeError("a passing fault")

real, steps.estimate_reduced = steps.estimate_reduced, fails_once
print("summary:", run(*sys.argv[1:], settle=0).headline)
"""


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    processes = Processes(tmp_path_factory.mktemp("server"))
    process = processes.start("-c", SERVING, program=[sys.executable])
    yield wait_for(lambda: re.search(r"http\S+", process.output()), "the server", process)[0]
    processes.close()


def run_script(processes, api, *words, **environment):
    """Its output, and the latest run of doaflow's flow."""
    environment |= {"PREFECT_API_URL": api}
    process = processes.start(*words, program=[sys.executable], environment=environment)
    output = processes.finish(process)
    named = {"name": {"any_": ["doaflow-run"]}}
    return output, ask(api, "flow_runs/filter", flows=named, sort="START_TIME_DESC")[0]


def of_run(api, kind, flow_run):
    return ask(api, f"{kind}/filter", flow_runs={"id": {"any_": [flow_run["id"]]}})


def test_the_tasks_their_states_and_their_edges(trial, archive, processes, api):
    (trial.parent / "c.npy").write_bytes(b"rubbish")
    (script := processes.folder / "script.py").write_text(ONE_BAD_FILE)
    output, flow_run = run_script(processes, api, script, trial, archive)
    assert "summary: 2 recordings archived (6 blocks, 6 detections), 1 failed" in output
    assert (flow_run["state_type"], len(directions(archive))) == ("FAILED", 2)
    tasks = {each["id"]: each for each in of_run(api, "task_runs", flow_run)}
    graph = {
        each["name"]: sorted(
            tasks[up["id"]]["name"] for ups in each["task_inputs"].values() for up in ups
        )
        for each in tasks.values()
    }
    expected = {"plan": [], "summarise": ["archive 1 to 2", "archive 3", "plan"]}
    for batch in ("1 to 2", "3"):
        chain = ["plan", *(f"{s} {batch}" for s in ("ingest and reduce", "estimate", "archive"))]
        expected |= {later: [earlier] for earlier, later in itertools.pairwise(chain)}
    assert graph == expected
    (failed,) = (each for each in tasks.values() if each["state_type"] != "COMPLETED")
    assert (failed["name"], failed["state_type"]) == ("ingest and reduce 3", "FAILED")
    (cause,) = re.findall(r"failed: (c\.npy: .*)", output)[:1]
    assert cause in failed["state"]["message"]
    (page,) = (a["data"] for a in of_run(api, "artifacts", flow_run) if a["type"] == "markdown")
    assert "| ` a.npy ` | archived | auto | 3 | 3 |" in page


def test_a_retried_task_does_its_work_and_a_slow_run_shows_progress(trial, archive, processes, api):
    retry = {"PREFECT_TASKS_DEFAULT_RETRIES": "1"}
    output, flow_run = run_script(processes, api, "-c", FAILING_ONCE, trial, archive, **retry)
    assert "summary: 2 recordings archived (6 blocks, 6 detections)\n" in output
    tries = {each["name"]: each["run_count"] for each in of_run(api, "task_runs", flow_run)}
    assert (tries.pop("estimate 1 to 2"), set(tries.values())) == (2, {1})
    assert [a["data"] for a in of_run(api, "artifacts", flow_run) if a["type"] == "progress"] == [
        100
    ]


def test_the_example_of_a_flow_that_acts_on_tracks(tmp_path, archive, processes, api):
    os.utime(save(tmp_path / "trial/a.wav", hiss(20, 5)), (0, 0))
    trial = write_sound_trial(tmp_path / "trial", "start_time = 2024-06-01T12:00:00")
    example = Path(__file__).parents[2] / "examples/flow_with_tracks.py"
    output, flow_run = run_script(processes, api, example, trial, archive)
    assert re.search(r"^track \S+ reached the gate at 12:00:00$", output, re.MULTILINE)
    assert flow_run["parent_task_run_id"]


def test_the_callers_dask_client_does_the_work_and_stays_open(trial, archive):
    private = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=1, **private) as client:

        def n_tasks():
            return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

        assert run(trial, archive, settle=0, no_prefect=True).n_archived == 2
        after_run = n_tasks()
        keys = {"settings": {"n_sources": 1}, "recording": "a*", "no_prefect": True}
        assert reanalyze(archive, "music", client=client, **keys).n_blocks == 3
        assert 0 < after_run < n_tasks()


def test_dasks_dashboard_is_served_when_it_is_asked_for(trial, archive, monkeypatch):
    port, pages, real = free_port(), [], steps.estimate_reduced

    def looking(*arguments):
        pages.append(httpx.get(f"http://127.0.0.1:{port}/status", trust_env=False, timeout=60).text)
        return real(*arguments)

    monkeypatch.setattr(steps, "estimate_reduced", looking)
    run(trial, archive, settle=0, no_prefect=True, dask_dashboard=port)
    assert "Dask Diagnostic UI" in pages[0]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [({"settle": -1}, "settle is -1"), ({"workers": 1, "scheduler": "x"}, "only one of")],
)
def test_unusable_arguments(trial, archive, keys, cause):
    with pytest.raises(DoaflowError, match=cause):
        run(trial, archive, **keys)
