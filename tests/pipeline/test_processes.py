"""Real processes, killed, interrupted, run side by side and starved of disk."""

import os
import random
import select
import signal
import socket
import socketserver
import subprocess
import sys
import threading
import time
from contextlib import suppress

import pytest
from distributed import Client
from pipeline_kit import (
    count_commits,
    doaflow,
    exported,
    free_port,
    is_listening,
    run,
    run_apart,
    stores,
    wait_for,
)

QUICK = ["--no-prefect", "--settle", 0]
DASK = [sys.executable, "-m", "dask"]
PRIVATE = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
N_STORES = 30 * 3 + 1 + 2 + 2


class Relay(socketserver.ThreadingTCPServer):
    """Stands between the command and the scheduler, to count the bytes that pass either way."""

    daemon_threads = True

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), None)
        self.target, self.sizes = ("127.0.0.1", port), []
        self.url = f"tcp://127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def finish_request(self, near, _):
        with socket.create_connection(self.target) as far, suppress(ConnectionError):
            while data := (source := select.select([near, far], [], [])[0][0]).recv(2**16):
                self.sizes.append(len(data))
                (far if source is near else near).sendall(data)

    def server_close(self):
        self.shutdown()
        super().server_close()


def whole_recordings_of(rows, expected):
    names = {row["recording"] for row in rows}
    return [row for row in expected if row["recording"] in names]


def test_runs_killed_at_random_add_up_to_an_undisturbed_run(long_trial, archive, processes):
    trial, expected = long_trial
    rng = random.Random(7)
    for _ in range(4):
        target = count_commits(archive) + rng.randint(1, 20)
        process = processes.start("run", trial, "--out", archive, *QUICK)
        wait_for(lambda: count_commits(archive) >= target, "commits", process)  # noqa: B023
        time.sleep(rng.uniform(0, 0.02))
        os.killpg(process.pid, signal.SIGKILL)
        processes.finish(process, -signal.SIGKILL)
        rows = exported(archive)
        assert rows == whole_recordings_of(rows, expected)
    assert len(rows) < len(expected)
    run_apart(trial, archive)
    assert exported(archive) == expected
    doaflow("clean", archive, "--older-than", 0)
    assert len(stores(archive)) == N_STORES
    assert f"{N_STORES} stores" in doaflow("verify", archive).out


def test_two_runs_at_once_lose_and_duplicate_nothing(long_trial, archive, processes):
    trial, expected = long_trial
    both = [processes.start("run", trial, "--out", archive, *QUICK) for _ in range(2)]
    outputs = [processes.finish(process) for process in both]
    assert not any(": 0 recordings archived" in output for output in outputs)
    assert exported(archive) == expected
    assert len(stores(archive)) == N_STORES
    assert len(list(archive.glob("commits/recordings/*"))) == 31


def test_a_cluster_does_the_work_and_survives_losing_a_worker(long_trial, archive, processes):
    trial, expected = long_trial
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    scheduler = processes.start("scheduler", "--port", port, *PRIVATE, program=DASK)
    for _ in range(2):
        processes.start("worker", address, "--nthreads", 1, "--no-nanny", *PRIVATE, program=DASK)
    wait_for(lambda: is_listening(port), "the scheduler", scheduler)
    with Client(address, set_as_default=False) as client, Relay(port) as relay:
        client.wait_for_workers(2)
        pids = client.run(os.getpid)
        process = processes.start("run", trial, "--out", archive, "--scheduler", relay.url, *QUICK)

        def holder_of_a_segment():
            running = client.processing().items()
            return [w for w, keys in running if any(key.startswith("estimate") for key in keys)]

        os.kill(pids[wait_for(holder_of_a_segment, "a segment", process)[0]], signal.SIGKILL)
        processes.finish(process)
        assert len(client.nthreads()) == 1
    assert exported(archive) == expected
    assert 0 < sum(relay.sizes) < (trial.parent / "long.npy").stat().st_size / 10


@pytest.mark.parametrize(
    ("number", "to_group"),
    [
        (signal.SIGINT, True),
        (signal.SIGTERM, False),
        (signal.SIGKILL, False),
    ],
)
def test_a_stopped_run_leaves_no_process(long_trial, archive, processes, number, to_group):
    trial, _ = long_trial
    state = {"DOAFLOW_HOME": str(trial.parents[1] / "state")}  # shared, to migrate only once
    words = ["run", trial, "--out", archive, "--settle", 0, "--workers", 1]
    process = processes.start(*words, environment=state)
    wait_for(lambda: count_commits(archive), "a commit", process)
    running = processes.alive()
    assert len(running) >= 3
    connections = [c for each in running for c in each.net_connections("inet")]
    assert {end.ip for c in connections for end in (c.laddr, c.raddr) if end} == {"127.0.0.1"}
    (os.killpg if to_group else os.kill)(process.pid, number)
    if number == signal.SIGKILL:
        processes.finish(process, -number)
    else:
        assert processes.finish(process, 128 + number) == "doaflow: stopped\n"
    wait_for(lambda: not processes.alive(), "its processes to end")
    doaflow("verify", archive)


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=3m", "tmpfs", disk]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a full disk is made by mounting a small tmpfs, which needs root on Linux")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_full_disk_is_one_clear_error_and_the_archive_still_opens(
    trial, long_trial, small_disk, processes
):
    archive = small_disk / "archive"
    run(trial, archive)
    earlier = exported(archive)
    process = processes.start("run", long_trial[0], "--out", archive, *QUICK)
    (line,) = processes.finish(process, 2).splitlines()
    assert f"{archive}: the disk is full" in line
    assert exported(archive)[: len(earlier)] == earlier
    doaflow("verify", archive)
    subprocess.run(["mount", "-o", "remount,size=100m", small_disk], check=True)
    run_apart(long_trial[0], archive)
    assert exported(archive) == earlier + long_trial[1]


def test_a_lost_scheduler_is_one_clear_error_and_no_recording_is_blamed(trial, archive, processes):
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    scheduler = processes.start("scheduler", "--port", port, *PRIVATE, program=DASK)
    wait_for(lambda: is_listening(port), "the scheduler", scheduler)
    process = processes.start("run", trial, "--out", archive, "--scheduler", address, *QUICK)
    wait_for(lambda: "waiting for workers" in process.output(), "the notice", process)
    scheduler.kill()
    _, error = processes.finish(process, 2).splitlines()
    assert f"lost the Dask cluster at {address}" in error
    assert count_commits(archive) == 0
