import os

import pytest
import recordings

KNOWN_SHORT = os.environ.get("DOAFLOW_KNOWN_SHORT", "").split(os.pathsep)


def marks(folder, method):
    is_known = method == "auto" and folder.name in KNOWN_SHORT
    return pytest.mark.xfail(
        is_known, reason="known to fall short", raises=AssertionError, strict=True
    )


SETS = [
    pytest.param(folder, method, limit, id=f"{folder.name}-{method}", marks=marks(folder, method))
    for folder, method, limit in recordings.limits()
] or [pytest.param(None, None, None, marks=pytest.mark.skip(recordings.MISSING))]


@pytest.mark.parametrize(("folder", "method", "limit"), SETS)
def test_known_directions_are_found(folder, method, limit, archive):
    assert recordings.rms_error(folder, method, archive) <= limit


@pytest.mark.parametrize(
    ("folder", "wanted"),
    [
        pytest.param(folder, expected["blocks"], id=folder.name, marks=marks(folder, "auto"))
        for folder, expected in recordings.sets().items()
        if "blocks" in expected
    ],
)
def test_block_by_block_sources_are_found_and_few_are_false(folder, wanted, archive):
    recall, false = recordings.block_scores(folder, archive)
    assert recall >= wanted["recall"]
    assert false <= wanted["false"]


@pytest.mark.slow
def test_calibrating_on_the_other_files_corrects_the_speech_set(tmp_path):
    folders = [folder for folder, *_ in recordings.limits() if folder.name == "speech-line4"]
    if not folders:
        pytest.skip(recordings.MISSING)
    assert recordings.left_out_error(folders[0], tmp_path) <= 3
