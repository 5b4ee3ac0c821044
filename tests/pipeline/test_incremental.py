"""What a rerun does, and does not do."""

import errno
import os
import shutil
import threading

import pytest
from pipeline_kit import (
    directions,
    doaflow,
    exported,
    run,
    stores,
    write_recording,
    write_trial,
)

from doaflow.storage.recordings.recording import Recording
from doaflow.tasks import retry
from doaflow.tasks.planning import segments
from doaflow.tasks.stages import steps

BOTH = {"a.npy": [60] * 3, "b.npy": [110] * 3}


def snapshot(archive):
    return {path: path.stat().st_mtime_ns for path in archive.rglob("*")}


def test_a_rerun_with_nothing_new_writes_nothing(trial, archive):
    assert "2 recordings archived" in run(trial, archive).err
    before = snapshot(archive)
    assert "0 recordings archived, 2 unchanged" in run(trial, archive).err
    assert snapshot(archive) == before
    assert directions(archive) == BOTH


def test_only_a_new_file_is_processed(trial, archive):
    run(trial, archive)
    write_recording(trial.parent / "c.npy", 140)
    assert "1 recording archived (3 blocks, 3 detections), 2 unchanged" in run(trial, archive).err
    assert directions(archive) == BOTH | {"c.npy": [140] * 3}


def test_a_changed_file_supersedes_its_results_under_every_method(trial, archive):
    run(trial, archive, "--method", "auto", "--method", "gls")
    write_recording(trial.parent / "a.npy", 40, blocks=2)
    run(trial, archive)
    assert directions(archive) == {"a.npy": [40] * 2, "b.npy": [110] * 6}
    assert directions(archive, "--method", "gls") == {"b.npy": [110] * 3}


def test_another_method_reuses_the_covariances_without_reading_the_files(
    trial, archive, monkeypatch
):
    run(trial, archive)
    before = stores(archive, "covariances")
    monkeypatch.setattr(segments, "open_recording", None)
    run(trial, archive, "--method", "gls")
    assert stores(archive, "covariances") == before
    assert directions(archive, "--method", "gls") == BOTH


def test_changed_settings_replace_results_and_going_back_costs_no_store(trial, archive):
    run(trial, archive)
    first, samples = exported(archive), stores(archive, "samples")
    write_trial(trial.parent, analysis="overlap = 0.5")
    run(trial, archive)
    assert directions(archive) == {"a.npy": [60] * 5, "b.npy": [110] * 5}
    assert stores(archive, "samples") == samples
    before = stores(archive)
    write_trial(trial.parent)
    run(trial, archive)
    assert (exported(archive), stores(archive)) == (first, before)


def test_new_labels_reach_every_result_and_cost_no_store(trial, archive):
    run(trial, archive, "--method", "auto", "--method", "gls")
    before = stores(archive)
    for site in ("north", "south"):
        write_trial(trial.parent, labels=f'site = "{site}"')
        run(trial, archive)
        assert {row["site"] for row in exported(archive)} == {site}
    assert stores(archive) == before


def test_samples_need_not_be_kept(trial, archive, tmp_path):
    run(trial, archive, "--no-samples")
    run(trial, tmp_path / "full")
    assert (len(stores(archive, "samples")), len(stores(tmp_path / "full", "samples"))) == (0, 2)
    assert exported(archive) == exported(tmp_path / "full")


@pytest.mark.parametrize("flags", [[], ["--no-samples"]])
def test_segments_do_not_change_the_answer(tmp_path, monkeypatch, flags):
    trial = write_trial(tmp_path / "trial", analysis="overlap = 0.3")
    write_recording(trial.parent / "long.npy", 70, blocks=40)
    run(trial, tmp_path / "whole")
    monkeypatch.setattr(segments, "SEGMENT_BYTES", 9000)
    run(trial, tmp_path / "cut", *flags)
    assert len(stores(tmp_path / "cut", "results")) > 5
    whole, cut = exported(tmp_path / "whole"), exported(tmp_path / "cut")
    assert [(r["block"], r["start_s"]) for r in cut] == [(r["block"], r["start_s"]) for r in whole]
    assert [float(r["azimuth"]) for r in cut] == pytest.approx([float(r["azimuth"]) for r in whole])


def test_a_bad_recording_costs_no_other_and_waits_until_it_changes(trial, archive, monkeypatch):
    bad = write_recording(trial.parent / "cut.npy", 90)
    bad.write_bytes(bad.read_bytes()[:1000])
    assert "failed: cut.npy: " in run(trial, archive, expect=1).err
    assert directions(archive) == BOTH
    assert "cut.npy: " in doaflow("status", archive).out
    with monkeypatch.context() as patch:
        patch.setattr(segments, "open_recording", None)
        assert "failed earlier: cut.npy: " in run(trial, archive, expect=1).err
    assert "failed: cut.npy: " in run(trial, archive, "--retry-failed", expect=1).err
    write_recording(bad, 90)
    run(trial, archive)
    assert directions(archive)["cut.npy"] == [90] * 3
    assert "cut.npy" not in doaflow("status", archive).out


def test_a_file_that_goes_bad_keeps_its_last_good_results(trial, archive):
    run(trial, archive)
    (trial.parent / "a.npy").write_bytes(b"rubbish")
    run(trial, archive, expect=1)
    assert directions(archive) == BOTH


@pytest.mark.parametrize("segment_bytes", [segments.SEGMENT_BYTES, 2000])
def test_a_bug_in_one_method_spares_the_other_and_is_tried_again(
    trial, archive, monkeypatch, segment_bytes
):
    real = steps.estimate_reduced
    monkeypatch.setattr(segments, "SEGMENT_BYTES", segment_bytes)
    both = ["--method", "gls", "--method", "auto"]
    with monkeypatch.context() as patch:
        patch.setattr(
            steps, "estimate_reduced", lambda r, a: 1 / 0 if a.method == "gls" else real(r, a)
        )
        assert (
            "a.npy with gls: unexpected ZeroDivisionError"
            in run(trial, archive, *both, expect=1).err
        )
    assert directions(archive) == BOTH
    run(trial, archive, *both)
    assert directions(archive, "--method", "gls") == BOTH


@pytest.mark.parametrize("segment_bytes", [segments.SEGMENT_BYTES, 2000])
def test_io_errors_are_retried_within_a_run_and_then_by_the_next(
    tmp_path, archive, monkeypatch, segment_bytes
):
    trial = write_trial(tmp_path / "trial", {"a.npy": 60})
    monkeypatch.setattr(retry, "PAUSES_SECONDS", (0, 0, 0))
    monkeypatch.setattr(segments, "SEGMENT_BYTES", segment_bytes)
    real, faults = Recording.read, [10**6]

    def flaky(self, start, stop):
        faults[0] -= 1
        if faults[0] >= 0:
            raise OSError(errno.EIO, "Input/output error")
        return real(self, start, stop)

    monkeypatch.setattr(Recording, "read", flaky)
    assert "a.npy: input or output error" in run(trial, archive, expect=1).err
    faults[0] = 2
    run(trial, archive)
    assert faults[0] < 0
    assert directions(archive) == {"a.npy": [60] * 3}


def test_a_growing_file_waits_for_the_next_run(trial, archive):
    growing, stop = trial.parent / "c.npy", threading.Event()
    growing.write_bytes(b"")

    def record():
        while not stop.wait(0.01):
            with growing.open("ab") as file:
                file.write(b"more")

    recorder = threading.Thread(target=record)
    recorder.start()
    try:
        assert "waiting for the next run: c.npy" in run(trial, archive, "--settle", 2).err
    finally:
        stop.set()
        recorder.join()
    assert directions(archive) == BOTH
    write_recording(growing, 30)
    run(trial, archive)
    assert directions(archive)["c.npy"] == [30] * 3


def test_settle_holds_back_recent_files_but_not_those_with_a_wrong_clock(trial, archive):
    write_recording(trial.parent / "c.npy", 30)
    os.utime(trial.parent / "a.npy", (0, 1e9))
    os.utime(trial.parent / "b.npy", (0, 4e9))
    assert "1 still being written" in run(trial, archive, "--settle", 3600).err
    assert directions(archive) == BOTH


def test_a_file_that_changes_while_it_is_read_is_not_committed(trial, archive, monkeypatch):
    real = steps.reduce_blocks

    def disturbed(read, info, *others):
        if info.name == "a.npy":
            write_recording(trial.parent / "a.npy", 40, blocks=4)
        return real(read, info, *others)

    with monkeypatch.context() as patch:
        patch.setattr(steps, "reduce_blocks", disturbed)
        assert "waiting for the next run: a.npy" in run(trial, archive).err
    assert directions(archive) == {"b.npy": [110] * 3}
    run(trial, archive)
    assert directions(archive)["a.npy"] == [40] * 4


def test_a_trial_can_be_copied_elsewhere(trial, archive, tmp_path):
    run(trial, archive)
    shutil.copytree(trial.parent, tmp_path / "same times")
    assert "2 unchanged" in run(tmp_path / "same times/trial.toml", archive).err
    shutil.copytree(trial.parent, tmp_path / "new times", copy_function=shutil.copyfile)
    run(tmp_path / "new times/trial.toml", archive)
    assert directions(archive) == BOTH


def test_a_namesake_from_another_trial_supersedes_nothing_unless_told_to(trial, archive, tmp_path):
    run(trial, archive)
    other = write_trial(tmp_path / "other", {"a.npy": 150})
    assert "--replace" in run(other, archive, expect=1).err
    assert directions(archive) == BOTH
    run(other, archive, "--replace")
    assert directions(archive)["a.npy"] == [150] * 3


def test_files_that_become_one_recording_are_not_counted_twice(trial, archive):
    run(trial, archive)
    write_trial(trial.parent, recordings="join = true")
    run(trial, archive)
    assert directions(archive) == {"a.npy": [60] * 3 + [110] * 3}
