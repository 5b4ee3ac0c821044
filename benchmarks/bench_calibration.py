"""What calibrating takes, what a table costs `auto`, and its worth on measured speech."""

import contextlib
import io
import tempfile
from collections.abc import Callable
from pathlib import Path

import harness
import numpy as np
import recordings
import soundfile

from doaflow.cli.main import main
from doaflow.estimators import Calibration, SensorArray, estimate

RATE, SPEED, RING = 16000, 343.0, SensorArray.circular(6, 0.06).positions
AZIMUTHS, HERTZ = np.arange(0, 360, 10), np.linspace(300, 4000, 60)


def response(azimuth: float, hertz: np.ndarray) -> np.ndarray:
    """(hertz, sensor), of outward-facing sensors that leak into a neighbour."""
    paths = RING[:, :2] @ [np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))]
    alone = (1 + 0.7 * paths / 0.06) * np.exp(2j * np.pi * np.outer(hertz, paths) / SPEED)
    return alone + 0.3 * np.roll(alone, 1, axis=1)


def calibrate(*words: object) -> str:
    with (
        contextlib.redirect_stdout(io.StringIO()) as said,
        contextlib.redirect_stderr(io.StringIO()),
    ):
        assert main(["calibrate", *map(str, words)]) == 0
    return said.getvalue()


def sweep(folder: Path) -> list[str]:
    rng, hertz = np.random.default_rng(0), np.fft.rfftfreq(2 * RATE, 1 / RATE)
    for azimuth in AZIMUTHS:
        spectrum = np.fft.rfft(rng.standard_normal(2 * RATE))[:, None] * response(azimuth, hertz)
        heard = np.fft.irfft(spectrum, axis=0) + 0.1 * rng.standard_normal((2 * RATE, len(RING)))
        soundfile.write(folder / f"{azimuth}.wav", heard / 20, RATE)
    (folder / "known.csv").write_text(
        "recording,azimuth\n" + "".join(f"{a},{a}\n" for a in AZIMUTHS)
    )
    (folder / "trial.toml").write_text(
        f'recordings.files = "*.wav"\narray.positions = {RING.tolist()}\narray.speed = {SPEED}\n'
        "analysis.band = [300, 4000]\nanalysis.block_seconds = 1"
    )
    words = folder / "trial.toml", "--known", folder / "known.csv", "-o", folder / "table.csv"
    print(calibrate(*words))
    return [f"{harness.side_by_side(lambda: calibrate(*words), rounds=2)[0]:.1f}"]


def cost_of_a_pattern(hertz: np.ndarray, blocks: int) -> list[str]:
    """Each array is given the scene as it would hear it."""
    paths = RING[:, :2] @ [np.cos(np.radians(AZIMUTHS)), np.sin(np.radians(AZIMUTHS))]
    ideal = np.exp(2j * np.pi * np.multiply.outer(hertz, paths.T) / SPEED)
    ratios = np.stack([response(azimuth, hertz) for azimuth in AZIMUTHS], axis=1) / ideal
    table = Calibration(ratios, frequencies=hertz, azimuths=AZIMUTHS)

    def work(calibration: Calibration | None, heard: np.ndarray) -> Callable[[], object]:
        rng = np.random.default_rng(0)
        signals, noise = (
            rng.standard_normal((blocks, len(hertz), rows, 120)).view(complex) for rows in (2, 6)
        )
        data = (heard[:, [3, 14]].swapaxes(1, 2) * [10, 3]) @ signals + noise
        array = SensorArray(RING, calibration)
        return lambda: estimate(data, array, frequencies=hertz, speed=SPEED)

    works = work(None, ideal), work(table, ideal * ratios)
    harness.side_by_side(*works, rounds=1)
    plain, patterned = harness.side_by_side(*works, rounds=5)
    times = [f"{1000 * seconds / blocks:.2f}" for seconds in (plain, patterned)]
    return [str(len(hertz)), *times, f"{patterned / plain:.2f}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        harness.print_table(["calibrating from 36 recordings, s"], [sweep(Path(scratch))])
        rows = [cost_of_a_pattern(HERTZ[40:41], 300), cost_of_a_pattern(HERTZ, 10)]
        harness.print_table(["bins", "ideal sensors, ms", "with a pattern, ms", "ratio"], rows)
        for folder in {each for each, *_ in recordings.limits() if each.name == "speech-line4"}:
            with (
                contextlib.redirect_stdout(io.StringIO()),
                contextlib.redirect_stderr(io.StringIO()),
            ):
                error = recordings.left_out_error(folder, Path(scratch))
            harness.print_table(["speech, each file left out, °"], [[f"{error:.2f}"]])
