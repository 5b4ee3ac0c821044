"""Score the pipeline on measured recordings whose directions are known.

DOAFLOW_RECORDINGS lists folders of sets, as PATH does. Each set has a trial.toml, and an
expected.toml with
`rms_limit = { METHOD = degrees }` and `[[case]]` tables: `azimuth` or `bearing` as a list, and
optionally `elevation`, `speed = [low, high]`, `recording`, `during = [from, to]`, `exact_count`.
Its `blocks = { tolerance, recall, false }` holds `auto` to account in every block.
"""

import os
import subprocess
import sys
import tomllib
from itertools import permutations
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

from doaflow.cli.main import main
from doaflow.storage import open_results

MISSING = "DOAFLOW_RECORDINGS names no folder of measured recordings"


def sets() -> dict[Path, dict]:
    """Each set's folder, with what is expected of it."""
    roots = filter(None, os.environ.get("DOAFLOW_RECORDINGS", "").split(os.pathsep))
    paths = [path for root in roots for path in sorted(Path(root).glob("*/expected.toml"))]
    return {path.parent: tomllib.loads(path.read_text()) for path in paths}


def limits() -> list[tuple[Path, str, float]]:
    """Each set's folder, with a method and the RMS error that it may have there."""
    return [
        (folder, method, limit)
        for folder, expected in sets().items()
        for method, limit in expected["rms_limit"].items()
    ]


def rms_error(folder: Path, method: str, archive: Path) -> float:
    """In degrees over the set's cases; infinite if a count or a speed is wrong."""
    results, cases = _processed(folder, method, archive), sets()[folder]["case"]
    return float(np.sqrt(np.mean([_median_square(results, case) for case in cases])))


def block_scores(folder: Path, archive: Path) -> tuple[float, float]:
    """The share of the sources that `auto` finds, and its other directions, over all blocks."""
    results, expected = _processed(folder, "auto", archive), sets()[folder]
    hits, false = [], []
    for case in expected["case"]:
        own = results.isel(block=results["recording"].str.endswith(case["recording"]).values)
        key = "bearing" if "bearing" in case else "azimuth"
        seen = _vectors(own[key].values, own["elevation"].values if "elevation" in case else 0)
        cosines = np.nan_to_num(seen @ _vectors(case[key], case.get("elevation", 0)).T)
        for close, count in zip(
            cosines > np.cos(np.radians(expected["blocks"]["tolerance"])),
            own["n_sources"].values,
            strict=True,
        ):
            found = int(close[linear_sum_assignment(close, maximize=True)].sum())
            hits += [True] * found + [False] * (close.shape[1] - found)
            false.append(count - found)
    return float(np.mean(hits)), float(np.mean(false))


def _processed(folder: Path, method: str, archive: Path) -> xr.Dataset:
    command = [sys.executable, "-m", "doaflow.cli.main", "run", folder / "trial.toml"]
    flags = ["--out", archive, "--method", method, "--no-prefect", "--settle", "0"]
    done = subprocess.run([*command, *flags], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return open_results(archive).load()


def left_out_error(folder: Path, scratch: Path) -> float:
    """The RMS error of `auto` when each case, a file of one source, is calibrated by the rest."""
    cases, squares = tomllib.loads((folder / "expected.toml").read_text())["case"], []
    trial, known, table, archive = folder / "trial.toml", *(scratch / n for n in ("k", "t", "a"))

    def doaflow(*words: object) -> None:
        assert main(list(map(str, words))) == 0

    doaflow("run", trial, "--out", archive, "--no-prefect", "--settle", 0)
    for case in cases:
        rows = (f"{each['recording']},{each['azimuth'][0]}\n" for each in cases if each is not case)
        known.write_text("recording,azimuth\n" + "".join(rows))
        doaflow("calibrate", trial, "--known", known, "-o", table)
        chosen = "--recording", case["recording"], "--set", f"calibration={table}"
        doaflow("reanalyze", archive, "--method", "auto", *chosen, "--no-prefect")
        squares.append(_median_square(open_results(archive).load(), case))
    return float(np.sqrt(np.mean(squares)))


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
