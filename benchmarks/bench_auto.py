"""`auto`, which finds the count, beside doa-py's root-MUSIC, which is told it."""

import harness
from doa_py.algorithm import root_music
from doa_py.arrays import UniformLinearArray

from doaflow.estimators import SensorArray, estimate, simulate

BLOCKS, AZIMUTHS, LIGHT = 1000, [50, 88, 121], 3e8


def compare(snr_db: float) -> list[str]:
    array, peer = SensorArray.uniform(16, 0.5), UniformLinearArray(16, 0.5)
    scene = {"n_snapshots": 200, "power": 10 ** (snr_db / 10), "n_blocks": BLOCKS, "seed": 0}
    data = simulate(array, AZIMUTHS, wavelength=1, **scene)
    right = (estimate(data, array, wavelength=1)["n_sources"] == len(AZIMUTHS)).mean().item()
    ours, theirs = harness.side_by_side(
        lambda: estimate(data, array, wavelength=1),
        lambda: [root_music(one, 3, peer, LIGHT) for one in data],
    )
    per_block = [f"{1000 * seconds / BLOCKS:.2f}" for seconds in (ours, theirs)]
    return [f"{snr_db:g}", f"{right:.1%}", *per_block, f"{ours / theirs:.2f}"]


if __name__ == "__main__":
    header = ["SNR, dB", "count right", "auto, ms", "root-MUSIC, ms", "ratio"]
    harness.print_table(header, map(compare, (-10, 0, 10, 30)))
