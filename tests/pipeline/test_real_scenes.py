"""Onsets, `explained` and `sector` through the command."""

import numpy as np
import pytest
import rooms
import soundfile
from field_signals import circle
from pipeline_kit import exported, reanalyze, run, write_trial

from doaflow.storage import open_results


def test_talkers_are_found_again_without_the_recordings_and_with_a_calibration(tmp_path, archive):
    ring, truth = circle(4, 0.035), [20, 135]
    samples = rooms.conversation(np.random.default_rng(0), ring, truth, 6) * [1, 1, 3, 1]
    soundfile.write(tmp_path / "talk.wav", samples / 100, rooms.RATE)
    (tmp_path / "trial.toml").write_text(
        f'recordings.files = ["talk.wav"]\narray = {{ positions = {ring.tolist()}, speed = 343 }}\n'
        "analysis = { band = [300, 4000], block_seconds = 1 }"
    )
    run(tmp_path / "trial.toml", archive, "--no-samples")
    (tmp_path / "talk.wav").unlink()
    assert rooms.scores(open_results(archive)["azimuth"].values, truth)[0] >= 0.9
    (tmp_path / "c.csv").write_text("sensor,gain\n0,1\n1,1\n2,3\n3,1\n")
    changes = f"calibration={tmp_path / 'c.csv'}", "sector={azimuth=[100,170]}"
    reanalyze(archive, "--method", "auto", "--set", changes[0], "--set", changes[1])
    recall, false, _ = rooms.scores(open_results(archive)["azimuth"].values, [135])
    assert (recall >= 0.8, false) == (True, 0)


def test_a_run_says_what_to_check_when_much_is_unexplained(tmp_path, archive):
    trial = write_trial(tmp_path / "trial", {"good.npy": 60, "mixed.npy": 50})
    assert "do not explain" not in run(trial, tmp_path / "before").err
    np.save(trial.parent / "mixed.npy", np.load(trial.parent / "mixed.npy")[:, [3, 0, 5, 2, 1, 4]])
    said = " ".join(run(trial, archive).err.split())
    assert "mixed.npy: 3 of the run's 6 blocks hold signal that the directions do not" in said
    assert all(word in said for word in ("positions", "order", "calibration", "elevation"))
    rows = exported(archive)
    assert list(rows[0]).index("explained") == list(rows[0]).index("analysis") + 1
    assert float(rows[0]["explained"]) == pytest.approx(1, abs=0.01)
