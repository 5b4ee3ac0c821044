"""Part-blocks, gaps filled with zeros, loud channels and arrays of an unlikely size."""

import numpy as np
import pytest
import scipy.signal
from field_signals import (
    RATE,
    circle,
    covariances,
    estimate_samples,
    in_memory,
    line,
    reduce_samples,
    snapshots,
    sound,
)

from doaflow.storage.files.errors import RecordingError
from doaflow.tasks.reduce.framing import plan_blocks
from doaflow.tasks.reduce.health import ChannelState

RING = circle(6)
OFFSETS = np.array([30, -20, 50, 10, 40, 25])


def scene(azimuths=(70,), seconds=1, seed=0):
    return sound(np.random.default_rng(seed), RING, azimuths, round(seconds * RATE))


@pytest.mark.parametrize("narrowband", [False, True])
def test_the_last_part_block_is_a_short_block_of_its_own(narrowband):
    samples, keys, positions = scene(seconds=1.2), {}, RING
    if narrowband:
        positions, keys = line(16, 0.5), {"wavelength": 1.0}
        samples = snapshots(np.random.default_rng(0), positions, [70], RATE + 9)
    whole = reduce_samples(samples, positions, block_seconds=1, **keys)
    alone = reduce_samples(samples[RATE:], positions, **keys)
    assert (whole.start_s[1], whole.end_s[1]) == (1, len(samples) / RATE)
    assert whole.n_snapshots[1] == alone.n_snapshots[0]
    np.testing.assert_allclose(covariances(whole)[1], covariances(alone)[0], atol=1e-12)


def test_an_end_that_is_left_out_is_told():
    short = reduce_samples(scene(seconds=1.05), RING, block_seconds=1)
    assert short.sizes["block"] == 1
    assert short.notes == ["the end after its last whole block is too short to be analysed"]
    ragged = reduce_samples(scene(), RING, info={"gaps": [(2, RATE - 500, RATE)]})
    assert "only the period they share" in ragged.notes[0]


def red(samples):
    return scipy.signal.lfilter([1], [1, -1.98, 0.9801], samples, axis=0)


@pytest.mark.parametrize("colour", [lambda x: x, lambda x: x + OFFSETS, red])
@pytest.mark.parametrize(
    "spans",
    [[(3000, 4500)] * 6, [(0, 900)] * 6, [(3000 + 90 * n, 4000 + 50 * n) for n in range(6)]],
)
def test_a_zero_filled_gap_on_all_channels_is_left_out(colour, spans):
    samples = colour(scene())
    for channel, (start, stop) in enumerate(spans):
        samples[start:stop, channel] = 0
    result = estimate_samples(samples, RING)
    assert result.azimuth.values.tolist() == [[pytest.approx(70, abs=1)]]
    assert not result.channel_state.any()
    assert "filled with zeros" in result.notes[0]
    assert result.n_snapshots < 0.95 * reduce_samples(scene(), RING).n_snapshots


@pytest.mark.parametrize("dtype", ["i4", "f4"])
def test_zeros_on_one_channel_are_missing_samples_and_on_most_of_a_block_a_gap(dtype):
    samples = (1000 * (scene(seconds=3) + OFFSETS)).astype(dtype)
    samples[100:110, 2] = samples[RATE + 200 : 2 * RATE - 200] = 0
    reduced = reduce_samples(samples, RING, block_seconds=1)
    assert reduced.block_status.values.tolist() == ["ok", "gap", "ok"]
    assert reduced.channel_state.values[0].tolist() == [0, 0, ChannelState.MISSING, 0, 0, 0]
    assert not reduced.channel_state[2].any()


def test_silence_around_a_sound_is_no_gap():
    fading = np.rint(300 * scene() * np.exp(-abs(np.arange(RATE) - 4000) / 100)[:, None]).astype(
        "i2"
    )
    slow = np.rint(red(scene([])) / 50).astype("i2")
    ramped = scene() * ((np.arange(RATE) % 2000 - 500) / 80).clip(0, 1)[:, None]
    ramped *= (np.arange(RATE)[::-1] % 2000 / 80).clip(0, 1)[:, None]
    for samples in (fading, slow, ramped):
        reduced = reduce_samples(samples, RING)
        assert (reduced.notes, ChannelState.MISSING in reduced.channel_state) == ([], False)
    click = scene() * (abs(np.arange(RATE) - 4000) < 100)[:, None]
    assert estimate_samples(click, RING).azimuth.values[0, 0] == pytest.approx(70, abs=3)


@pytest.mark.parametrize(
    ("positions", "gains"),
    [
        (RING, [1, 10, 1, 1, 1, 1]),
        (RING, [1e3, 1, 1, 50, 1, 1]),
        (line(4), [20, 1, 20, 1]),
        (line(2), [1, 100]),
    ],
)
@pytest.mark.parametrize("method", ["auto", "bartlett"])
def test_a_loud_channel_does_not_silence_the_others(positions, gains, method):
    samples = sound(np.random.default_rng(0), positions, [70]) * gains
    result = estimate_samples(samples, positions, method=method)
    assert result.azimuth.values.tolist() == [[pytest.approx(70, abs=1)]]
    assert ((result.channel_state[0] == ChannelState.LOUD) == (np.array(gains) > 1)).all()
    assert "far louder than the rest" in result.warning


def notes_for(positions, dtype="f8", **keys):
    return plan_blocks(*in_memory(np.zeros((RATE, 1), dtype), positions, **keys)).notes


@pytest.mark.parametrize(
    "shape", [line(2), line(4), RING, np.random.default_rng(0).uniform(0, 0.1, (5, 3))]
)
@pytest.mark.parametrize(
    "keys", [{"fft_size": None}, {"tones": [2000]}, {"wavelength": 0.1, "dtype": "c16"}]
)
def test_a_wrong_unit_is_told_once_on_any_geometry(shape, keys):
    assert notes_for(shape, **keys) == ()
    for scale, words in ((1e-3, "can hardly tell"), (100, "look alike"), (1000, "look alike")):
        (note,) = notes_for(shape * scale, **keys)
        assert words in note


def test_slips_in_single_rows_and_a_single_place():
    assert "0 and 5 are at the same" in notes_for([*RING[:5], RING[0]])[0]
    assert any("channel 5 lies 80" in note for note in notes_for([*RING[:5], RING[5] * 1001]))
    info, trial = in_memory(scene(), RING, info={"positions": [(1, 2, 3)] * 6})
    with pytest.raises(RecordingError, match="all sensors are at the same position"):
        plan_blocks(info, trial)
