import pytest
import recordings

SETS = [
    pytest.param(folder, method, limit, id=f"{folder.name}-{method}")
    for folder, method, limit in recordings.limits()
] or [pytest.param(None, None, None, marks=pytest.mark.skip(recordings.MISSING))]


@pytest.mark.parametrize(("folder", "method", "limit"), SETS)
def test_known_directions_are_found(folder, method, limit, archive):
    assert recordings.rms_error(folder, method, archive) <= limit
