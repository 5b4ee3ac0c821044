"""Small trials with known directions, and ways to run the command on them."""

import contextlib
import csv
import io
import os
import socket
import subprocess
import sys
import time
import uuid
from dataclasses import dataclass
from pathlib import Path

import httpx
import numpy as np
import psutil

from doaflow.cli.main import main

SENSORS, SNAPSHOTS, RATE = 6, 32, 32
COMMAND = [sys.executable, "-m", "doaflow.cli.main"]
PATIENCE_SECONDS = 300  # a bound on hangs, far above any time that is expected


def write_recording(path, azimuth, blocks=3, seed=0):
    """One source at 20 dB on a half-wavelength line, a second to a block."""
    rng = np.random.default_rng(seed)
    count = blocks * SNAPSHOTS
    steering = np.exp(1j * np.pi * np.arange(SENSORS) * np.cos(np.radians(azimuth)))
    noise = rng.normal(size=(count, SENSORS, 2)).view(complex)[..., 0]
    signal = 10 * rng.normal(size=(count, 2)).view(complex)
    path.parent.mkdir(parents=True, exist_ok=True)
    np.save(path, (signal * steering + noise).astype("complex64"))
    return path


def write_trial(folder, azimuths=None, files="*.npy", recordings="", analysis="", labels=""):
    folder.mkdir(parents=True, exist_ok=True)
    for name, azimuth in (azimuths or {}).items():
        write_recording(folder / name, azimuth)
    (folder / "trial.toml").write_text(
        f"""
        [recordings]
        files = ["{files}"]
        sample_rate = {RATE}
        {recordings}
        [array]
        positions = {[0.5 * sensor for sensor in range(SENSORS)]}
        [analysis]
        wavelength = 1.0
        block_snapshots = {SNAPSHOTS}
        false_alarm = 1e-6
        {analysis}
        [labels]
        {labels}
        """
    )
    return folder / "trial.toml"


@dataclass
class Reply:
    status: int
    out: str
    err: str


def doaflow(*words, expect=0):
    """Run the command in this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([str(word) for word in words])
    assert status == expect, out.getvalue() + err.getvalue()
    return Reply(status, out.getvalue(), err.getvalue())


def run(trial, archive, *words, expect=0):
    return doaflow(
        "run", trial, "--out", archive, "--no-prefect", "--settle", 0, *words, expect=expect
    )


def reanalyze(archive, *words, expect=0):
    return doaflow("reanalyze", archive, "--no-prefect", *words, expect=expect)


def exported(archive, *words):
    return list(csv.DictReader(io.StringIO(doaflow("export", archive, *words).out)))


def directions(archive, *words):
    """The strongest source's azimuths to the nearest ten degrees, by recording."""
    found = {}
    for row in exported(archive, *words):
        if row["source"] == "0":
            found.setdefault(row["recording"], []).append(round(float(row["azimuth"]), -1))
    return found


def stores(archive, stage="*"):
    return sorted(Path(archive).glob(f"{stage}/*.zarr"))


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 4
    path.write_bytes(content)


def wait_for(condition, what, unless=None):
    """`unless` is a process whose exit means that the wait is in vain."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        assert unless is None or unless.poll() is None or condition(), f"it ended before {what}"
        time.sleep(0.02)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Processes:
    """Starts real processes, and knows their descendants, orphaned or not, by an inherited mark."""

    def __init__(self, folder):
        self.folder = folder
        self._started = []
        self._mark = uuid.uuid4().hex
        inherited = {k: v for k, v in os.environ.items() if k != "PREFECT_API_URL"}
        self.environment = inherited | {
            "DOAFLOW_TEST_MARK": self._mark,
            "DOAFLOW_HOME": str(folder / "state"),
            "PREFECT_HOME": str(folder / "prefect"),
        }

    def start(self, *words, program=COMMAND, environment=None, **options):
        log = self.folder / f"process-{len(self._started)}.log"
        with log.open("w") as file:
            process = subprocess.Popen(
                [*program, *map(str, words)],
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                cwd=self.folder,
                env=self.environment | (environment or {}),
                start_new_session=True,
                **options,
            )
        process.output = log.read_text
        self._started.append(process)
        return process

    def finish(self, process, expect=0):
        assert process.wait(PATIENCE_SECONDS) == expect, process.output()
        return process.output()

    def alive(self):
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                if process.environ().get("DOAFLOW_TEST_MARK") == self._mark:
                    found.append(process)
        return found

    def close(self):
        for process in self.alive():
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        for process in self._started:
            process.wait()


def write_long_trial(folder):
    """Many short recordings and one of two segments: work enough to be caught in the middle of."""
    trial = write_trial(folder, {f"short{n}.npy": 30 + 3 * n for n in range(30)})
    write_recording(folder / "long.npy", 70, blocks=4100)
    return trial


def run_apart(trial, archive):
    """Run in a new process, and say whether all its kernels came from the cache.

    Two compilations of a kernel can differ in the last bit, so exact comparisons need one.
    """
    words = ["run", trial, "--out", archive, "--no-prefect", "--settle", "0"]
    done = subprocess.run([*COMMAND, *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return "compiling" not in done.stderr


def count_commits(archive):
    return len(list(Path(archive).glob("commits/*/*.json")))


def ask(api, route, **body):
    """Call Prefect's REST interface directly."""
    reply = httpx.post(f"{api}/{route}", json=body, timeout=PATIENCE_SECONDS, trust_env=False)
    return reply.raise_for_status().json()
