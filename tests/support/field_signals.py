"""Signals from known directions, and short cuts through the signal side of the pipeline.

The signals are made here from delays, without the project's simulator or steering vectors.
"""

import json
from pathlib import Path

import numpy as np

from doaflow.storage.recordings.discovery import find_recordings
from doaflow.storage.recordings.recording import RecordingInfo, open_recording
from doaflow.storage.trial.positions import Geometry
from doaflow.storage.trial.trial_file import Trial, load_trial
from doaflow.tasks.reduce.covariances import plan_blocks, reduce_blocks
from doaflow.tasks.stages.estimate import estimate_reduced

SPEED = 343.0
RATE = 8000
BAND = [400, 3000]


def line(count, spacing=0.05):
    return np.column_stack([spacing * np.arange(count), np.zeros(count), np.zeros(count)])


def circle(count, radius=0.08):
    turns = 2 * np.pi * np.arange(count) / count
    return radius * np.column_stack([np.cos(turns), np.sin(turns), np.zeros(count)])


def leads(positions, azimuth, speed=SPEED):
    """Seconds by which each sensor hears a source before the origin does."""
    turn = np.radians(azimuth)
    return np.asarray(positions) @ [np.cos(turn), np.sin(turn), 0] / speed


def advanced(signal, seconds, rate=RATE):
    """(time, channel) copies of a real signal, each earlier by its own time."""
    frequencies = np.fft.rfftfreq(len(signal), 1 / rate)
    shift = np.exp(2j * np.pi * np.outer(frequencies, seconds))
    return np.fft.irfft(np.fft.rfft(signal)[:, None] * shift, len(signal), axis=0)


def sound(rng, positions, azimuths, n=RATE, noise=0.3, rate=RATE, speed=SPEED, coherent=False):
    """White sources of unit variance in white noise, whose deviation may differ by channel."""
    samples = noise * rng.standard_normal((n, len(positions)))
    signal = rng.standard_normal(n)
    for azimuth in azimuths:
        signal = signal if coherent else rng.standard_normal(n)
        samples += advanced(signal, leads(positions, azimuth, speed), rate)
    return samples


def complex_noise(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def snapshots(rng, positions, azimuths, n=200, noise=0.3, coherent=False):
    """Narrowband (time, channel) samples at a wavelength of 1."""
    samples = noise * complex_noise(rng, n, len(positions))
    signal = complex_noise(rng, n)
    for azimuth in azimuths:
        signal = signal * np.exp(2j * np.pi * rng.random()) if coherent else complex_noise(rng, n)
        samples += np.outer(signal, np.exp(2j * np.pi * leads(positions, azimuth, 1.0)))
    return samples


def in_memory(samples, positions, *, array=None, info=None, **analysis):
    """The info and the trial of samples that are in no file."""
    if not {"wavelength", "tones"} & set(analysis):
        analysis = {"band": BAND, "fft_size": 256} | analysis
    points = tuple(map(tuple, np.asarray(positions).tolist()))
    array = {"positions": Geometry(points=points), "speed": SPEED} | (array or {})
    trial = Trial(recordings={"files": "*"}, array=array, analysis=analysis, path="trial.toml")
    known = {
        "name": "memory",
        "format": "NPY",
        "n_samples": len(samples),
        "channel_ids": [str(n) for n in range(len(points))],
        "channel_numbers": range(len(points)),
        "dtype": samples.dtype.name,
        "sample_rate": RATE,
        "positions": points,
    }
    return RecordingInfo(**known | (info or {})), trial


def reduce_all(read, info, trial):
    return reduce_blocks(read, info, trial, 0, plan_blocks(info, trial).n_blocks)


def reduce_samples(samples, positions, **keys):
    info, trial = in_memory(samples, positions, **keys)
    return reduce_all(lambda start, stop: samples[start:stop], info, trial)


def estimate_samples(samples, positions, **keys):
    analysis = in_memory(samples, positions, **keys)[1].analysis
    return estimate_reduced(reduce_samples(samples, positions, **keys), analysis)


def covariances(reduced):
    factor = reduced.factor.values.astype(complex)
    return factor @ factor.conj().swapaxes(-1, -2)


def write_trial(folder, files, *, recordings=None, array=None, analysis=None):
    """A trial file for four sensors in a line. A key given as None is left out."""
    tables = {
        "recordings": {"files": files} | (recordings or {}),
        "array": {"positions": line(4).tolist(), "speed": SPEED} | (array or {}),
        "analysis": analysis or {"band": BAND, "fft_size": 256, "n_sources": 1},
    }
    lines = []
    for table, keys in tables.items():
        lines += [f"{table}.{k} = {json.dumps(v)}" for k, v in keys.items() if v is not None]
    path = Path(folder, "trial.toml")
    path.write_text("\n".join(lines))
    return path


def open_all(folder, files, **tables):
    trial = load_trial(write_trial(folder, files, **tables))
    return [open_recording(found, trial) for found in find_recordings(trial)]


def open_one(folder, files, **tables):
    (recording,) = open_all(folder, files, **tables)
    return recording


def read_all(recording):
    return recording.read(0, recording.info.n_samples)


def directions(folder, files, **tables):
    """The estimates of each recording, by name."""
    trial = load_trial(write_trial(folder, files, **tables))
    results = {}
    for found in find_recordings(trial):
        recording = open_recording(found, trial)
        reduced = reduce_all(recording.read, recording.info, trial)
        results[found.name] = estimate_reduced(reduced, trial.analysis)
    return results
