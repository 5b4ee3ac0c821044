"""Trials that mean something else than they seem to."""

import numpy as np
import pytest
from growing_trials import RING, add_files, hiss, save, size_of, write_sound_trial
from pipeline_kit import doaflow, exported, reanalyze, run, stores, write_recording, write_trial

from doaflow.storage.trial.plausibility import layout_doubts


def test_a_table_from_calibrate_knows_its_band(tmp_path, archive):
    known = range(0, 360, 60)
    for azimuth in known:
        samples = hiss(azimuth, 0.5, azimuth)
        samples[:, 2] = np.roll(samples[:, 2], 1)
        save(tmp_path / f"k{azimuth}.wav", samples)
    (tmp_path / "known.csv").write_text(
        "recording,azimuth\n" + "".join(f"k{each},{each}\n" for each in known)
    )
    table = 'calibration = "c.csv"'
    trial = write_sound_trial(tmp_path, "", table, band=[400, 800])
    doaflow("calibrate", trial, "--known", tmp_path / "known.csv", "-o", tmp_path / "c.csv")
    assert "measured at" not in run(trial, archive).err
    trial = write_sound_trial(tmp_path, "", table, band=[900, 1500])
    assert "array.calibration was measured at" in run(trial, archive).err


@pytest.mark.parametrize(
    ("column", "value", "is_retuned"),
    [("wavelength", 1, False), ("wavelength", 2, True), ("frequency (MHz)", 433, True)],
)
def test_snapshots_at_another_frequency_than_the_table(trial, archive, column, value, is_retuned):
    write_trial(trial.parent, recordings="center_frequency = 868e6")
    trial.write_text(trial.read_text().replace("[array]", '[array]\ncalibration = "c.csv"'))
    rows = "".join(f"{sensor},{sensor % 2},{value}\n" for sensor in range(6))
    (trial.parent / "c.csv").write_text(f"sensor,phase,{column}\n{rows}")
    assert ("was measured at" in run(trial, archive).err) == is_retuned


def test_a_large_calibration_is_kept_once(tmp_path, archive):
    rows = [
        f"{sensor},{hertz},{azimuth},{3 * np.cos(np.radians(azimuth) + sensor):.3f}\n"
        for sensor in range(5)
        for hertz in range(300, 1700, 100)
        for azimuth in range(0, 360, 5)
    ]
    (table := tmp_path / "c.csv").write_text("sensor,frequency,azimuth,phase\n" + "".join(rows))
    add_files(tmp_path, [3, 4], seconds=0.5)
    run(write_sound_trial(tmp_path), archive)
    reanalyze(archive, "--method", "bartlett", "--set", f"calibration={table}")
    expected = [float(row["azimuth"]) for row in exported(archive)]
    run(write_sound_trial(tmp_path, "", 'calibration = "c.csv"'), archive)
    found = [float(row["azimuth"]) for row in exported(archive)]
    assert found == pytest.approx(expected, abs=1e-3) != pytest.approx([30, 40], abs=0.3)
    assert max(map(size_of, stores(archive))) < 16 * len(rows)
    doaflow("verify", archive)


@pytest.mark.parametrize(("apart", "is_doubted"), [(1, False), (10, True)])
def test_sensors_in_far_apart_groups(apart, is_doubted):
    points = [(x + east, y, 0) for east in (0, apart) for x, y in RING]
    doubts = " ".join(layout_doubts(points, [f"{a}{n}" for a in "AB" for n in range(5)]))
    assert ("2 far-apart groups, (A0, A1" in doubts) == is_doubted


def test_labels_named_like_variables_that_the_results_lack(tmp_path, archive):
    names = ["speed", "elevation", "frequency", "array_x", "block_number"]
    labels = "\n".join(f'{name} = "text"' for name in names)
    write_recording(tmp_path / "a.npy", 60, blocks=8)
    run(write_trial(tmp_path, labels=labels), archive)
    header, *rows = doaflow("track", archive).out.splitlines()
    assert {f"label_{name}" for name in names} <= set(header.split(","))
    assert len(rows) == 8
