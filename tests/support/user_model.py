"""Random user actions on two trials that share an archive, and what its export must then hold.

Each half second of sound, a *tick*, comes from a degree of its own, so a row says which it is.
"""

import itertools
import os
import random
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
from growing_trials import hiss, save, write_sound_trial
from pipeline_kit import doaflow, exported, flip_a_bit

from doaflow.tasks.pipeline import process
from doaflow.tasks.request import Cluster, Run

NAMES = [f"day{day}/{number}.wav" for day in range(3) for number in range(1, 5)]
TICK_SECONDS = 0.5


class ModelTrial:
    def __init__(self, folder, rng, *, join, is_named):
        self.folder, self.site, self._rng, self._join = folder, folder.name, rng, join
        self._keys = f"join = {str(join).lower()}", f'name = "{folder.name}"' * is_named
        self.files = {}  # the ticks in each, by name
        self.owed = {}  # the names under which the last run to see a tick archived it
        self.warned = set()
        self._ticks, self._clock = itertools.count(), itertools.count(10**9)
        self.change_a_setting()
        self.add()

    def run(self, archive):
        """The oracle: a tick is owed until other sound is archived at a path where it was last."""
        trial = str(self.folder / "trial.toml")
        request = Run(trial=trial, archive=str(archive), settle_seconds=0, may_be_empty=True)
        summary = process(request, Cluster())
        assert all("of this name from another folder" in f.reason for f in summary.failures)
        refused = {name for each in summary.failures for name in self._files_of(each.recording)}
        read = {name: ticks for name, ticks in self.files.items() if name not in refused}
        self.owed = {tick: names for tick, names in self.owed.items() if not names & read.keys()}
        for tick in set().union(*read.values()):
            self.owed[tick] = {name for name, ticks in read.items() if tick in ticks}
        for text, recordings in summary.warnings.items():
            if "may be doubles" in text:
                names = (name for each in recordings for name in self._files_of(each))
                self.warned.update(*map(self.files.get, names))

    def check(self, rows):
        seconds = Counter()
        for row in (row for row in rows if row["site"] == self.site):
            tick = round(float(row["azimuth"])) % 360 - 180 * (self.site == "south")
            assert 0 <= tick < 180, f"{self.site} has the other trial's bearing"
            seconds[tick] += float(row["end_s"]) - float(row["start_s"])
        assert not [t for t in self.owed if seconds[t] < TICK_SECONDS], f"{self.site} lost ticks"
        doubled = {tick for tick, total in seconds.items() if total > TICK_SECONDS}
        assert not doubled - self.warned, f"{self.site} doubled ticks without a warning"

    def add(self):
        """Perhaps under a name that has been used, or is in use."""
        self._write(self._rng.choice(NAMES), [next(self._ticks)])

    def grow(self):
        name = self._rng.choice(sorted(self.files))
        self._write(name, [*self.files[name], next(self._ticks)])

    def delete(self):
        del self.files[name := self._rng.choice(sorted(self.files))]
        (self.folder / name).unlink()

    def rename(self):
        old = self._rng.choice(sorted(self.files))
        self._move(old, self._rng.choice([name for name in NAMES if name != old]))

    def rename_folder(self):
        old, new = self._rng.sample(["day0", "day1", "day2"], 2)
        for name in [name for name in self.files if name.startswith(old)]:
            self._move(name, name.replace(old, new))

    def copy(self):
        ticks = self.files[self._rng.choice(sorted(self.files))]
        self._write(self._rng.choice(NAMES), ticks)

    def move_trial(self):
        """By copying, which gives new times. It is run at once, before anything else changes."""
        moved = self.folder.with_name(f"{self.site}-{next(self._clock)}")
        shutil.copytree(self.folder, moved, copy_function=shutil.copyfile)
        shutil.rmtree(self.folder)
        self.folder = moved

    def change_a_setting(self):
        recordings, array = self._keys
        array += f"\nheading = {self._rng.choice([0, 90])}"
        block = self._rng.choice([TICK_SECONDS, TICK_SECONDS / 2])
        trial = write_sound_trial(self.folder, recordings, array, block_seconds=block)
        trial.write_text(f'{trial.read_text()}[labels]\nsite = "{self.site}"\n')

    def _files_of(self, recording):
        folder = recording.partition("/")[0] if self._join else recording
        return [name for name in self.files if name.startswith(folder)]

    def _move(self, old, new):
        (self.folder / new).parent.mkdir(exist_ok=True)
        (self.folder / old).replace(self.folder / new)
        self.files[new] = self.files.pop(old)

    def _write(self, name, ticks):
        azimuths = [tick + 180 * (self.site == "south") for tick in ticks]
        sounds = [hiss(azimuth, TICK_SECONDS, seed=azimuth) for azimuth in azimuths]
        os.utime(save(self.folder / name, np.concatenate(sounds)), (0, next(self._clock)))
        self.files[name] = ticks


def damage_a_record(archive, rng):
    victim = rng.choice(sorted(archive.glob("commits/recordings*/*")))
    rng.choice([flip_a_bit, Path.unlink, lambda path: path.write_bytes(b"")])(victim)
    is_noticed = victim.exists() or "spare" not in str(victim.parent)
    doaflow("verify", archive, "--repair", expect=int(is_noticed))


def play(folder, seed, n_rounds):
    """Returns how often each action was taken. The seed's last two bits choose the set-up."""
    rng, archive, tally = random.Random(seed), folder / "archive", Counter()
    keys = {"join": bool(seed & 1), "is_named": bool(seed & 2)}
    trials = [ModelTrial(folder / site, rng, **keys) for site in ("north", "south")]
    edits = ["add"] * 3 + ["grow", "delete", "rename", "rename_folder", "copy", "change_a_setting"]
    for _ in range(n_rounds):
        trial = rng.choice(trials)
        for action in rng.choices(edits, k=rng.randint(1, 3)):
            getattr(trial, action if trial.files else "add")()
            tally[action.replace("_", " ")] += 1
        trial.run(archive)
        if (chance := rng.random()) < 0.1:
            trial.move_trial()
            trial.run(archive)
            tally["move trial"] += 1
        elif chance < 0.3 and any(archive.glob("commits/recordings/*")):
            damage_a_record(archive, rng)
            tally["damage a record"] += 1
        elif chance < 0.6:
            doaflow("clean", archive, "--superseded", "--older-than", 0)
            tally["clean"] += 1
        rows = exported(archive)
        for each in trials:
            each.check(rows)
    doaflow("verify", archive)
    return tally + Counter({"run": n_rounds})
