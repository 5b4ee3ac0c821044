import os
from pathlib import Path

import numpy as np
import pytest
from field_signals import (
    RATE,
    advanced,
    circle,
    covariances,
    leads,
    line,
    reduce_all,
    reduce_samples,
    snapshots,
    sound,
)

from doaflow.storage.recordings.discovery import find_recordings
from doaflow.storage.recordings.recording import open_recording
from doaflow.storage.trial.trial_file import load_trial

SCENES = int(os.environ.get("DOAFLOW_HEALTH_SCENES", "400"))


def faults(reduced, block=0):
    """The channels that are not ok, with their states as the attributes name them."""
    state = reduced.channel_state
    names = dict(zip(state.flag_values, state.flag_meanings.split(), strict=True))
    return {c: names[value] for c, value in enumerate(state.values[block]) if names[value] != "ok"}


def scene(rng, narrowband, azimuths=(70,), count=8):
    if narrowband:
        positions = line(count, 0.5)
        return snapshots(rng, positions, azimuths, 400), positions, {"wavelength": 1.0}
    return sound(rng, line(count), azimuths, 4000), line(count), {}


def clipped(values):
    return values.view(float).clip(-1, 1).view(values.dtype)


FAULTS = [
    ("dead", lambda x, noise: 0 * x),
    ("dead", lambda x, noise: 0 * x + 3),
    ("dead", lambda x, noise: 1e-3 * noise),
    ("dead", lambda x, noise: 1e-4 * x),
    ("clipped", lambda x, noise: clipped(x)),
    ("not_finite", lambda x, noise: np.where(np.arange(len(x)) == 99, np.nan, x)),
    ("not_finite", lambda x, noise: np.where(np.arange(len(x)) == 99, -np.inf, x)),
    ("noisy", lambda x, noise: x + 10 * noise),
    ("reversed", lambda x, noise: -x),
]


@pytest.mark.parametrize("narrowband", [False, True])
@pytest.mark.parametrize(("state", "spoil"), FAULTS)
def test_each_fault_is_found_at_any_scale_and_can_be_ignored(narrowband, state, spoil):
    rng = np.random.default_rng(0)
    samples, positions, keys = scene(rng, narrowband)
    samples[:, 2] = spoil(samples[:, 2].copy(), scene(rng, narrowband, [])[0][:, 0] / 0.3)
    for scale in (1e-30, 1, 1e30):
        with np.errstate(invalid="ignore"):
            scaled = scale * samples
        assert faults(reduce_samples(scaled, positions, **keys)) == {2: state}
    unchecked = reduce_samples(samples, positions, channel_health=False, **keys)
    assert faults(unchecked) == {}
    assert unchecked.block_status.item() == ("not_finite" if state == "not_finite" else "ok")


def test_faults_are_judged_block_by_block():
    samples = (1000 * sound(np.random.default_rng(0), line(6), [70], 3 * RATE)).astype("i2")
    samples[RATE : 2 * RATE, 1] = (30.0 * samples[RATE : 2 * RATE, 1]).clip(-32768, 32767)
    samples[2 * RATE :, 4] = 0
    reduced = reduce_samples(samples, line(6), block_seconds=1, info={"clip_level": 32767})
    assert [faults(reduced, block) for block in range(3)] == [{}, {1: "clipped"}, {4: "dead"}]


@pytest.mark.parametrize(
    ("positions", "azimuths", "wrong"),
    [
        (line(4), [0], [0]),
        (line(4), [100], [2]),
        (line(8), [40, 100], [7]),
        (line(16), [60], [3, 4, 11]),
        (circle(6), [200], [1, 3]),
        (circle(5, 0.5), [315], [4]),
    ],
)
def test_reversed_channels_are_turned_back(positions, azimuths, wrong):
    samples = sound(np.random.default_rng(0), positions, azimuths, noise=1)
    expected = covariances(reduce_samples(samples, positions))
    samples[:, wrong] *= -1
    reduced = reduce_samples(samples, positions)
    assert faults(reduced) == dict.fromkeys(wrong, "reversed")
    np.testing.assert_allclose(covariances(reduced), expected, atol=1e-12)


def test_a_reversal_that_another_would_explain_as_well_is_not_guessed():
    # On five sensors half a wavelength apart, reversing the second equals reversing the fourth.
    samples = snapshots(np.random.default_rng(0), line(5, 0.5), [70], noise=0.05)
    samples[:, 1] *= -1
    assert faults(reduce_samples(samples, line(5, 0.5), wavelength=1.0)) == {}


@pytest.mark.slow
def test_healthy_channels_are_left_alone_in_random_scenes():
    rng, harmed = np.random.default_rng(0), []
    for number in range(SCENES):
        is_wide, count = number % 3 == 0, int(rng.choice([3, 4, 5, 6, 8, 16]))
        half_wave = 0.05 if is_wide else 0.5
        positions = [
            line(count, half_wave * rng.choice([0.3, 1])),
            line(4 * count, half_wave)[np.sort(rng.choice(4 * count, count, replace=False))],
            circle(count, half_wave * count / 6),
            rng.uniform(0, 12 * half_wave, (count, 3)) * [1, 1, 0],
        ][rng.integers(4)]
        azimuths = rng.choice([0, 180, *rng.uniform(0, 360, 6)], rng.integers(5), replace=False)
        noise = 10 ** ((rng.choice([10, 0, -10, -40]) + rng.uniform(-5, 5, count)) / 20)
        mixing = {"noise": noise, "coherent": rng.random() < 0.5}
        if is_wide:
            samples = sound(rng, positions, azimuths, rng.choice([300, 3000]), **mixing)
            keys = {"band": [[400, 3000], [1000, 2000], [1500, 1800]][rng.integers(3)]}
        else:
            samples = snapshots(rng, positions, azimuths, rng.choice([1, 4, 20, 500]), **mixing)
            keys = {"wavelength": 1.0}
        if found := faults(reduce_samples(samples, positions, **keys)):
            harmed.append((number, found))
    assert harmed == []


def test_a_sensor_in_a_standing_waves_null_is_not_dead():
    rng, positions = np.random.default_rng(0), line(7, 0.5)
    pattern = np.cos(np.pi / 2 * np.arange(7))
    samples = snapshots(rng, positions, [90], noise=0) * pattern
    samples += snapshots(rng, positions, [], noise=1e-3)
    assert faults(reduce_samples(samples, positions, wavelength=1.0)) == {}


@pytest.mark.parametrize("dtype", ["i2", "f4"])
@pytest.mark.parametrize("amplitude", [0.6, 3, 100, 30_000])
def test_quiet_samples_and_pure_tones_are_not_clipped(dtype, amplitude):
    tone = advanced(np.sin(2 * np.pi * 441 * np.arange(RATE) / RATE), leads(line(4), 70))
    noise = sound(np.random.default_rng(0), line(4), [], noise=0.2 if amplitude > 3 else 1)
    for samples in (tone, noise.clip(-1, 1) if amplitude > 1e4 else noise):
        counts = np.rint(amplitude * samples).astype(dtype)
        assert faults(reduce_samples(counts, line(4), info={"clip_level": 32767})) == {}


def test_channels_are_dropped_and_inverted_by_hand():
    samples = sound(np.random.default_rng(0), line(4), [70])
    expected = covariances(reduce_samples(samples, line(4)))
    samples[:, 1] *= -1
    keys = {"array": {"invert": [1], "drop": [3]}, "channel_health": False}
    reduced = reduce_samples(samples, line(4), **keys)
    assert faults(reduced) == {3: "dropped"}
    np.testing.assert_allclose(covariances(reduced), expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.skipif(
    "DOAFLOW_RECORDINGS" not in os.environ, reason="DOAFLOW_RECORDINGS names no measured recordings"
)
def test_measured_recordings_show_their_known_faults_and_no_others():
    found = {}
    for path in Path(os.environ["DOAFLOW_RECORDINGS"].split(os.pathsep)[0]).glob("*/trial.toml"):
        trial = load_trial(path)
        for files in find_recordings(trial):
            recording = open_recording(files, trial)
            reduced = reduce_all(recording.read, recording.info, trial)
            for block in range(reduced.sizes["block"]):
                for fault in faults(reduced, block).items():
                    found.setdefault((path.parent.name, *fault), []).append(block)
    assert set(found) == {
        ("infrasound-volcano", 1, "reversed"),
        ("radio-sky", 46, "dead"),
        ("seismic-yellowknife", 15, "missing"),  # twice, six seconds of zeros
    }
    assert len(found["infrasound-volcano", 1, "reversed"]) >= 36


def test_an_event_that_grazes_full_scale_on_every_channel_is_kept():
    samples = sound(np.random.default_rng(0), line(4), [70])
    assert faults(reduce_samples(samples.clip(-2.2, 2.2), line(4))) == {}
    samples[:, 0] = samples[:, 0].clip(-2.2, 2.2)
    assert faults(reduce_samples(samples, line(4))) == {0: "clipped"}
