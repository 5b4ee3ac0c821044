"""The flows on real Prefect servers, checked through the servers' own REST interface."""

import itertools
import os
import signal
import sqlite3
import sys
from contextlib import closing

import httpx
from markdown_it import MarkdownIt
from pipeline_kit import (
    ask,
    directions,
    free_port,
    wait_for,
    write_recording,
    write_trial,
)

from doaflow.flows.artifact import summary_markdown
from doaflow.tasks.summary import Outcome, Summary


def test_a_run_is_recorded_by_the_embedded_server(trial, archive, processes):
    (trial.parent / "[red]bad.npy").write_bytes(b"rubbish")
    folder = processes.folder / "state/prefect/runs-0"
    folder.mkdir(parents=True)
    (folder / "prefect.db").write_bytes(b"what a killed first start left")
    output = processes.finish(processes.start("run", trial, "--out", archive), expect=1)
    failure, summary = output.splitlines()
    assert failure.startswith("failed: [red]bad.npy: ")
    assert summary == f"{archive}: 2 recordings archived (6 blocks, 6 detections), 1 failed"
    assert directions(archive) == {"a.npy": [60] * 3, "b.npy": [110] * 3}
    assert not processes.alive()
    with closing(sqlite3.connect(folder / "prefect.db")) as database:
        assert database.execute("select state_type from flow_run").fetchall() == [("FAILED",)]
        tasks = dict(database.execute("select name, state_type from task_run"))
        ((artifact,),) = database.execute("select data from artifact where type = 'markdown'")
    assert tasks.pop("ingest and reduce 1 to 3") == "FAILED"
    names = ["plan", "estimate 1 to 3", "archive 1 to 3", "summarise"]
    assert tasks == dict.fromkeys(names, "COMPLETED")
    assert "failed: [red]bad.npy" in artifact


def test_a_configured_server_that_is_down_is_an_error(trial, archive, processes):
    address = f"127.0.0.1:{free_port()}"
    environment = {"PREFECT_API_URL": f"http://me:secret@{address}/api"}
    process = processes.start("run", trial, "--out", archive, environment=environment)
    output = processes.finish(process, expect=2)
    assert f"http://{address} does not answer" in output
    assert "secret" not in output


def test_a_schedule_picks_up_new_files_and_never_overlaps_itself(tmp_path, archive, processes):
    trial, port = write_trial(tmp_path / "trial"), free_port()
    api = f"http://127.0.0.1:{port}/api"
    words = ["schedule", trial, "--out", archive, "--every", 1, "--settle", 0, "--port", port]
    process = processes.start(*words)
    wait_for(lambda: "Serving" in process.output(), "the schedule", process)

    with httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as browser:
        assert "<html" in browser.get("/", follow_redirects=True).text
        assert browser.get("/api/admin/settings").json()["server"]["analytics_enabled"] is False

    def summaries():
        return [artifact["description"] for artifact in ask(api, "artifacts/filter")]

    wait_for(lambda: "0 recordings archived" in summaries(), "a run of nothing", process)
    write_recording(tmp_path / "arriving.npy", 60).rename(trial.parent / "a.npy")
    done = "1 recording archived (3 blocks, 3 detections)"
    wait_for(lambda: done in summaries(), "the new file", process)
    assert directions(archive) == {"a.npy": [60] * 3}

    def ended_runs():
        runs = ask(api, "flow_runs/filter", flow_runs={"state": {"type": {"any_": ["COMPLETED"]}}})
        return len(runs) >= 2 and sorted((run["start_time"], run["end_time"]) for run in runs)

    periods = wait_for(ended_runs, "two completed runs", process)
    assert all(end <= start for (_, end), (start, _) in itertools.pairwise(periods))
    cancelled = {"state": {"type": {"any_": ["CANCELLED"]}}}
    wait_for(lambda: ask(api, "flow_runs/count", flow_runs=cancelled), "a dropped run", process)

    # Killed outright while a run holds the only slot, it must still run when it is started again.
    running = {"state": {"type": {"any_": ["PENDING", "RUNNING"]}}}
    wait_for(lambda: ask(api, "flow_runs/count", flow_runs=running), "a run under way", process)
    processes.close()
    write_recording(trial.parent / "b.npy", 110)
    process = processes.start(*words)
    wait_for(lambda: "b.npy" in directions(archive), "a run after the restart", process)
    os.kill(process.pid, signal.SIGTERM)
    assert "Traceback" not in processes.finish(process)
    wait_for(lambda: not processes.alive(), "its processes to end")


def test_unusable_schedules(trial, archive, processes):
    process = processes.start("schedule", trial, "--out", archive, "--cron", "every day")
    (line,) = processes.finish(process, expect=2).splitlines()
    assert "unusable schedule" in line
    assert not archive.exists()


def test_file_names_stay_text_in_the_artifact():
    names = ["```\n# heading", "![](http://127.0.0.1/x.png)", "<script>"]
    tokens = MarkdownIt().parse(summary_markdown(Summary("archive", waiting=names)))
    assert [token.type for token in tokens] == ["heading_open", "inline", "heading_close", "fence"]
    assert all(name in tokens[-1].content for name in names)
    rows = tuple(Outcome(name) for name in [*names, "a\\|<b>`"])
    tokens = MarkdownIt().enable("table").parse(summary_markdown(Summary("archive", rows)))
    kinds = [child.type for token in tokens for child in token.children or ()]
    assert (set(kinds), kinds.count("code_inline")) == ({"text", "code_inline"}, 4)


IDLING = """
import time, psutil
from doaflow.flows.server import prefect_server

with prefect_server() as server:
    server.wait_until_ready()
    for _ in range(8):
        print(psutil.Process(server.process.pid).cpu_percent(interval=0.5))
"""


def test_an_idle_embedded_server_does_not_spin(processes):
    output = processes.finish(processes.start("-c", IDLING, program=[sys.executable]))
    assert min(map(float, output.split())) < 20
