"""The gridless methods against CVXPY + SCS on the same programs, through the whole `estimate`."""

from harness import cpu_seconds, print_table, side_by_side

# isort: split
import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from doaflow.estimators import SensorArray, cramer_rao_bound, estimate, simulate

AZIMUTHS = [53.0, 84.0, 114.0]
UNIFORM = SensorArray.uniform(16, 0.5)
SPARSE = SensorArray(0.5 * np.array([0, 1, 2, 3, 5, 6, 8, 9, 11, 13, 14, 16, 18, 20, 21, 23]))
REDUNDANCY = SensorArray.minimum_redundancy(6, 0.5)
RING, RING_AZIMUTHS = SensorArray.circular(8, 0.6), [5.0, 130.0, 250.0]
# CVXPY solves blocks until it has used the first figure in seconds, or done the second.
REFERENCE_SECONDS, REFERENCE_BLOCKS = 5.0, 20


class Comparison(NamedTuple):
    seconds: float
    """Per block, with the sources counted."""
    seconds_told: float
    """Per block, with their number given."""
    reference_seconds: float
    excess: float
    """The most by which our objective lies above CVXPY's, relative to it."""


def scene(array: SensorArray, n_snapshots: int, snr: float, n_blocks: int) -> np.ndarray:
    level = {"power": 10 ** (snr / 10), "n_snapshots": n_snapshots, "n_blocks": n_blocks}
    return simulate(array, AZIMUTHS, wavelength=1.0, seed=0, **level)


def compare(snapshots: np.ndarray, array: SensorArray, **request: Any) -> Comparison:
    def run(blocks: np.ndarray, **more: Any) -> Any:
        return estimate(blocks, array, wavelength=1.0, **request, **more)

    ours = run(snapshots)
    if (ours["status"] == "not_converged").any():
        raise RuntimeError(f"a block did not converge with {request}")
    theirs: list[float] = []

    def solve_next() -> None:
        theirs.append(run(snapshots[len(theirs)], backend="cvxpy")["objective"].item())

    works = (lambda: run(snapshots), lambda: run(snapshots, n_sources=3), solve_next)
    run(snapshots, n_sources=3)  # compiles
    rounds: list[list[float]] = []
    while sum(each[-1] for each in rounds) < REFERENCE_SECONDS and len(theirs) < REFERENCE_BLOCKS:
        rounds.append(side_by_side(*works, rounds=1))
    seconds, seconds_told, reference_seconds = np.mean(rounds, axis=0)
    objectives = ours["objective"].values[: len(theirs)]
    return Comparison(
        seconds=seconds / len(snapshots),
        seconds_told=seconds_told / len(snapshots),
        reference_seconds=reference_seconds,
        excess=np.max((objectives - theirs) / np.abs(objectives)),
    )


def gls_rows() -> Iterator[list[str]]:
    for snr in (-10, 0, 10, 20, 30, 40):
        found = compare(scene(UNIFORM, 200, snr, 1000), UNIFORM, method="gls")
        yield [f"{snr} dB", *cells(found)[:3], cells(found)[-1]]


def method_rows() -> Iterator[list[object]]:
    cases: list[tuple[str, dict[str, str], SensorArray, int]] = [
        ("gls", {}, SPARSE, 200),
        ("gls", {}, REDUNDANCY, 200),
        ("gls", {}, UNIFORM, 4),
        ("gls", {}, UNIFORM, 1),
        ("gls", {"noise": "per-sensor"}, UNIFORM, 200),
        ("anm", {}, UNIFORM, 200),
        ("anm", {"form": "bounded"}, UNIFORM, 200),
        ("anm", {"form": "equality"}, UNIFORM, 200),
        ("anm", {"weight": "capon"}, UNIFORM, 200),
        ("anm", {"solver": "admm"}, UNIFORM, 200),
        ("anm", {}, UNIFORM, 1),
        ("ram", {}, UNIFORM, 200),
        ("anm-smv", {}, UNIFORM, 200),
        ("nnm-music", {}, UNIFORM, 200),
        ("emac", {}, SPARSE, 200),
        ("emac", {"form": "regularised"}, UNIFORM, 200),
        ("emac", {"form": "regularised"}, UNIFORM, 1),
    ]
    for method, options, array, n_snapshots in cases:
        found = compare(scene(array, n_snapshots, 10, 100), array, method=method, options=options)
        places = round(2 * array.positions[-1, 0]) + 1
        name = " ".join([f"`{method}`", *options.values()])
        yield [name, len(array), places, n_snapshots, *cells(found)]


def ring_rows() -> Iterator[list[str]]:
    """`gls` by manifold separation. CVXPY gets one block, and none above 10 dB, where it crawls."""
    for snr in (0, 10, 20, 30, 40):
        level = {"wavelength": 1.0, "power": 10 ** (snr / 10), "n_snapshots": 200}
        snapshots = simulate(RING, RING_AZIMUTHS, n_blocks=200, seed=0, **level)

        def run(blocks: np.ndarray = snapshots, **more: Any) -> Any:
            return estimate(blocks, RING, wavelength=1.0, method="gls", n_sources=3, **more)

        errors = np.sort(run()["azimuth"].values) - RING_AZIMUTHS
        ratio = np.sqrt(
            np.mean(errors**2) / cramer_rao_bound(RING, RING_AZIMUTHS, **level).diagonal().mean()
        )
        works = [run, partial(run, snapshots[0], backend="cvxpy")][: 1 + (snr <= 10)]
        ours, *theirs = side_by_side(*works, rounds=1)
        ours /= len(snapshots)
        peer = [f"{theirs[0] * 1e3:,.0f} ms", f"{theirs[0] / ours:,.0f}×"] if theirs else ["", ""]
        yield [f"{snr} dB", f"{ratio:.2f}", f"{ours * 1e3:.1f} ms", *peer]


def cells(found: Comparison) -> list[str]:
    return [
        f"{found.seconds * 1e3:.2f} ms",
        f"{found.reference_seconds * 1e3:,.0f} ms",
        f"{found.reference_seconds / found.seconds:,.0f}×",
        f"{found.reference_seconds / found.seconds_told:,.0f}×",
        f"{found.excess:.0e}",
    ]


def growth_rows() -> Iterator[list[object]]:
    before = None
    for size in (16, 32, 64, 128, 256):
        seconds, error = one_snapshot(SensorArray.uniform(size, 0.5))
        growth = f"N^{math.log2(seconds / before):.1f}" if before else ""
        yield [size, f"{seconds * 1e3:,.1f} ms", growth, f"{error:.3f}°"]
        before = seconds


def one_snapshot(array: SensorArray) -> tuple[float, float]:
    """Seconds per block, and the median of each block's largest error in degrees."""
    snapshots = scene(array, 1, 20, 1024 // len(array))

    def run() -> Any:
        return estimate(snapshots, array, wavelength=1.0, method="anm", n_sources=3)

    errors = np.abs(np.sort(run()["azimuth"].values) - AZIMUTHS).max(axis=1)
    return cpu_seconds(run) / len(snapshots), float(np.median(errors))


def main() -> None:
    # Importing CVXPY is not part of a solve.
    estimate(scene(UNIFORM, 1, 10, 1), UNIFORM, wavelength=1.0, method="gls", backend="cvxpy")
    times = ["doaflow", "CVXPY + SCS", "ratio"]
    print_table(["SNR", *times, "objective excess"], gls_rows())
    print_table(
        ["method", "M", "N", "L", *times, "ratio, count given", "objective excess"], method_rows()
    )
    print_table(["SNR", "error / bound", *times], ring_rows())
    print_table(["N", "time", "growth", "largest error"], growth_rows())


if __name__ == "__main__":
    main()
