"""Processor time per block of the classical, on-grid and off-grid methods, against doa-py's."""

import harness
import numpy as np
from doa_py import algorithm as peer
from doa_py.arrays import UniformLinearArray

from doaflow.estimators import METHODS, SensorArray, estimate, simulate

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


def peer_seconds(name: str) -> float:
    grid = [np.linspace(-90, 90, GRID_SIZE)] if name in ("music", "l1_svd") else []
    arguments = (len(AZIMUTHS), UniformLinearArray(SENSORS, 0.5), FREQUENCY, *grid)
    blocks, solve = BLOCKS[: 2 if name == "l1_svd" else 200], getattr(peer, name)
    return harness.cpu_seconds(lambda: [solve(block, *arguments) for block in blocks]) / len(blocks)


def own_seconds(name: str, n_sources: int | None) -> tuple[float, float]:
    """The time of the whole call to `estimate` per block, and the largest error in degrees."""
    method = METHODS[name]
    options = {"grid_size": GRID_SIZE} if "grid_size" in method.options.model_fields else {}
    blocks = BLOCKS if method.family == "classical" else BLOCKS[:100]

    def run(data: np.ndarray = blocks) -> np.ndarray:
        settings = {"method": name, "n_sources": n_sources, "options": options}
        return estimate(data, ARRAY, wavelength=1.0, **settings).azimuth.values

    error = np.abs(np.sort(run()[:, : len(AZIMUTHS)]) - AZIMUTHS).max()
    return harness.cpu_seconds(run) / len(blocks), error


def row(name: str, peers: dict[str, float]) -> list[str]:
    rival, limit = TARGETS.get(name, OTHERS)
    seconds, error = own_seconds(name, len(AZIMUTHS))
    counting, _ = own_seconds(name, None)
    ratio = seconds / peers[rival]
    return [
        f"`{name}`",
        f"{1e3 * seconds:.2f}",
        f"{1e3 * counting:.2f}",
        f"{error:.2f}",
        f"`{rival}`",
        f"{ratio:.2g}",
        f"{limit:.2g}" + ("" if ratio <= limit else " MISSED"),
    ]


def main() -> None:
    peers = {name: peer_seconds(name) for name in ("music", "root_music", "esprit", "l1_svd")}
    harness.print_table(["doa-py", "ms"], [(f"`{n}`", f"{1e3 * s:.2f}") for n, s in peers.items()])
    families = ("classical", "on-grid", "off-grid")
    harness.print_table(
        ["method", "ms", "ms with counting", "worst error, °", "against", "ratio", "target"],
        (row(name, peers) for name, method in METHODS.items() if method.family in families),
    )


if __name__ == "__main__":
    main()
