"""Trials that grow, and what a run on them reads and writes."""

import builtins
import contextlib
from pathlib import Path

import numpy as np
import pytest
import soundfile
from pipeline_kit import exported, run

RATE = 4000
RING = [[round(0.1 * np.cos(a).item(), 4), round(0.1 * np.sin(a).item(), 4)] for a in range(5)]


def hiss(azimuth, seconds, seed=0):
    """(time, sensor) as 16-bit samples: a white source 20 dB above the noise."""
    rng, count = np.random.default_rng(seed), round(seconds * RATE)
    lead = np.array(RING) @ [np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))] / 343
    turns = np.exp(2j * np.pi * np.outer(np.fft.rfftfreq(count, 1 / RATE), lead))
    wave = np.fft.irfft(np.fft.rfft(rng.normal(size=count))[:, None] * turns, count, axis=0)
    return (3000 * wave + 300 * rng.normal(size=wave.shape)).astype("int16")


def save(path, samples):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, RATE)
    return path


def add_files(folder, numbers, seconds=1):
    for n in numbers:
        save(folder / f"{n:02}.wav", hiss(10 * n, seconds, seed=n))


def write_sound_trial(folder, recordings="", array="", positions=RING, **analysis):
    keys = {"band": [400, 1500], "block_seconds": 0.5, "method": '"bartlett"', "n_sources": 1}
    lines = "\n".join(f"{k} = {v}" for k, v in (keys | analysis).items() if v is not None)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "trial.toml").write_text(
        f'[recordings]\nfiles = ["**/*.wav"]\n{recordings}\n'
        f"[array]\npositions = {positions}\nspeed = 343\n{array}\n[analysis]\n{lines}\n"
    )
    return folder / "trial.toml"


def write_log(path, seconds):
    rows = "".join(f"{t / 4},{(350 + 0.5 * t) % 360}\n" for t in range(4 * seconds + 1))
    path.write_text(f"time (s),heading\n{rows}")


def size_of(folder):
    return sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())


def fresh_export(trial, folder, *words):
    """That of a first run, into an archive of its own under `folder`."""
    archive = folder / f"fresh-{len(list(folder.glob('fresh-*')))}"
    run(trial, archive, *words)
    return exported(archive)


@contextlib.contextmanager
def files_opened(folder):
    """The names of the recordings under `folder` that this process opens, once for each time."""
    opened, real = [], builtins.open

    def watched(file, *others, **options):
        if str(file).startswith(str(folder)) and not str(file).endswith((".toml", ".csv")):
            opened.append(Path(file).name)
        return real(file, *others, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(builtins, "open", watched)
        yield opened
