"""What one more file costs a trial of 100 files and one of 1,000, joined or not."""

import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import harness
import numpy as np
import soundfile

from doaflow.tasks.pipeline import process
from doaflow.tasks.request import Cluster, Run

COUNTS = (100, 1000)
REPEATS = 5
RATE = 8000
opened: Counter[str] = Counter()


def add_file(folder: Path, number: int) -> None:
    """Two seconds of a source broadside to four sensors."""
    noise = np.random.default_rng(number).normal(size=(2 * RATE, 5))
    samples = (1000 * (3 * noise[:, :1] + noise[:, 1:])).astype("int16")
    soundfile.write(folder / f"{number:04}.wav", samples, RATE)


def write_trial(folder: Path, join: bool) -> Run:
    folder.mkdir()
    (folder / "trial.toml").write_text(
        f'[recordings]\nfiles = ["*.wav"]\njoin = {str(join).lower()}\n'
        "[array]\npositions = [0, 0.05, 0.1, 0.15]\nspeed = 343\n"
        '[analysis]\nband = [500, 3000]\nblock_seconds = 1\nmethod = "bartlett"\nn_sources = 1\n'
    )
    return Run(trial=str(folder / "trial.toml"), archive=f"{folder}-archive", settle_seconds=0)


def size_of(folder: str) -> int:
    return sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())


def processor_seconds(request: Run) -> float:
    """Of a whole run. With under 32 MB to do, Dask's worker is a thread of this process."""
    start = time.process_time()
    summary = process(request, Cluster())
    assert not summary.failures, summary.failures
    return time.process_time() - start


def rows(scratch: Path) -> Iterator[list[object]]:
    for join in (True, False):
        folder = scratch / f"join-{join}"
        request, n_files = write_trial(folder, join), 0
        for count in COUNTS:
            for number in range(n_files, count):
                add_file(folder, number)
            processor_seconds(request)
            opened.clear()
            listing = min(processor_seconds(request) for _ in range(REPEATS))
            n_checked, before, adding, n_read = len(opened), size_of(request.archive), [], 0
            for number in range(count, n_files := count + REPEATS):
                add_file(folder, number)
                opened.clear()
                adding.append(processor_seconds(request))
                n_read += len(opened)
            yield [
                "joined" if join else "apart",
                count,
                f"{(size_of(request.archive) - before) / REPEATS / 1e3:.0f}",
                f"{n_checked}, {n_read / REPEATS:g}",
                f"{listing:.2f}",
                f"{min(adding) - listing:.2f}",
            ]


def note_opening(event: str, arguments: tuple[object, ...]) -> None:
    if event == "open" and str(arguments[0]).endswith(".wav"):
        opened[str(arguments[0])] += 1


def main() -> None:
    sys.addaudithook(note_opening)
    header = ["files", "how many", "kB written", "files read: none new, one new"]
    with tempfile.TemporaryDirectory() as scratch:
        harness.print_table([*header, "listing, s", "the new file, s"], rows(Path(scratch)))


if __name__ == "__main__":
    main()
