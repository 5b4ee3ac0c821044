"""Processor time per block of the classical, on-grid and off-grid methods, against doa-py's."""

import harness
import numpy as np
from doa_py import algorithm as peer
from doa_py.arrays import UniformLinearArray

from doaflow.estimators import METHODS, SensorArray, estimate, simulate
from doaflow.estimators.methods import DISTINCT

SENSORS, SNAPSHOTS, GRID_SIZE = 16, 200, 180
AZIMUTHS = [53.3, 84.6, 114.2]
# doa-py fixes the speed at 3e8 m/s, so this frequency makes the wavelength 1 m.
FREQUENCY = 3e8
# For each method, the peer's method that it is held against and the largest ratio of their times.
TARGETS = {
    "l21-svd": ("l1_svd", 1 / 200),
    "music": ("music", 1 / 2),
    "root-music": ("root_music", 1 / 2),
    "esprit": ("esprit", 1 / 2),
    **dict.fromkeys(["spice", "sbl", "slim", "focuss", "l21"], ("root_music", 5)),
}
OTHERS = ("root_music", 30)

ARRAY = SensorArray.uniform(SENSORS, 0.5)
BLOCKS = simulate(
    ARRAY, AZIMUTHS, wavelength=1.0, n_snapshots=SNAPSHOTS, power=10.0, n_blocks=500, seed=0
)


def run_peer(name: str, blocks: np.ndarray) -> None:
    grid = [np.linspace(-90, 90, GRID_SIZE)] if name in ("music", "l1_svd") else []
    arguments = (len(AZIMUTHS), UniformLinearArray(SENSORS, 0.5), FREQUENCY, *grid)
    for block in blocks:
        getattr(peer, name)(block, *arguments)


def row(name: str) -> list[str]:
    method, (rival, limit) = METHODS[name], TARGETS.get(name, OTHERS)
    options = {"grid_size": GRID_SIZE} if "grid_size" in method.options.model_fields else {}
    blocks = BLOCKS if method.family == "classical" else BLOCKS[:100]
    few = BLOCKS[: 1 if rival == "l1_svd" else 200]

    def run(n_sources: int | None) -> np.ndarray:
        settings = {"method": name, "n_sources": n_sources, "options": options}
        return estimate(blocks, ARRAY, wavelength=1.0, **settings).azimuth.values

    works = (lambda: run(len(AZIMUTHS)), lambda: run(None), lambda: run_peer(rival, few))
    error = np.abs(np.sort(run(len(AZIMUTHS))) - AZIMUTHS).max()
    harness.side_by_side(*works, rounds=1)  # compiles and imports
    told, counting, theirs = np.divide(
        harness.side_by_side(*works), [len(blocks), len(blocks), len(few)]
    )
    return [
        f"`{name}`",
        f"{1e3 * told:.2f}",
        f"{1e3 * counting:.2f}",
        f"{error:.2f}",
        f"`{rival}`",
        f"{1e3 * theirs:.2f}",
        f"{told / theirs:.2g}",
        f"{limit:.2g}" + ("" if told / theirs <= limit else " MISSED"),
    ]


def main() -> None:
    families = ("classical", "on-grid", "off-grid")
    ours = ["method", "ms", "ms with counting", "worst error, °"]
    harness.print_table(
        [*ours, "doa-py", "ms", "ratio", "target"],
        (row(name) for name, method in DISTINCT.items() if method.family in families),
    )


if __name__ == "__main__":
    main()
