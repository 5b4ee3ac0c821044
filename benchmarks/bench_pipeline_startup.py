"""The costs that do not depend on the data: --help, starting, Prefect and compiling."""

import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import harness
import pipeline_harness as rig


def rows(folder: Path) -> Iterator[list[str]]:
    trial = rig.write_trial(folder / "trial", 1)
    archives = (folder / f"archive-{n}" for n in itertools.count())
    homes = {"DOAFLOW_HOME": str(folder / "state"), "PREFECT_HOME": str(folder / "prefect")}

    def seconds(*flags: object, **environment: str) -> float:
        return rig.run(trial, next(archives), *flags, **homes, **environment).seconds

    yield ["`doaflow --help`", f"{min(rig.doaflow('--help').seconds for _ in range(5)):.2f}"]
    plain = min(seconds("--no-prefect") for _ in range(3))
    yield ["a run of one block with `--no-prefect`", f"{plain:.1f}"]
    yield ["added by Prefect, creating its database", f"{seconds() - plain:.1f}"]
    yield ["added by Prefect after that", f"{min(seconds() for _ in range(3)) - plain:.1f}"]
    for method in ("gls", "auto"):
        cold = seconds("--no-prefect", "--method", method, NUMBA_CACHE_DIR=str(folder / method))
        yield [f"added by compiling `{method}`, once", f"{cold - plain:.0f}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        harness.print_table(["", "seconds"], rows(Path(scratch)))
