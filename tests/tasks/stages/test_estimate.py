"""From samples to true bearings."""

import numpy as np
import pytest
import soundfile
from field_files import START, traces, write_sigmf
from field_signals import (
    RATE,
    advanced,
    circle,
    complex_noise,
    directions,
    estimate_samples,
    leads,
    line,
    snapshots,
    sound,
)

from doaflow.storage.files.errors import RecordingError

ONE_SOURCE = {"band": [400, 3000], "fft_size": 256, "n_sources": 1}


def baseband(rng, positions, center, offsets, azimuths):
    """Tones whose phases follow their own frequency, which differs much from the centre."""
    times = np.arange(RATE)[:, None] / RATE
    samples = 0.1 * complex_noise(rng, RATE, len(positions))
    for offset, azimuth in zip(offsets, azimuths, strict=True):
        cycles = offset * times + (center + offset) * leads(positions, azimuth)
        samples += np.exp(2j * np.pi * cycles)
    return samples


def test_tones_on_both_sides_of_the_centre_each_get_their_own_rows(tmp_path):
    positions = line(4, 0.02)
    samples = baseband(np.random.default_rng(0), positions, 5000, [-2510, 0, 1990], [40, 75, 130])
    pattern = write_sigmf(tmp_path, samples, datatype="cf64_le", captures=[{"frequency": 5000}])
    analysis = {"tones": [2490, 5000, 6990], "block_seconds": 0.5, "n_sources": 1}
    array = {"positions": positions.tolist()}
    (result,) = directions(tmp_path, pattern, array=array, analysis=analysis).values()
    np.testing.assert_array_equal(result.frequency, [2490, 5000, 6990] * 2)
    np.testing.assert_array_equal(result.start_s, [0, 0, 0, 0.5, 0.5, 0.5])
    np.testing.assert_allclose(result.azimuth[:, 0], [40, 75, 130] * 2, atol=0.5)
    np.testing.assert_allclose(result.power[:, 0], 1, rtol=0.05)


@pytest.mark.parametrize(
    ("center", "offset", "band"),
    [(5000, -2500, [2000, 3000]), (5000, 2500, [7000, 8000]), (5000, -2500, [-3000, -2000])],
)
def test_a_baseband_band_steers_by_absolute_frequency(center, offset, band):
    samples = baseband(np.random.default_rng(0), line(4, 0.02), center, [offset], [40])
    info = {"center_frequency": center}
    result = estimate_samples(samples, line(4, 0.02), info=info, band=band, n_sources=1)
    assert result.azimuth.item() == pytest.approx(40, abs=1)


def test_a_fixed_heading_turns_both_bearings_of_a_line():
    samples = sound(np.random.default_rng(0), line(4), [60])
    result = estimate_samples(samples, line(4), array={"heading": 350}, n_sources=1)
    found = [result[name].item() for name in ("azimuth", "bearing", "bearing_mirror")]
    np.testing.assert_allclose(found, [60, 20, 140], atol=1)


def test_a_turning_array_keeps_a_source_on_its_true_bearing(tmp_path):
    rng, headings = np.random.default_rng(0), [300, 350, 40, 90]
    # A source due east lies at the azimuth `heading` in the array's own frame.
    samples = np.concatenate([sound(rng, circle(5), [heading]) for heading in headings])
    soundfile.write(tmp_path / "x.wav", samples / 10, RATE)
    rows = [
        f"2024-03-01T13:00:0{second}.{part}+01:00;{heading},0"
        for second, heading in enumerate(headings[:3])
        for part in ("000", "5", "999")
    ]
    (tmp_path / "log.csv").write_text("\n".join(["Time;Heading (deg)", *rows]))
    (result,) = directions(
        tmp_path,
        "x.wav",
        recordings={"start_time": START},
        array={"positions": circle(5).tolist(), "heading": "log.csv"},
        analysis=ONE_SOURCE | {"block_seconds": 1},
    ).values()
    np.testing.assert_allclose(result.bearing[:, 0], [90, 90, 90, np.nan], atol=1)
    assert result.status.values.tolist() == ["ok", "ok", "ok", "no_heading"]
    assert result.time.values[2] == np.datetime64("2024-03-01T12:00:02")


def test_a_calibration_table_undoes_gains_and_phases(tmp_path):
    gains, phases = np.array([0, 6, -6, 3]), np.array([0, 40, 80, 150])
    samples = snapshots(np.random.default_rng(0), line(4), [60], noise=0.01)
    np.save(tmp_path / "x.npy", samples * 10 ** (gains / 20) * np.exp(1j * np.radians(phases)))
    rows = [f"{n},{gains[n]},{phases[n]}" for n in (2, 0, 3, 1)]
    (tmp_path / "c.csv").write_text("\n".join(["sensor,gain (dB),phase", *rows]))
    analysis = {"wavelength": 1.0, "n_sources": 1}
    (result,) = directions(
        tmp_path, "x.npy", array={"calibration": "c.csv"}, analysis=analysis
    ).values()
    assert result.azimuth.item() == pytest.approx(60, abs=0.3)
    assert result.power.item() == pytest.approx(np.mean(abs(samples) ** 2), rel=0.01)


@pytest.mark.parametrize("file_format", ["MSEED", "SAC"])
def test_channels_that_start_a_fraction_of_a_sample_apart_are_aligned(tmp_path, file_format):
    rate, positions, late = 20, line(4, 20), np.array([0, 0.012, 0.074, 0.04])
    signal = np.random.default_rng(0).standard_normal(4000)
    stream = traces(1e4 * advanced(signal, leads(positions, 60) + late, rate), rate)
    for trace, delay in zip(stream, late, strict=True):
        trace.stats.starttime += delay
        trace.write(str(tmp_path / f"{trace.id}.dat"), file_format)
    analysis = {"band": [1, 7], "fft_size": 128, "n_sources": 1, "block_seconds": 90}
    array = {"positions": positions.tolist()}
    (result,) = directions(tmp_path, "*.dat", array=array, analysis=analysis).values()
    np.testing.assert_allclose(result.azimuth[:, 0], 60, atol=0.2)
    assert not result.channel_state.any()


def test_blocks_without_usable_samples_get_a_status_and_no_direction():
    samples = sound(np.random.default_rng(0), line(4), [60], 6 * RATE)
    samples[2 * RATE : 3 * RATE] = 0
    samples[3 * RATE + 9] = np.nan
    samples[5 * RATE :] = samples[5 * RATE :].clip(-0.5, 0.5)
    gaps = {"gaps": [(None, RATE + 5, RATE + 6), (1, 4 * RATE, 5 * RATE)]}
    result = estimate_samples(samples, line(4), info=gaps, block_seconds=1, n_sources=1)
    expected = ["ok", "gap", "silent", "not_finite", "ok", "too_few_channels"]
    assert result.status.values.tolist() == expected
    np.testing.assert_allclose(result.azimuth[:, 0], [60, *[np.nan] * 3, 60, np.nan], atol=1)
    assert result.channel_state.values[4].tolist() == [0, 6, 0, 0]
    only_gap = estimate_samples(samples[: 2 * RATE], line(4), info=gaps)
    assert set(only_gap.variables) == set(result.variables)
    assert (only_gap.status.item(), only_gap.n_sources.item()) == ("gap", 0)


@pytest.mark.parametrize("method", ["gls", "auto"])
def test_a_line_with_holes_carries_on(method):
    samples = snapshots(np.random.default_rng(0), line(8, 0.5), [60, 100])
    samples[:, 2], samples[7, 5] = 0, np.nan
    result = estimate_samples(samples, line(8, 0.5), wavelength=1.0, method=method, n_sources=2)
    np.testing.assert_allclose(np.sort(result.azimuth[0]), [60, 100], atol=0.5)
    assert result.warning == "channel 2: left out where dead; channel 5: left out where not finite"


def test_covariance_files_with_a_flagged_antenna(tmp_path):
    samples = snapshots(np.random.default_rng(0), line(4), [60], noise=0.01)
    matrices = np.array([samples.T @ samples.conj() / 200] * 2)
    matrices[1, 2, :] = matrices[1, :, 2] = np.nan
    np.save(tmp_path / "x.npy", matrices)
    keys = {
        "recordings": {"content": "covariance", "n_snapshots": 200},
        "analysis": {"wavelength": 1.0, "n_sources": 1},
    }
    (result,) = directions(tmp_path, "x.npy", **keys).values()
    np.testing.assert_allclose(result.azimuth[:, 0], 60, atol=0.3)
    assert result.channel_state.values[1].tolist() == [0, 0, 3, 0]
    np.save(tmp_path / "x.npy", samples[:4])
    with pytest.raises(RecordingError, match=r"x.npy: matrix 0: .* not Hermitian"):
        directions(tmp_path, "x.npy", **keys)


def test_a_weak_source_is_found_beside_a_loud_one_outside_the_band():
    rng = np.random.default_rng(0)
    hum = advanced(3000 * np.sin(2 * np.pi * 297 * np.arange(RATE) / RATE), leads(line(6), 20))
    result = estimate_samples(sound(rng, line(6), [110], noise=1) + hum, line(6))
    np.testing.assert_allclose(result.azimuth[0], [110], atol=1)


def test_false_alarms_stay_rare_in_drifting_coloured_uneven_noise():
    rng, n_blocks = np.random.default_rng(0), 300
    n = n_blocks * 2000
    noise = rng.standard_normal((n, 6)) + rng.standard_normal((n, 6)).cumsum(axis=0)
    rumble = 300 * np.sin(2 * np.pi * 110 * np.arange(n) / RATE) + np.linspace(0, 1e6, n)
    samples = noise * 10 ** (np.linspace(-5, 5, 6) / 20) + rumble[:, None]
    result = estimate_samples(samples, line(6), block_seconds=0.25, fft_size=128)
    assert set(result.status.values) == {"ok"}
    # Nine or more of 300 happen by chance once in 280 runs at the rate of 1%.
    assert np.count_nonzero(result.n_sources) < 9
