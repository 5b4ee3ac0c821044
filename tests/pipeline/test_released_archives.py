"""An archive that 94fce5f wrote while its trials grew and were renamed. It is never made again.

Beside it are the trials as they were left, and that release's export. Each half second of sound
comes from an azimuth of its own. That release lost 150 and 160, when day2/002.wav arrived.
"""

import csv
import tarfile
from pathlib import Path

import pytest
from pipeline_kit import doaflow, exported


@pytest.fixture
def folder(tmp_path):
    with tarfile.open(Path(__file__).parent / "format-1-grown.tar.xz") as packed:
        packed.extractall(tmp_path, filter="data")
    return tmp_path


def test_it_opens_whole(folder, archive):
    doaflow("verify", archive)
    released = list(csv.DictReader((folder / "export.csv").read_text().splitlines()))
    rows = [{name: row[name] for name in released[0]} for row in exported(archive)]
    assert [row for row in rows if row["recording"] != "day1/002.wav"] == released
