"""Score the pipeline on measured recordings whose directions are known.

DOAFLOW_RECORDINGS names a folder of sets. Each has a trial.toml, and an expected.toml with
`rms_limit = { METHOD = degrees }` and `[[case]]` tables: `azimuth` or `bearing` as a list, and
optionally `elevation`, `speed = [low, high]`, `recording`, `during = [from, to]`, `exact_count`.
"""

import os
import subprocess
import sys
import tomllib
from itertools import permutations
from pathlib import Path

import numpy as np
import xarray as xr

from doaflow.storage import open_results

MISSING = "DOAFLOW_RECORDINGS names no folder of measured recordings"


def limits() -> list[tuple[Path, str, float]]:
    """Each set's folder, with a method and the RMS error that it may have there."""
    root = os.environ.get("DOAFLOW_RECORDINGS")
    return [
        (path.parent, method, limit)
        for path in (sorted(Path(root).glob("*/expected.toml")) if root else [])
        for method, limit in tomllib.loads(path.read_text())["rms_limit"].items()
    ]


def rms_error(folder: Path, method: str, archive: Path) -> float:
    """In degrees over the set's cases; infinite if a count or a speed is wrong."""
    command = [sys.executable, "-m", "doaflow.cli.main", "run", folder / "trial.toml"]
    flags = ["--out", archive, "--method", method, "--no-prefect", "--settle", "0"]
    done = subprocess.run([*command, *flags], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    results = open_results(archive).load()
    cases = tomllib.loads((folder / "expected.toml").read_text())["case"]
    return float(np.sqrt(np.mean([_median_square(results, case) for case in cases])))


def _median_square(results: xr.Dataset, case: dict) -> float:
    key = "bearing" if "bearing" in case else "azimuth"
    count = len(case[key])
    chosen = results["recording"].str.endswith(case.get("recording", ""))
    if "during" in case:
        middle = (results["start_s"] + results["end_s"]) / 2
        chosen &= (middle >= case["during"][0]) & (middle <= case["during"][1])
    enough = (
        results["n_sources"] == count if case.get("exact_count") else results["n_sources"] >= count
    )
    if not (chosen & enough).any() or 2 * (chosen & enough).sum() < chosen.sum():
        return np.inf
    found = results.isel(block=(chosen & enough).values, source=slice(count))
    if "speed" in case and not case["speed"][0] <= found["speed"].median() <= case["speed"][1]:
        return np.inf
    seen = _vectors(found[key].values, found["elevation"].values if "elevation" in case else 0)
    truth = _vectors(case[key], case.get("elevation", 0))
    angles = np.degrees(np.arccos(np.clip(seen @ truth.T, -1, 1)))
    pairings = [angles[:, range(count), order] for order in permutations(range(count))]
    return float(np.median(np.min(np.mean(np.square(pairings), axis=2), axis=0)))


def _vectors(turn: object, rise: object) -> np.ndarray:
    turn, rise = np.broadcast_arrays(np.radians(turn), np.radians(rise))
    return np.stack([np.cos(rise) * np.cos(turn), np.cos(rise) * np.sin(turn), np.sin(rise)], -1)
