import tracemalloc

import numpy as np
import pytest
import scipy.signal
import xarray as xr
from field_signals import (
    RATE,
    advanced,
    complex_noise,
    covariances,
    in_memory,
    leads,
    line,
    reduce_all,
    reduce_samples,
    sound,
)

from doaflow.storage.files.errors import RecordingError
from doaflow.tasks.reduce import reducer
from doaflow.tasks.reduce.covariances import plan_blocks, reduce_blocks


@pytest.mark.parametrize("dtype", ["f8", "i2", "c16"])
def test_covariances_are_scipys_cross_spectra(dtype):
    rng = np.random.default_rng(0)
    samples = 1000 * sound(rng, line(4), [50])
    keys = {}
    if dtype == "c16":
        samples = samples + 1000 * complex_noise(rng, RATE, 4)
        keys = {"info": {"center_frequency": 5000.0}, "band": [2000, 4500]}
    reduced = reduce_samples(samples := samples.astype(dtype), line(4), **keys)
    rows = samples.T.astype(np.result_type(dtype, float))
    frequencies, density = scipy.signal.csd(
        rows[None], rows[:, None], RATE, nperseg=256, detrend=False, return_onesided=not keys
    )
    offsets = reduced.frequency.values - (5000 if keys else 0)
    expected = density[..., [list(frequencies).index(offset) for offset in offsets]] * RATE / 256
    found = covariances(reduced)[0].transpose(1, 2, 0)
    np.testing.assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


def test_a_tones_power_is_its_variance_between_bins_too():
    samples = 3 * np.cos(2 * np.pi * 1015.6 * np.arange(RATE)[:, None] / RATE + [0, 1, 2])
    reduced = reduce_samples(samples, line(3), tones=[1015.6], fft_size=256)
    np.testing.assert_allclose(covariances(reduced)[0, 0].diagonal(), 4.5, rtol=1e-4)


@pytest.mark.slow
def test_effective_snapshots_and_bins_predict_the_scatter_of_noise():
    noise = np.random.default_rng(0).standard_normal((3000 * 288, 2))
    keys = {"fft_size": 64, "block_snapshots": 8, "channel_health": False}
    reduced = reduce_samples(noise, line(2), **keys)
    matrices = covariances(reduced)
    cross = matrices[..., 0, 1] / matrices[..., 0, 0].real.mean()
    assert 1 / cross.var() == pytest.approx(reduced.n_snapshots.values[0], rel=0.015)
    n_independent = reduced.n_snapshots.values[0] * cross.shape[1] / reduced.bin_redundancy
    assert 1 / cross.mean(axis=1).var() == pytest.approx(n_independent, rel=0.06)


@pytest.mark.parametrize("narrowband", [False, True])
def test_ranges_do_not_matter_and_only_their_samples_are_read(narrowband):
    rng = np.random.default_rng(0)
    samples = complex_noise(rng, RATE, 4) if narrowband else sound(rng, line(4), [50])
    samples[3000:3100, 2] = np.nan
    keys = {"block_seconds": 0.1234, "overlap": 0.3} | ({"wavelength": 1.0} if narrowband else {})
    info, trial = in_memory(samples, line(4), info={"start_ns": 10**18}, **keys)
    plan, parts = plan_blocks(info, trial), []
    for first, last in ((0, 1), (1, 5), (5, plan.n_blocks)):
        low, high = plan.samples_read(first, last)

        def read(start, stop, low=low, high=high):
            assert low <= start < stop <= high
            return samples[start:stop]

        parts.append(reduce_blocks(read, info, trial, first, last))
    whole = reduce_all(lambda start, stop: samples[start:stop], info, trial)
    xr.testing.assert_identical(xr.concat(parts, "block", data_vars="minimal"), whole)
    np.testing.assert_allclose(
        whole.start_s, 0.1234 * 0.7 * np.arange(11 + narrowband), atol=1 / RATE
    )
    assert whole.factor[0].nbytes == plan.bytes_per_block


def test_a_long_block_is_the_same_in_pieces(monkeypatch):
    samples = sound(np.random.default_rng(0), line(4), [50])
    whole = covariances(reduce_samples(samples, line(4)))
    monkeypatch.setattr(reducer, "PIECE_VALUES", 5000)
    pieces = covariances(reduce_samples(samples, line(4)))
    np.testing.assert_allclose(pieces, whole, atol=1e-4 * abs(whole).max())


def test_memory_is_bounded_when_a_whole_file_is_one_block():
    noise = np.random.default_rng(0).integers(-999, 999, (2**19, 4), np.int16)
    info, trial = in_memory(noise, line(4), info={"n_samples": 2**23})
    reduce_samples(noise[:RATE], line(4))
    tracemalloc.start()
    reduced = reduce_all(lambda start, stop: noise[: stop - start].copy(), info, trial)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert reduced.sizes["block"] == 1
    assert peak < 2**23 * 4 * 2 * 0.75


def test_offsets_and_trends_leave_no_trace():
    samples = sound(np.random.default_rng(0), line(4), [])
    drifting = samples + 1e7 + 1e5 * np.linspace(0, 1, RATE)[:, None]
    clean, found = (reduce_samples(x, line(4), band=[0, 4000]) for x in (samples, drifting))
    np.testing.assert_allclose(covariances(found), covariances(clean), atol=1e-9)
    assert found.usable_bin.all()
    assert (found.frequency.min(), found.frequency.max()) == (62.5, 4000 - 31.25)


def test_bins_that_a_loud_neighbour_leaks_into_are_set_aside():
    rng = np.random.default_rng(0)
    quiet = sound(rng, line(4), [], noise=1)
    hum = advanced(3000 * np.sin(2 * np.pi * 297 * np.arange(RATE) / RATE), leads(line(4), 30))
    reduced = reduce_samples(quiet + hum, line(4))
    leaked = covariances(reduce_samples(hum, line(4)))[0, :, 0, 0].real / (2 / 256)
    usable = reduced.usable_bin.values[0].astype(bool)
    assert leaked.max() > 100
    assert leaked[usable].max() < 0.1
    assert leaked[~usable].min() > 0.005


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"band": [400, 4500]}, "Nyquist frequency, 4000 Hz"),
        ({"band": [401, 402]}, "no usable bin"),
        ({"block_seconds": 0.01}, "a block has 80 samples, fewer than one frame"),
        ({"wavelength": 1.0}, "its samples are real"),
        ({"tones": [1000, 1010], "fft_size": 256}, "62.5 Hz or more from each other"),
        ({"info": {"sample_rate": None}}, "set recordings.sample_rate"),
        ({"info": {"dtype": "complex64"}}, "needs recordings.center_frequency"),
        ({"info": {"dtype": "complex64", "center_frequency": 1e6}, "band": [2e6, 3e6]}, "996000"),
        ({"info": {"n_samples": 2**43}, "block_seconds": 1}, "blocks; the limit"),
        ({"array": {"speed": 0.343}}, "no two sensors .* check the units"),
        ({"array": {"drop": [7]}}, "array.drop names 7"),
    ],
)
def test_an_analysis_that_does_not_fit_names_the_file_and_the_cause(keys, cause):
    with pytest.raises(RecordingError, match=f"^memory: .*{cause}"):
        reduce_samples(np.zeros((RATE, 4)), line(4), **keys)


def test_reduced_blocks_survive_zarr(tmp_path):
    reduced = reduce_samples(sound(np.random.default_rng(0), line(4), [50]), line(4))
    reduced.drop_vars("time").to_zarr(tmp_path, consolidated=False)
    stored = xr.open_zarr(tmp_path, consolidated=False).load()
    np.testing.assert_array_equal(stored.factor, reduced.factor)
    assert stored.attrs == reduced.attrs


def test_ragged_ends_cost_neither_a_channel_nor_a_block():
    samples = sound(np.random.default_rng(0), line(4), [50])
    info = {"gaps": [(1, 0, 3), (2, RATE - 5, RATE)]}
    for keys, n_blocks in (({}, 1), ({"block_seconds": 0.5}, 2)):
        reduced = reduce_samples(samples, line(4), info=info, **keys)
        assert reduced.channel_state.values.tolist() == [[0] * 4] * n_blocks
        assert (reduced.start_s[0] * RATE, reduced.end_s[-1] * RATE) == (3, RATE - 5)


def test_a_timing_step_costs_its_channel_one_block_and_is_corrected_after():
    samples = sound(np.random.default_rng(0), line(4), [90], 3 * RATE, noise=0.01)
    samples[12_000:, 1] = advanced(samples[:, 1], [0.4 / RATE])[12_000:, 0]
    reduced = reduce_samples(
        samples, line(4), info={"offsets": [(1, 12_000, 0.4)]}, block_seconds=1
    )
    assert reduced.channel_state.values[:, 1].tolist() == [0, 6, 0]
    assert abs(np.angle(covariances(reduced)[[0, 2], :, 0, 1])).max() < 0.02
