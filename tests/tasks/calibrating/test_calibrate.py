"""`doaflow calibrate` recovers the faults that an array was given, or says why it cannot."""

import csv
import hashlib
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from field_signals import (
    RATE,
    SPEED,
    advanced,
    circle,
    estimate_samples,
    leads,
    line,
    snapshots,
    write_trial,
)
from pipeline_kit import doaflow, exported, reanalyze, run
from scipy.spatial.transform import Rotation

from doaflow.estimators import Calibration, SensorArray
from doaflow.estimators.calibrating.sightings import Sightings
from doaflow.estimators.calibrating.trim import trimmed
from doaflow.estimators.model.waves import Waves
from doaflow.storage import load_calibration
from doaflow.storage.archive.catalogue import Catalogue
from doaflow.storage.trial.calibration import read_calibration

RING = circle(6)
DELAYS = np.array([0, 70, -40, 110, -90, 30]) * 1e-6
GAINS = np.array([1, 1.3, 0.8, 1.1, 0.7, 1.2])
THREE, EIGHT = [10, 130, 250], list(range(0, 360, 45))
BAND = {"band": [400, 3000], "fft_size": 256, "block_seconds": 1}


def heard(azimuth, positions=RING, *, delays=DELAYS, speed=SPEED, echoes=0, seed=0):
    rng, count = np.random.default_rng([seed, round(azimuth)]), len(positions)
    signal = rng.standard_normal(RATE)
    samples = advanced(signal, leads(positions, azimuth, speed) - delays[:count])
    for _ in range(echoes):
        towards = rng.standard_normal(3)
        paths = positions @ towards / np.linalg.norm(towards) / SPEED - rng.uniform(0.003, 0.2)
        samples += advanced(signal, paths - delays[:count]) * 0.8 / np.sqrt(echoes)
    return samples * GAINS[:count] + 0.05 * rng.standard_normal(samples.shape)


def coupled(azimuth, seed=0):
    outwards = 1 + 0.6 * leads(RING, azimuth, 0.08)
    samples = heard(azimuth, seed=seed) * outwards
    noise = np.random.default_rng(seed).standard_normal(samples.shape)
    return samples + 0.3 * np.roll(samples, 1, axis=1) + 0.1 * noise


def walk(folder, azimuths, record=heard, listed=None, positions=RING, array=None):
    for azimuth in azimuths:
        soundfile.write(folder / f"at{azimuth}.wav", record(azimuth) / 20, RATE, "FLOAT")
    rows = zip(azimuths, listed or azimuths, strict=True)
    (folder / "known.csv").write_text(
        "recording,azimuth\n" + "".join(f"at{true}.wav,{said}\n" for true, said in rows)
    )
    write_trial(
        folder, "*.wav", array={"positions": positions.tolist()} | (array or {}), analysis=BAND
    )


def calibrate(folder, *words, expect=0):
    paths = folder / "trial.toml", "--known", folder / "known.csv", "-o", folder / "table.csv"
    reply = doaflow("calibrate", *paths, *words, expect=expect)
    assert (folder / "table.csv").exists() == (expect == 0)
    return reply


def table(folder):
    return load_calibration(folder / "table.csv")


def centred(values):
    return values - values.mean(axis=0)


def test_three_directions_give_delays_and_gains_and_nothing_more(tmp_path):
    walk(tmp_path, THREE, array={"calibration": "table.csv"})
    assert "Model chosen: gain and delay\n" in calibrate(tmp_path).out
    found = table(tmp_path)
    assert found.delay[0, 0] == pytest.approx(centred(DELAYS), abs=2e-7)
    assert abs(found.response[0, 0] / found.response[0, 0, 0]) == pytest.approx(GAINS, rel=0.01)
    with open(tmp_path / "table.csv") as file:
        header = next(csv.reader(file))
    assert header[:5] == ["sensor", "gain", "phase", "delay", "uncertainty"]
    assert header[5:] == ["low_frequency", "high_frequency"]


def test_a_wrong_speed_becomes_a_scale(tmp_path):
    walk(tmp_path, THREE, lambda azimuth: heard(azimuth, speed=SPEED / 1.1))
    assert "gain and delay; scale\n" in calibrate(tmp_path).out
    assert table(tmp_path).shift == pytest.approx(0.1 * RING, abs=1e-4)


def test_misplaced_sensors_are_found_and_the_sector_is_given(tmp_path):
    shift = centred(np.random.default_rng(1).normal(0, 0.01, (6, 3)) * [1, 1, 0])
    walk(tmp_path, [300, 330, 0, 30, 60, 90], lambda azimuth: heard(azimuth, RING + shift))
    assert "azimuth 300° to 90°" in calibrate(tmp_path).out
    assert table(tmp_path).shift == pytest.approx(shift, abs=2e-4)


def test_a_bent_line_stays_a_line(tmp_path):
    bent = line(6) + np.outer([8, -5, 3, 9, -7, 0], [0, 1e-3, 0])
    walk(tmp_path, [20, 50, 80, 110, 150], lambda azimuth: heard(azimuth, bent), positions=line(6))
    assert "0.0" in calibrate(tmp_path).out.split("before")[1]
    assert table(tmp_path).depends_on_direction
    assert not table(tmp_path).shift[:, 1:].any()


@pytest.mark.parametrize(
    ("order", "signs", "said"),
    [
        ([0, 4, 2, 3, 1, 5], 1, "channels 1 and 4 are swapped"),
        ([1, 2, 0, 3, 4, 5], 1, "0 is at the position of 1, 1 is at the position of 2"),
        ([0, 1, 2, 3, 4, 5], [-1, 1, 1, 1, 1, 1], "channel 0 is reversed"),
        ([5, 4, 3, 2, 1, 0], 1, "the order of the channels is reversed"),
    ],
)
def test_wrong_wiring_is_named_and_corrected(tmp_path, order, signs, said):
    walk(tmp_path, THREE, lambda azimuth: heard(azimuth)[:, order] * signs)
    assert said in calibrate(tmp_path).err
    assert RING + table(tmp_path).shift == pytest.approx(RING[order], abs=1e-6)
    assert (np.sign(table(tmp_path).response.real) == signs).all()


@pytest.mark.slow
def test_echoes_are_not_learnt(tmp_path):
    walk(tmp_path, list(range(0, 360, 30)), lambda azimuth: heard(azimuth, echoes=40))
    reply = calibrate(tmp_path)
    assert "Model chosen: gain and delay\n" in reply.out
    assert "echoes" in reply.err
    assert table(tmp_path).delay[0, 0] == pytest.approx(centred(DELAYS), abs=4e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("positions", "actual", "azimuths"),
    [
        (RING, Rotation.from_euler("z", 5, degrees=True).apply(RING), EIGHT),
        (line(6), 0.9 * line(6), [25, 45, 70, 95, 115, 135, 155]),
    ],
)
def test_among_echoes_a_turn_or_a_scale_is_still_corrected(tmp_path, positions, actual, azimuths):
    walk(tmp_path, azimuths, lambda azimuth: heard(azimuth, actual, echoes=40), positions=positions)
    calibrate(tmp_path)
    whole = read_calibration((tmp_path / "table.csv").read_bytes())

    def error(calibration):
        keys = {"array": {"calibration": calibration}, "n_sources": 1}
        truth = np.array([32, 38, 52, 128, 141, 148])
        found = [estimate_samples(heard(a, actual, echoes=40), positions, **keys) for a in truth]
        return np.linalg.norm([each.azimuth.item() for each in found] - truth)

    assert error(whole) < error(whole.model_copy(update={"shifts": ()})) / 2


@pytest.mark.parametrize(
    ("azimuths", "listed", "said"),
    [
        ([10, 130], None, "too few"),
        ([10, 11, 130], None, "too few"),
        ([40, 45, 50], None, "too similar"),
        ([0, 90, 180, 270], [0, 90, 195, 270], "line 4 (at180.wav) disagrees"),
        ([0, 70, 140, 210, 280], [0, 140, 70, 210, 280], "line 4 (at140.wav) disagrees"),
        ([0, 90, 180, 270], [0, 180, 90, 270], "no model makes"),
    ],
)
def test_bad_directions_give_a_message_and_no_table(tmp_path, azimuths, listed, said):
    walk(tmp_path, azimuths, listed=listed)
    assert said in calibrate(tmp_path, expect=2).err


def test_bad_recordings_give_a_message_and_no_table(tmp_path):
    walk(tmp_path, [*THREE, 300])
    noise = np.random.default_rng(0).normal(0, 0.05, (RATE, 6))
    soundfile.write(tmp_path / "at300.wav", noise, RATE)
    assert "no single clear source in line 5 (at300.wav)" in calibrate(tmp_path, expect=2).err
    (tmp_path / "at130.wav").rename(tmp_path / "at130b.wav")
    said = calibrate(tmp_path, expect=2).err
    assert "line 3: the trial has no recording at130.wav (did you mean at130b.wav?)" in said


def test_bearings_and_spans_of_one_file_from_a_spreadsheet(tmp_path):
    walk(tmp_path, [], array={"heading": 30})
    samples = np.concatenate([heard(azimuth) for azimuth in THREE])
    soundfile.write(tmp_path / "Walk.wav", samples / 20, RATE, "FLOAT")
    rows = [f"C:\\data\\walk.WAV;{120 - a},0;{n},1;{n},9;" for n, a in enumerate(THREE)]
    text = "\r\n".join(["Walk of June", "File;Bearing (°);start_s;end_s;Elevation", *rows])
    (tmp_path / "known.csv").write_text(text, encoding="utf-16")
    calibrate(tmp_path)
    assert table(tmp_path).delay[0, 0] == pytest.approx(centred(DELAYS), abs=3e-7)
    assert not table(tmp_path).shift.any()


def test_narrowband_phases_with_a_dead_channel(tmp_path):
    rng, positions = np.random.default_rng(0), circle(6, 0.5)
    response = GAINS * np.exp(1j * rng.uniform(-3, 3, 6)) * [1, 1, 0, 1, 1, 1]
    walk(tmp_path, [])
    for azimuth in EIGHT:
        np.save(
            tmp_path / f"{azimuth}.npy", snapshots(rng, positions, [azimuth], noise=0.1) * response
        )
    (tmp_path / "known.csv").write_text("file,azimuth\n" + "".join(f"{a},{a}\n" for a in EIGHT))
    write_trial(
        tmp_path, "*.npy", array={"positions": positions.tolist()}, analysis={"wavelength": 1}
    )
    assert "dead or dropped: channel 2" in calibrate(tmp_path).err
    found = table(tmp_path).response[0, 0]
    assert np.delete(found / found[0] - response / response[0], 2) == pytest.approx(0, abs=0.02)


@pytest.mark.slow
def test_a_pattern_is_used_by_runs_and_by_reanalysis_alike(tmp_path):
    walk(tmp_path, list(range(0, 360, 15)), coupled)
    said = calibrate(tmp_path, "--report", tmp_path / "report.html").out
    assert "varies with frequency and direction" in said
    assert "Gain by direction" in (tmp_path / "report.html").read_text()
    soundfile.write(tmp_path / "take.flac", (coupled(52, 1) + coupled(163, 2)) / 20, RATE)
    (tmp_path / "old.csv").write_text(
        "gain,phase\n" + "".join(f"{1 + n},{40 * n}\n" for n in range(6))
    )
    for name in ("table", "old"):
        array = {"positions": RING.tolist(), "calibration": f"{name}.csv"}
        trial = write_trial(tmp_path, "*.flac", array=array, analysis=BAND | {"n_sources": 2})
        run(trial, tmp_path / name, "--method", "nls", "--no-samples")
    (tmp_path / "take.flac").unlink()
    reanalyze(tmp_path / "old", "--method", "nls", "--set", f"calibration={tmp_path}/table.csv")
    first, second = (
        [float(r["azimuth"]) for r in exported(tmp_path / n)] for n in ("table", "old")
    )
    assert sorted(first) == pytest.approx([52, 163], abs=0.2)
    assert second == pytest.approx(first, abs=1e-3)
    digest = hashlib.sha256((tmp_path / "table.csv").read_bytes()).hexdigest()
    for name in ("table", "old"):
        catalogue = Catalogue.open(tmp_path / name)
        store = catalogue.archive.store(catalogue.results()[0].results[0])
        assert store.attrs["provenance"]["calibration_sha256"] == digest
    reanalyze(tmp_path / "table", "--method", "nls", "--set", "fft_size=128", expect=2)
    assert "methods that fit" in reanalyze(tmp_path / "table", "--method", "esprit", expect=1).err


@pytest.mark.slow
def test_a_table_applies_to_an_archive_of_format_1(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "pipeline/format-1.zip", tmp_path / "archive")
    before = exported(tmp_path / "archive", "--method", "auto")
    # A phase that grows by 18° along a half-wavelength line is a cosine of 0.1.
    (tmp_path / "t.csv").write_text("phase\n" + "".join(f"{18 * n}\n" for n in range(6)))
    reanalyze(tmp_path / "archive", "--method", "auto", "--set", f"calibration={tmp_path}/t.csv")
    after = exported(tmp_path / "archive", "--method", "auto")
    old, new = (np.cos(np.radians([float(r["azimuth"]) for r in rows])) for rows in (before, after))
    assert new == pytest.approx(old - 0.1, abs=1e-3)


@pytest.mark.parametrize(
    ("azimuths", "name"), [([25, 60, 90, 120, 155], "scale and turn"), ([20, 40, 60, 80], "scale")]
)
def test_a_lines_turn_is_not_guessed_from_one_side_of_broadside(azimuths, name):
    known, array = np.array(azimuths, float), SensorArray.uniform(4, 0.5)
    heard = np.ones((len(known), 1, 4), complex), np.ones((len(known), 1))
    sightings = Sightings(array, Waves(wavelength=1.0), known, 0 * known, False, *heard)
    found = np.degrees(np.arccos(0.85 * np.cos(np.radians(known)) + 0.02))
    assert trimmed(sightings, Calibration(np.ones(4)), found - known).name == name
