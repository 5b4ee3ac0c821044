"""`auto` on two talkers in a room, beside pyroomacoustics' NormMUSIC, which is told the count.

Both start from the samples. doaflow's time is the reduce stage and the estimate stage.
"""

import sys
from pathlib import Path

import harness
import numpy as np
from pyroomacoustics.doa import NormMUSIC
from scipy.signal import stft

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
import field_signals
import rooms

SECONDS, TRUTH, BAND, RING = 30, [25.3, 112.6], [300, 4000], field_signals.circle(6, 0.046)


def auto(samples: np.ndarray) -> np.ndarray:
    keys = {"info": {"sample_rate": rooms.RATE}, "band": BAND, "block_seconds": 1}
    return field_signals.estimate_samples(samples, RING, **keys)["azimuth"].values


def norm_music(samples: np.ndarray, step: float) -> np.ndarray:
    grid, found = np.radians(np.arange(0, 360, step)), []
    for block in samples.reshape(SECONDS, rooms.RATE, -1):
        # It keeps one block's answer into the next, so each gets its own.
        peer = NormMUSIC(RING.T[:2], rooms.RATE, 512, rooms.SPEED, len(TRUTH), azimuth=grid)
        peer.locate_sources(stft(block.T, nperseg=512)[2], freq_range=BAND)
        found.append(np.r_[np.degrees(peer.azimuth_recon), np.nan][: len(TRUTH)])
    return np.array(found)


def main() -> None:
    samples = rooms.conversation(np.random.default_rng(0), RING, TRUTH, SECONDS)
    samples = (samples / np.abs(samples).max() * 30000).astype(np.int16)
    works = {
        "auto": lambda: auto(samples),
        "NormMUSIC, 0.5° grid": lambda: norm_music(samples, 0.5),
        "NormMUSIC, 1° grid": lambda: norm_music(samples, 1.0),
    }
    scores = [rooms.scores(work(), TRUTH) for work in works.values()]
    times = harness.side_by_side(*works.values(), rounds=5)
    harness.print_table(
        ["", "ms a second", "auto's time over it", "found", "false per block", "RMS error, °"],
        (
            [name, f"{1000 * own / SECONDS:.1f}", *(f"{x:.2f}" for x in (times[0] / own, *figures))]
            for name, own, figures in zip(works, times, scores, strict=True)
        ),
    )


if __name__ == "__main__":
    main()
