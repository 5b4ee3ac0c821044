"""How time and memory grow with the number of recordings, and with the length of one."""

import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import harness
import numpy as np
import pipeline_harness as rig

COUNTS = (100, 1000)
LENGTHS_SECONDS = (135, 1350)  # the longer is 2.07 GB
OPEN = "import sys, doaflow.storage as s; s.open_results(sys.argv[1])['azimuth'].load()"


def write_short_recordings(folder: Path, count: int) -> Path:
    """One narrowband block each, so that nearly all of their cost is overhead."""
    rng = np.random.default_rng(0)
    folder.mkdir()
    steering = np.exp(1j * np.pi * np.arange(8) * 0.3)
    for n in range(count):
        noise = rng.normal(size=(100, 9, 2)).view(complex)[..., 0]
        np.save(folder / f"{n}.npy", 3 * noise[:, :1] * steering + noise[:, 1:])
    (folder / "trial.toml").write_text(
        f'[recordings]\nfiles = ["*.npy"]\n[array]\npositions = {[n / 2 for n in range(8)]}\n'
        '[analysis]\nwavelength = 1.0\nmethod = "gls"\n'
    )
    return folder / "trial.toml"


def many_recordings(folder: Path) -> Iterator[list[object]]:
    homes = {"DOAFLOW_HOME": str(folder / "state"), "PREFECT_HOME": str(folder / "prefect")}
    # Compiles the kernels and creates Prefect's database, which are costs of a first use.
    rig.run(write_short_recordings(folder / "warm", 1), folder / "warm-archive", **homes)
    for count in COUNTS:
        trial, archive = write_short_recordings(folder / str(count), count), folder / f"a{count}"
        first = rig.run(trial, archive, "--workers", 2, **homes)
        again = rig.run(trial, archive, **homes)
        bare = rig.run(trial, archive, "--no-prefect")
        opening = rig.cost_of([sys.executable, "-c", OPEN, archive])
        yield [
            count,
            f"{first.seconds:.1f}",
            f"{1000 * first.seconds / count:.0f}",
            f"{again.seconds:.1f} ({bare.seconds:.1f})",
            f"{opening.seconds:.1f}",
            f"{first.own_cpu_seconds:.1f}",
            f"{first.own_megabytes:.0f}",
            f"{first.child_megabytes:.0f}",
        ]


def one_long_recording(folder: Path) -> Iterator[list[object]]:
    for seconds in LENGTHS_SECONDS:
        trial, archive = rig.write_trial(folder / "long", seconds), folder / "long/archive"
        cost = rig.run(trial, archive, "--workers", 2, "--no-prefect", "--method", "gls")
        size = trial.with_name("0.wav").stat().st_size
        memory = f"{cost.own_megabytes:.0f}", f"{cost.child_megabytes:.0f}"
        yield [f"{size / 1e9:.2f}", f"{cost.seconds:.1f}", f"{cost.own_cpu_seconds:.1f}", *memory]
        shutil.rmtree(trial.parent)


def client_costs(archive: Path) -> Iterator[list[object]]:
    """What the one process that plans a run pays for each recording, however many workers."""
    from doaflow.tasks.planning.backlog import make_plan
    from doaflow.tasks.request import Run

    request = Run(
        trial=str(archive.with_name(str(COUNTS[-1])) / "trial.toml"), archive=str(archive)
    )
    start = time.perf_counter()
    make_plan(request)
    yield ["planning a rerun", f"{1000 * (time.perf_counter() - start) / COUNTS[-1]:.2f}"]


def main() -> None:
    memory = ["command, processor s", "command, MB", "largest child, MB"]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        times = ["run, s", "ms each", "rerun (without Prefect), s", "open and read azimuths, s"]
        harness.print_table(["recordings", *times, *memory], many_recordings(folder))
        harness.print_table(["", "ms a recording"], client_costs(folder / f"a{COUNTS[-1]}"))
        harness.print_table(["recording, GB", "run, s", *memory], one_long_recording(folder))


if __name__ == "__main__":
    main()
