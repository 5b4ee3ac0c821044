"""`listen` beside pyroomacoustics, its pace, `events` beside `track`, and bands in one run."""

import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import harness
import numpy as np
import pipeline_harness
import soundfile
from bench_tracks import extend_archive

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from field_signals import SPEED, circle, line
from pipeline_kit import doaflow
from sound_scenes import arriving, hiss, in_band, off, process, table

RATE, SECONDS, BAND, FRAME = 16_000, 10, (300, 3400), 512
RING, LINE = circle(8, 0.1), line(8, 0.05) - [0.175, 0, 0]
# Positions, the wanted source's first and last azimuth, the other's, and the array's RMS errors.
SCENES = {
    "ring, exact": (RING, (40, 40), 150, 0.0),
    "ring, 1 mm and 2% off": (RING, (40, 40), 150, 1.0),
    "ring, 3 mm and 6% off": (RING, (40, 40), 150, 3.0),
    "line, 1 mm and 2% off, 20° apart": (LINE, (70, 70), 90, 1.0),
    "ring, 1 mm and 2% off, moving 60°": (RING, (20, 80), 200, 1.0),
}


def clarity(heard: np.ndarray, truth: np.ndarray) -> float:
    """Scale-invariant SDR within the band, at the best delay: the peer's is a sensor's."""
    heard = in_band(np.resize(heard, len(truth)), BAND, RATE)
    spectrum = np.fft.rfft(heard)
    overlaps = np.fft.irfft(spectrum * np.fft.rfft(truth).conj(), 64 * len(truth))
    turns = np.fft.rfftfreq(len(truth)) * overlaps.argmax() / 64
    heard = np.fft.irfft(spectrum * np.exp(2j * np.pi * turns))[FRAME:-FRAME]
    truth = truth[FRAME:-FRAME]
    part = truth * (heard @ truth) / (truth @ truth)
    return float(20 * np.log10(np.linalg.norm(part) / np.linalg.norm(heard - part)))


def peer(samples, positions, azimuths, levels, noise, kind: str) -> np.ndarray:
    """It is told the true directions (a mover's middle one), the levels and the noise."""
    import pyroomacoustics as pra

    pra.constants.set("c", SPEED)
    beam = pra.Beamformer(positions[:, :2].T, RATE, N=FRAME)
    if kind == "delay and sum":
        beam.far_field_weights(np.radians(azimuths[0]))
    else:
        ours, theirs = (
            pra.SoundSource(100 * np.array([np.cos(turn), np.sin(turn)]))
            for turn in np.radians(azimuths)
        )
        density = levels[1] ** 2 * RATE / 2 / np.ptp(BAND)
        covariance = noise**2 / density * np.eye(len(positions))
        beam.rake_max_sinr_weights(ours, theirs, R_n=covariance, attn=False, ff=True)
    beam.signals = samples.T
    return beam.process(FD=False)


def beside_the_peer(folder: Path) -> Iterator[list[str]]:
    for number, (name, (positions, path, other, error)) in enumerate(SCENES.items()):
        rng, levels, noise = np.random.default_rng(number), (0.02, 0.04), 0.002
        ours, theirs = (level * hiss(rng, SECONDS, BAND, RATE) for level in levels)
        true = positions + 1e-3 * error * rng.standard_normal(positions.shape)
        samples = arriving(ours, true, np.linspace(*path, len(ours)), RATE)
        samples += arriving(theirs, true, other, RATE)
        samples *= 1 + 0.02 * error * rng.standard_normal(len(true))
        samples += noise * rng.standard_normal(samples.shape)
        (place := folder / str(number)).mkdir()
        soundfile.write(place / "a.wav", samples, RATE)
        archive = process(place, positions, band=BAND, block_seconds=0.5)
        tracks = table("track", archive, "--summary")
        track = min(tracks, key=lambda row: off(row["first_azimuth"], path[0]))["track"]
        listen = partial(doaflow, "listen", archive, "--track", track, "-o", place / "out.wav")
        listen()
        told = partial(peer, samples, positions, (np.mean(path), other), levels, noise)
        heard = soundfile.read(place / "out.wav")[0], told("MVDR"), told("delay and sum")
        times = harness.side_by_side(listen, partial(told, "MVDR"), rounds=3)
        yield [
            name,
            *(f"{clarity(each, ours):.1f}" for each in heard),
            f"{times[0] / times[1]:.2f}",
        ]


def pace(folder: Path) -> Iterator[list[str]]:
    for seconds in (60, 600):
        trial = pipeline_harness.write_trial(folder / f"pace{seconds}", seconds)
        archive, out = trial.parent / "archive", trial.parent / "out.wav"
        pipeline_harness.doaflow("run", trial, "--out", archive, "--no-prefect", "--settle", "0")
        track = table("track", archive, "--summary")[0]["track"]
        cost = pipeline_harness.doaflow("listen", archive, "--track", track, "-o", out)
        speed = seconds / cost.own_cpu_seconds
        yield [seconds, f"{cost.own_cpu_seconds:.1f}", f"{speed:.0f}", f"{cost.own_megabytes:.0f}"]


def beside_track(folder: Path) -> Iterator[list[str]]:
    extend_archive(folder / "long", 0, 1_000_000)
    for words in (["track"], ["track", "--summary"], ["events"]):
        cost = pipeline_harness.doaflow(*words, folder / "long", "-o", folder / "out.csv")
        yield [f"`{' '.join(words)}`", f"{cost.own_cpu_seconds:.1f}", f"{cost.own_megabytes:.0f}"]


def bands_at_once(folder: Path) -> Iterator[list[str]]:
    trial = pipeline_harness.write_trial(folder / "bands", 60)
    text, bands = trial.read_text(), [[500, 1200], [1200, 2000], [2000, 3000], [3000, 4000]]

    def seconds(key: str, value: list) -> float:
        trial.write_text(re.sub(r"band = .*", f"{key} = {value}", text))
        shutil.rmtree(archive := trial.parent / "archive", ignore_errors=True)
        return pipeline_harness.run(trial, archive, "--no-prefect", "--workers", 1).seconds

    apart, together = sum(seconds("band", band) for band in bands), seconds("bands", bands)
    yield [f"{apart:.1f}", f"{together:.1f}", f"{together / apart:.2f}"]


PARTS = {
    "bands": (("four runs, seconds", "one run of four bands", "ratio"), bands_at_once),
    "clarity": (
        ("scene", "`listen`, dB", "MVDR", "delay and sum", "time over MVDR's"),
        beside_the_peer,
    ),
    "pace": (("seconds of 16 channels at 48 kHz", "processor s", "times real time", "MB"), pace),
    "events": (("a million blocks", "processor s", "peak MB"), beside_track),
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in sys.argv[1:] or PARTS:
            harness.print_table(PARTS[part][0], PARTS[part][1](Path(scratch)))
