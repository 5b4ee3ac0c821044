"""The costs that do not depend on the data: --help, starting, Prefect and a first use."""

import itertools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import harness
import pipeline_harness as rig

from doaflow.estimators import METHODS

# Two sources, 16 sensors and 200 snapshots. Prints the seconds of a process's first `estimate`.
_FIRST_CALL = """
import sys, time, numpy as np
from doaflow.estimators import SensorArray, estimate
real, imaginary = np.random.default_rng(0).standard_normal((2, 18, 200))
waves, noise = np.split(real + 1j * imaginary, [2])
snapshots = 3 * np.exp(1j * np.pi * np.outer(np.arange(16), [0.5, -0.2])) @ waves + noise
start = time.perf_counter()
estimate(snapshots, SensorArray(0.5 * np.arange(16)), wavelength=1.0, method=sys.argv[1])
print(time.perf_counter() - start)
"""


def first_call(method: str, **environment: str) -> float:
    command = [sys.executable, "-c", _FIRST_CALL, method]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, check=True)
    return float(done.stdout)


def rows(folder: Path) -> Iterator[list[str]]:
    trial = rig.write_trial(folder / "trial", 1)
    archives = (folder / f"archive-{n}" for n in itertools.count())
    homes = {"DOAFLOW_HOME": str(folder / "state"), "PREFECT_HOME": str(folder / "prefect")}
    warm = {"NUMBA_CACHE_DIR": str(folder / "warm")}

    def seconds(*flags: object) -> float:
        return rig.run(trial, next(archives), *flags, **homes, **warm).seconds

    yield ["`doaflow --help`", f"{min(rig.doaflow('--help').seconds for _ in range(5)):.2f}"]
    yield ["compiling everything", f"{rig.doaflow('compile', **warm).seconds:.0f}"]
    plain = min(seconds("--no-prefect") for _ in range(3))
    yield ["a run of one block with `--no-prefect`", f"{plain:.1f}"]
    yield ["added by Prefect, creating its database", f"{seconds() - plain:.1f}"]
    yield ["added by Prefect after that", f"{min(seconds() for _ in range(3)) - plain:.1f}"]
    new_homes = {name: f"{path}-new" for name, path in homes.items()}
    demo = rig.doaflow("demo", "--out", folder / "demo", **new_homes, **warm)
    yield ["the first `doaflow demo`", f"{demo.seconds:.0f}"]
    cold = {"NUMBA_CACHE_DIR": str(folder / "cold")}
    demo = rig.doaflow("demo", "--out", folder / "cold-demo", **homes, **cold)
    yield ["`doaflow demo` with nothing compiled", f"{demo.seconds:.0f}"]
    times = {method: first_call(method, **warm) for method in METHODS}
    slowest = max(times, key=times.__getitem__)
    yield ["the first `estimate`: `auto`", f"{times['auto']:.1f}"]
    yield [f"the same for the slowest method, `{slowest}`", f"{times[slowest]:.1f}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        harness.print_table(["", "seconds"], rows(Path(scratch)))
