"""How a run reads its files, shares out its work and shows its progress."""

import builtins
import hashlib
import io
import re

import numpy as np
import pytest
from growing_trials import (
    add_files,
    size_of,
    write_sound_trial,
)
from pipeline_kit import run

from doaflow.estimators import api
from doaflow.storage import open_results
from doaflow.storage.archive.catalogue import Catalogue
from doaflow.tasks.planning import segments
from doaflow.tasks.running import cluster, dispatch, progress, submitter


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "trial"


@pytest.mark.parametrize("joined", ["", "join = true"])
@pytest.mark.parametrize(("segment", "readings"), [(2**26, 1), (2**18, 2)])
def test_a_file_that_fits_a_segment_is_read_once(
    folder, archive, monkeypatch, joined, segment, readings
):
    monkeypatch.setattr(segments, "SEGMENT_BYTES", segment)
    trial, counts, real = write_sound_trial(folder, joined, block_seconds=2), [], builtins.open
    add_files(folder, range(2), seconds=20)

    class Counted(io.FileIO):
        def readinto(self, buffer):
            counts.append(super().readinto(buffer))
            return counts[-1]

    def watched(file, *others, **options):
        is_recording = str(file).endswith(".wav")
        return io.BufferedReader(Counted(file)) if is_recording else real(file, *others, **options)

    with monkeypatch.context() as patch:
        patch.setattr(builtins, "open", watched)
        run(trial, archive)
    assert sum(counts) / size_of(folder) == pytest.approx(readings, abs=0.3)
    kept = [file for each in Catalogue.open(archive).recordings() for file in each.latest.files]
    assert {file["name"]: file["sha256"] for file in kept} == {
        path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in folder.glob("*.wav")
    }


def test_tiny_recordings_share_tasks_but_not_their_outcomes(folder, archive, monkeypatch):
    monkeypatch.setattr(dispatch, "_FIRST_JOBS", 4)
    monkeypatch.setattr(cluster, "CPU_COUNT", 1)
    monkeypatch.setattr(segments, "SEGMENT_BLOCKS", 2)
    trial = write_sound_trial(folder)
    add_files(folder, [1, 2, 4, 6], seconds=1)
    add_files(folder, [3], seconds=4)
    (folder / "05.wav").write_bytes(b"RIFF")
    assert "failed: 05.wav" in run(trial, archive, expect=1).err
    found = open_results(archive)
    assert [int(name[:2]) for name in found["recording"].values] == [
        1,
        1,
        2,
        2,
        *[3] * 8,
        4,
        4,
        6,
        6,
    ]
    wanted = [10 * int(name[:2]) for name in found["recording"].values]
    np.testing.assert_allclose(found["azimuth"][:, 0], wanted, atol=1)


def test_one_long_segment_shows_its_progress(folder, archive, monkeypatch):
    monkeypatch.setattr(api, "_BATCH_ENTRIES", 1)
    monkeypatch.setattr(submitter, "_SECONDS_BETWEEN_REPORTS", 0)
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0)
    add_files(folder, [1], seconds=2)
    said = run(write_sound_trial(folder), archive).err
    assert re.findall(r"processing: (\d+)%", said)[:4] == ["25", "44", "62", "81"]
