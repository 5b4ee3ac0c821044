"""Which files are one recording, whatever they are called."""

import os
import shutil

import numpy as np
import pytest
from growing_trials import files_opened, fresh_export, hiss, save, write_sound_trial
from pipeline_kit import doaflow, exported, reanalyze, run, stores

from doaflow.tasks.stages import steps

SILENCE = np.zeros((4000, 5), "int16")
DATED = 'name_pattern = "%Y%m%d"'


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "trial"


def names(archive):
    return sorted({row["recording"] for row in exported(archive)})


def move(source, target):
    target.parent.mkdir(exist_ok=True)
    source.rename(target)


def copy_and_delete(source, target):
    target.parent.mkdir(exist_ok=True)
    shutil.copyfile(source, target)
    os.utime(target, (0, 1e9))
    source.unlink()


@pytest.mark.parametrize(
    ("how", "name"),
    [
        (move, "b.wav"),
        (copy_and_delete, "june/b.wav"),
        (lambda source, _: os.utime(source, (0, 1e9)), "a.wav"),
    ],
)
def test_the_same_bytes_keep_all_their_results(folder, archive, how, name):
    trial = write_sound_trial(folder)
    save(folder / "a.wav", hiss(70, 1))
    run(trial, archive)
    reanalyze(archive, "--method", "capon")
    before, rows = stores(archive), exported(archive)
    how(folder / "a.wav", folder / name)
    assert "0 recordings archived, 1 unchanged" in run(trial, archive).err
    assert stores(archive) == before
    assert exported(archive) == [row | {"recording": name} for row in rows]
    with files_opened(folder) as opened:
        run(trial, archive)
    assert not opened


def test_a_name_that_corrects_the_time_costs_no_processing(folder, archive, tmp_path, monkeypatch):
    trial = write_sound_trial(folder, DATED)
    save(folder / "20240601.wav", hiss(70, 1))
    run(trial, archive)
    move(folder / "20240601.wav", folder / "20250101.wav")
    expected = fresh_export(trial, tmp_path)
    monkeypatch.setattr(steps, "reduce_blocks", None)
    monkeypatch.setattr(steps, "estimate_reduced", None)
    run(trial, archive)
    assert exported(archive) == expected


@pytest.mark.parametrize("join", ["", "join = true"])
def test_a_recording_that_is_finished_and_moved_between_runs(folder, archive, tmp_path, join):
    trial, samples = write_sound_trial(folder, join), hiss(70, 2)
    save(folder / "incoming/1.wav", samples[:4000])
    run(trial, archive)
    move(folder / "incoming", folder / "done")
    save(folder / ("done/2.wav" if join else "done/1.wav"), samples[4000 if join else 0 :])
    run(trial, archive)
    assert len(stores(archive)) == 6
    assert exported(archive) == fresh_export(trial, tmp_path)


def test_a_name_that_passes_to_a_new_recording(folder, archive, tmp_path):
    trial = write_sound_trial(folder)
    save(folder / "now.wav", hiss(70, 1))
    run(trial, archive)
    move(folder / "now.wav", folder / "1.wav")
    run(trial, archive)
    save(folder / "now.wav", hiss(100, 1))
    run(trial, archive)
    move(folder / "now.wav", folder / "2.wav")
    save(folder / "now.wav", hiss(130, 1))
    run(trial, archive)
    assert exported(archive) == fresh_export(trial, tmp_path)
    for source, target in (("1", "3"), ("2", "1"), ("3", "2")):
        move(folder / f"{source}.wav", folder / f"{target}.wav")
    assert "3 unchanged" in run(trial, archive).err
    assert exported(archive) == fresh_export(trial, tmp_path)
    assert len(stores(archive)) == 9


@pytest.mark.parametrize("is_first_run", [False, True])
def test_a_copy_counts_once_and_takes_over_from_its_original(folder, archive, is_first_run):
    trial, original = write_sound_trial(folder), save(folder / "a.wav", hiss(70, 1))
    if not is_first_run:
        run(trial, archive)
    save(folder / "backup/a.wav", hiss(70, 1))
    assert "backup/a.wav: a copy of a.wav" in run(trial, archive).err
    assert names(archive) == ["a.wav"]
    assert is_first_run or len(stores(archive)) == 3
    with files_opened(folder) as opened:
        assert "2 unchanged" in run(trial, archive).err
    assert not opened
    doaflow("clean", archive, "--superseded")
    original.unlink()
    run(trial, archive)
    assert (names(archive), len(stores(archive))) == (["backup/a.wav"], 3)


def test_a_copy_is_a_recording_once_its_original_has_changed(folder, archive, tmp_path):
    trial = write_sound_trial(folder)
    for name in ("a.wav", "backup/a.wav"):
        save(folder / name, hiss(70, 1))
        run(trial, archive)
    save(folder / "a.wav", hiss(100, 1))
    run(trial, archive)
    assert exported(archive) == fresh_export(trial, tmp_path)


@pytest.mark.parametrize(
    ("keys", "samples", "first", "second"),
    [
        ("", SILENCE, "a.wav", "b.wav"),
        ("", SILENCE, "north/a.wav", "south/a.wav"),
        (DATED, SILENCE, "20240601.wav", "20240602.wav"),
        (DATED, hiss(70, 1), "20240601.wav", "20240602.wav"),
    ],
)
def test_recordings_that_happen_to_be_equal_stay_two(folder, archive, keys, samples, first, second):
    trial = write_sound_trial(folder, keys)
    save(folder / first, samples)
    run(trial, archive)
    if "/" not in first:
        (folder / first).unlink()
    save(folder / second, samples)
    for _ in range(2):
        run(trial, archive)
        assert names(archive) == [first, second]
        (folder / first).unlink(missing_ok=True)


def test_moved_silence_is_still_one(folder, archive):
    trial = write_sound_trial(folder)
    save(folder / "a.wav", SILENCE)
    run(trial, archive)
    move(folder / "a.wav", folder / "b.wav")
    run(trial, archive)
    assert names(archive) == ["b.wav"]


def test_a_trial_that_is_copied_and_then_grows_is_no_namesake(folder, archive, tmp_path):
    samples = hiss(70, 2)
    save(folder / "a.wav", samples[:4000])
    run(write_sound_trial(folder), archive)
    save(tmp_path / "new disk/a.wav", samples)
    run(write_sound_trial(tmp_path / "new disk"), archive)
    assert (len(exported(archive)), len(stores(archive))) == (4, 6)


def test_joined_files_that_are_deleted_or_filed_away_count_once(folder, archive):
    def azimuths(method):
        return sorted(round(float(r["azimuth"]), -1) for r in exported(archive, "--method", method))

    trial = write_sound_trial(folder, "join = true", block_seconds=1)
    for n in range(1, 7):
        save(folder / f"{n}.wav", hiss(10 * n, 1, seed=n))
    run(trial, archive)
    reanalyze(archive, "--method", "capon")
    for deleted, filed in (("1", ""), ("2", "3"), ("", "4"), ("", "56")):
        for name in deleted:
            (folder / f"{name}.wav").unlink()
        for name in filed:
            move(folder / f"{name}.wav", folder / f"june/{name}.wav")
        run(trial, archive)
        doaflow("clean", archive, "--superseded")
        assert azimuths("bartlett") == [10, 20, 30, 40, 50, 60]
    assert azimuths("capon") == [10]
    reanalyze(archive, "--method", "capon", "--set", "block_seconds=0.5", "--recording", "1.wav")
    assert azimuths("capon") == [10, 10]
    doaflow("verify", archive)
