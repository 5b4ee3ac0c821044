"""A trial that grows or is corrected costs what is new, and ends as a first run would."""

import os

import numpy as np
import pytest
from growing_trials import (
    RING,
    add_files,
    files_opened,
    fresh_export,
    hiss,
    save,
    size_of,
    write_log,
    write_sound_trial,
)
from pipeline_kit import doaflow, exported, reanalyze, run, stores

from doaflow.storage import open_results
from doaflow.tasks.planning import segments
from doaflow.tasks.stages import steps


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "trial"


def forbid(monkeypatch, *stages):
    for stage in stages:
        monkeypatch.setattr(steps, stage, None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "flags"), [({}, []), ({"block_seconds": 0.7, "overlap": 0.5}, ["--no-samples"])]
)
def test_a_file_added_to_24_joined_ones_costs_its_share(folder, archive, tmp_path, keys, flags):
    trial = write_sound_trial(folder, "join = true", **keys)
    add_files(folder, range(24))
    run(trial, archive, *flags)
    first = size_of(archive)
    add_files(folder, [24])
    with files_opened(folder) as opened:
        run(trial, archive, *flags)
    assert size_of(archive) - first < 0.12 * first
    assert set(opened) <= ({"22.wav", "23.wav", "24.wav"} if keys else {"24.wav"})
    with files_opened(folder) as opened:
        assert "1 unchanged" in run(trial, archive, *flags).err
    assert not opened
    assert exported(archive) == fresh_export(trial, tmp_path)
    records = sorted(archive.glob("commits/recordings/*"))
    assert records[1].stat().st_size < 0.15 * records[0].stat().st_size


def test_a_recorder_that_never_stops_holds_back_only_its_open_file(folder, archive, tmp_path):
    trial = write_sound_trial(folder, "join = true")
    add_files(folder, range(3))
    for name in ("00.wav", "01.wav"):
        os.utime(folder / name, (0, 1e9))
    assert "waiting for the next run: 02.wav" in run(trial, archive, "--settle", 3600).err
    assert len(exported(archive)) == 4
    run(trial, archive)
    assert (len(stores(archive)), exported(archive)) == (9, fresh_export(trial, tmp_path))


def test_a_changed_file_among_joined_ones_spares_the_others(folder, archive, tmp_path):
    trial = write_sound_trial(folder, "join = true")
    add_files(folder, range(4))
    run(trial, archive)
    before = stores(archive)
    save(folder / "02.wav", hiss(200, 1))
    run(trial, archive)
    # Its own three stores, and two of the next file, whose first block looks back for onsets.
    assert len(stores(archive)) == len(before) + 5
    assert exported(archive) == fresh_export(trial, tmp_path)


@pytest.mark.parametrize("lengths", [(3, 3.5, 4.5), (2.2, 2.996, 3.4)])
def test_a_file_that_grows_keeps_its_earlier_segments(folder, archive, tmp_path, lengths):
    trial, samples = write_sound_trial(folder), hiss(70, 5)
    for seconds in lengths:
        save(folder / "a.wav", samples[: round(seconds * 4000)])
        run(trial, archive)
    assert size_of(archive / "samples") < 1.2 * (folder / "a.wav").stat().st_size
    if lengths[0] == 3:
        assert len(stores(archive)) == 9
    assert exported(archive) == fresh_export(trial, tmp_path)


def test_a_short_last_block_is_redone_alone(folder, archive, tmp_path):
    trial, samples = write_sound_trial(folder), hiss(70, 13)
    save(folder / "a.wav", samples[:49_200])
    run(trial, archive)
    first = size_of(archive)
    save(folder / "a.wav", samples[:51_200])
    run(trial, archive)
    assert size_of(archive) - first < 0.2 * first
    assert exported(archive) == fresh_export(trial, tmp_path)


def test_a_file_that_grows_and_is_rewritten_keeps_none(folder, archive, tmp_path):
    trial, samples = write_sound_trial(folder), hiss(70, 2)
    save(folder / "a.wav", samples[:4000])
    run(trial, archive)
    samples[1000:3000] = hiss(200, 0.5)
    save(folder / "a.wav", samples)
    run(trial, archive)
    assert exported(archive) == fresh_export(trial, tmp_path)


def test_blocks_longer_than_a_segment(folder, archive, tmp_path, monkeypatch):
    trial = write_sound_trial(folder, block_seconds=None)
    save(folder / "a.wav", hiss(70, 2))
    expected = fresh_export(trial, tmp_path)
    monkeypatch.setattr(segments, "SEGMENT_BYTES", 30_000)
    run(trial, archive)
    assert (len(stores(archive, "samples")), exported(archive)) == (3, expected)
    save(folder / "a.wav", np.concatenate([hiss(200, 1.4), hiss(70, 2)[5600:]]))
    run(trial, archive)
    assert exported(archive) == fresh_export(trial, tmp_path) != expected


def test_a_longer_heading_log_redoes_the_results_that_it_reaches(
    folder, archive, tmp_path, monkeypatch
):
    trial = write_sound_trial(folder, "join = true", 'heading = "log.csv"')
    add_files(folder, range(8))
    write_log(folder / "log.csv", 5)
    run(trial, archive)
    assert exported(archive)[-1]["status"] == "no_heading"
    before = set(stores(archive))
    write_log(folder / "log.csv", 6)
    expected = fresh_export(trial, tmp_path)
    forbid(monkeypatch, "reduce_blocks", "estimate_reduced")
    with files_opened(folder) as opened:
        run(trial, archive)
    assert (opened, exported(archive)) == ([], expected)
    new = [path.parent.name for path in set(stores(archive)) - before]
    assert sorted(new) == ["headings"] * 2 + ["results"] * 2
    write_log(folder / "log.csv", 10)
    run(trial, archive)
    write_log(folder / "log.csv", 20)
    assert "1 unchanged" in run(trial, archive).err


def test_another_heading_or_time_needs_no_signal_processing(folder, archive, tmp_path, monkeypatch):
    add_files(folder, [3])
    write_log(folder / "log.csv", 1)
    changes = [
        ("", "heading = 30"),
        ("", 'heading = "log.csv"'),
        ("start_time = 2024-06-01T00:00:00", "heading = -100.5"),
        ("", ""),
    ]
    expected = [fresh_export(write_sound_trial(folder, *each), tmp_path) for each in changes]
    run(write_sound_trial(folder, "", "heading = 7"), archive)
    forbid(monkeypatch, "reduce_blocks", "estimate_reduced")
    for change, rows in zip(changes, expected, strict=True):
        run(write_sound_trial(folder, *change), archive)
        assert exported(archive) == rows
        assert not [name for name in open_results(archive).variables if name.startswith("_")]
    assert [round(float(rows[0]["bearing"])) for rows in expected[::3]] == [90, 60]
    assert len(stores(archive, "samples")) == 1


def test_reanalysis_takes_the_latest_headings(folder, archive, tmp_path):
    trial = write_sound_trial(folder, "", 'heading = "log.csv"')
    add_files(folder, [3], seconds=3)
    for seconds in (1, 3):
        write_log(folder / "log.csv", seconds)
        run(trial, archive)
        reanalyze(archive, "--method", "capon")
    expected = fresh_export(trial, tmp_path, "--method", "capon")
    assert exported(archive, "--method", "capon") == expected


def test_corrected_positions_reuse_the_covariances(folder, archive, tmp_path):
    add_files(folder, [3])
    run(write_sound_trial(folder, fft_size=128), archive)
    before = stores(archive, "samples") + stores(archive, "covariances")
    trial = write_sound_trial(folder, positions=[[-y, x] for x, y in RING], fft_size=128)
    run(trial, archive)
    assert stores(archive, "samples") + stores(archive, "covariances") == before
    assert exported(archive) == fresh_export(trial, tmp_path)
    assert float(exported(archive)[0]["azimuth"]) == pytest.approx(120, abs=1)


def test_positions_that_reveal_a_reversed_channel_do_not(folder, archive, tmp_path):
    save(folder / "a.wav", hiss(70, 1) * np.array([1, 1, -1, 1, 1], "int16"))
    wrong = [[30 * x, 30 * y] for x, y in np.array(RING)[[2, 0, 3, 1, 4]].tolist()]
    assert (
        "reverse;" not in run(write_sound_trial(folder, positions=wrong, fft_size=128), archive).err
    )
    trial = write_sound_trial(folder, fft_size=128)
    assert "wired in reverse" in run(trial, archive).err
    assert exported(archive) == fresh_export(trial, tmp_path)


@pytest.mark.parametrize(
    "changes",
    [
        {"band": [600, 1200], "fft_size": 64},
        {"tones": [700, 1000], "block_snapshots": 8, "overlap": 0.25},
    ],
)
def test_reanalysis_of_stored_samples_gives_what_a_run_would(folder, archive, tmp_path, changes):
    add_files(folder, range(3))
    write_log(folder / "log.csv", 2)
    (folder / "gains.csv").write_text("phase\n" + "0\n3\n-4\n2\n1\n")
    tables = "join = true", 'heading = "log.csv"\ncalibration = "gains.csv"'
    run(write_sound_trial(folder, *tables), archive)
    unset = {"band": None, "block_seconds": None} if "tones" in changes else {}
    expected = fresh_export(write_sound_trial(folder, *tables, **unset | changes), tmp_path)
    for path in list(folder.iterdir()):
        path.unlink()
    words = [word for key, value in changes.items() for word in ("--set", f"{key}={value}")]
    reanalyze(archive, "--method", "bartlett", *words)
    assert exported(archive) == expected
    assert "1 unchanged" in reanalyze(archive, "--method", "bartlett", *words).err
    doaflow("clean", archive, "--superseded")
    reanalyze(archive, "--method", "capon", *words)
    reanalyze(archive, "--method", "bartlett")
    assert len(exported(archive, "--method", "bartlett")) == 6
    assert (
        "Nyquist" in reanalyze(archive, "--method", "capon", "--set", "band=[1,9e3]", expect=1).err
    )
    doaflow("verify", archive)
