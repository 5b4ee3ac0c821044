"""Kill runs and cleaners at random while a trial grows and moves; the archive must come out right.

    python benchmarks/bench_soak.py [KILLS [SEED [PLAYS]]]

Each command is a fork of this process, so that it starts at once, and kills itself with SIGKILL
at its n-th change to the archive. The seed fixes the events and each n, but not the races.

Then the tests' model of a user is played from many more seeds than they have time for.
"""

import contextlib
import io
import itertools
import os
import random
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

import harness
import numpy as np
import soundfile

import doaflow.storage.archive.space
import doaflow.tasks.pipeline
import doaflow.tasks.running.cluster
import doaflow.tasks.running.dispatch  # noqa: F401 - before any fork
from doaflow.cli.main import main as doaflow_main
from doaflow.storage.recordings.discovery import find_recordings
from doaflow.storage.recordings.recording import open_recording
from doaflow.storage.trial.trial_file import load_trial
from doaflow.tasks.reduce.covariances import reduce_blocks
from doaflow.tasks.stages.estimate import estimate_reduced

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from user_model import play

RATE = 2000
ROUNDS = 25
CHANGES = {"os.link", "os.remove", "os.rmdir", "os.mkdir"}
CLEAN = ("clean", "--superseded", "--older-than", "0")


class Site:
    """Folders of joined files, with a heading log. Every change is one that a recorder may make."""

    def __init__(self, folder: Path, rng: random.Random) -> None:
        self.folder, self.trial, self._rng = folder, folder / "trial.toml", rng
        self._numbers, self._logged_seconds, self._overlap = itertools.count(), 1, 0.5
        folder.mkdir()
        self.change_settings()
        self.lengthen_log()
        for _ in range(3):
            self._write(folder / f"take{next(self._numbers)}/0000.wav", self._sound())

    def add_file(self) -> None:
        self._write(self._take() / f"{next(self._numbers):04}.wav", self._sound())

    def grow_file(self) -> None:
        path = max(self._take().glob("*.wav"))
        self._write(path, np.concatenate([soundfile.read(path, dtype="int16")[0], self._sound()]))

    def rename_folder(self) -> None:
        self._take().rename(self.folder / f"take{next(self._numbers)}")

    def rename_file(self) -> None:
        path = self._rng.choice(sorted(self._take().glob("*.wav")))
        path.rename(path.with_name(f"{path.name[:4]}-{next(self._numbers)}.wav"))

    def copy_file_over_itself(self) -> None:
        path = self._rng.choice(sorted(self._take().glob("*.wav")))
        self._write(path, soundfile.read(path, dtype="int16")[0])

    def lengthen_log(self) -> None:
        self._logged_seconds += 1
        rows = "".join(f"{t},{7 * t % 360}\n" for t in range(self._logged_seconds))
        self._replace(self.folder / "log.csv", f"time (s),heading\n{rows}")

    def change_settings(self) -> None:
        """Back and forth, so that writers want the stores that cleaners are taking."""
        self._overlap = 0.5 - self._overlap
        self._replace(
            self.trial,
            '[recordings]\nfiles = ["*/*.wav"]\njoin = true\n'
            '[array]\npositions = [[0, 0], [0.2, 0], [0, 0.2]]\nspeed = 343\nheading = "log.csv"\n'
            f"[analysis]\nband = [300, 800]\nblock_seconds = 0.5\noverlap = {self._overlap}\n"
            'method = "bartlett"\nn_sources = 1\n',
        )

    def _take(self) -> Path:
        return self._rng.choice(sorted(self.folder.glob("take*")))

    def _sound(self) -> np.ndarray:
        length = self._rng.choice((RATE, 0.8 * RATE))
        noise = np.random.default_rng(next(self._numbers)).normal(size=(round(length), 4))
        return (1000 * (3 * noise[:, :1] + noise[:, 1:])).astype("int16")

    def _write(self, path: Path, samples: np.ndarray) -> None:
        path.parent.mkdir(exist_ok=True)
        soundfile.write(self.folder / "draft", samples, RATE, format="WAV")
        (self.folder / "draft").replace(path)

    def _replace(self, path: Path, text: str) -> None:
        (self.folder / "draft").write_text(text)
        (self.folder / "draft").replace(path)


def start(words: list[object], output: Path, fatal_change: int = 0) -> int:
    """Fork a command, and return its process id."""
    if pid := os.fork():
        return pid
    count = itertools.count(1)

    def count_change(event: str, arguments: tuple[object, ...]) -> None:
        is_change = event in CHANGES or (event == "open" and arguments[1] == "w")
        if is_change and "archive" in str(arguments[0]) and next(count) == fatal_change:
            os.kill(os.getpid(), signal.SIGKILL)

    said, status = io.StringIO(), 70
    sys.addaudithook(count_change)
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            status = doaflow_main(list(map(str, words)))
    except Exception:  # noqa: BLE001 - for the parent to report
        said.write(traceback.format_exc())
    finally:
        output.write_text(said.getvalue())
        os._exit(status)


def finish(pid: int) -> int:
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def complete(scratch: Path, *words: object) -> str:
    status = finish(start(list(words), scratch / "said"))
    said = (scratch / "said").read_text()
    assert status == 0, f"{words}: exit status {status}\n{said}"
    return said


def warm_up(site: Site) -> None:
    """Load the kernels once for all the forks, without starting any thread."""
    trial = load_trial(site.trial)
    recording = open_recording(find_recordings(trial)[0], trial)
    estimate_reduced(reduce_blocks(recording.read, recording.info, trial, 0, 1), trial.analysis)


def soak(scratch: Path, n_kills: int, seed: int) -> Counter[str]:
    rng, tally = random.Random(seed), Counter[str]()
    site, archive = Site(scratch / "site", rng), scratch / "archive"
    warm_up(site)
    run = ["run", site.trial, "--no-prefect", "--settle", 0, "--out"]
    commands = {"run": [*run, archive], "clean": [CLEAN[0], archive, *CLEAN[1:]]}
    events = [site.add_file, site.grow_file, site.rename_folder, site.rename_file]
    events += [site.copy_file_over_itself, site.lengthen_log, site.change_settings]
    complete(scratch, *commands["run"])
    while tally["killed run"] + tally["killed clean"] < n_kills:
        names = rng.choice([["run"], ["run", "run"], ["run", "clean"], ["run", "run", "clean"]])
        is_spared = rng.random() < 0.2
        fates = [0 if is_spared else round(2 ** rng.uniform(0, 9)) for _ in names]
        outputs = [scratch / f"said-{n}" for n in range(len(names))]
        pids = [start(commands[n], *each) for n, *each in zip(names, outputs, fates, strict=True)]
        time.sleep(rng.uniform(0, 0.4))
        (event := rng.choice(events))()
        tally[event.__name__.replace("_", " ")] += 1
        for name, pid, output in zip(names, pids, outputs, strict=True):
            status = finish(pid)
            tally[f"{'killed' if status == -signal.SIGKILL else 'finished'} {name}"] += 1
            # A run may fail on a file that moves under it, but never on the archive.
            said = "" if status in (0, -signal.SIGKILL) else output.read_text()
            is_excused = status == 1 and "damaged" not in said and "unexpected" not in said
            assert not said or is_excused, f"{name}: exit status {status}\n{said}"
        if is_spared:
            complete(scratch, "verify", archive)
            complete(scratch, "export", archive)
    complete(scratch, *commands["run"])
    complete(scratch, *commands["clean"])
    complete(scratch, *run, scratch / "undisturbed")
    exports = [complete(scratch, "export", each) for each in (archive, scratch / "undisturbed")]
    assert exports[0] == exports[1], "the export is not that of an undisturbed run"
    assert "all intact" in complete(scratch, "verify", archive)
    assert "would free 0 B" in complete(scratch, "status", archive)
    tally["rows, all as in an undisturbed run"] = exports[0].count("\n") - 1
    return tally


def main() -> None:
    n_kills, seed, n_plays = map(int, [*sys.argv[1:], *["200", "0", "24"][len(sys.argv) - 1 :]])
    with tempfile.TemporaryDirectory() as scratch:
        harness.print_table(["event", "count"], sorted(soak(Path(scratch), n_kills, seed).items()))
        # After the forks, because it starts threads.
        seeds = range(first := 100 * (seed + 1), first + n_plays)
        actions = sum((play(Path(scratch, str(each)), each, ROUNDS) for each in seeds), Counter())
        harness.print_table(["action, with the model's export", "count"], sorted(actions.items()))


if __name__ == "__main__":
    main()
