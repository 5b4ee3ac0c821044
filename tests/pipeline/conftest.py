import pytest
from pipeline_kit import Processes, exported, run_apart, write_long_trial, write_trial


@pytest.fixture
def archive(tmp_path):
    return tmp_path / "archive"


@pytest.fixture
def trial(tmp_path):
    return write_trial(tmp_path / "trial", {"a.npy": 60, "b.npy": 110})


@pytest.fixture
def processes(tmp_path):
    started = Processes(tmp_path)
    yield started
    started.close()


@pytest.fixture(scope="session")
def long_trial(tmp_path_factory):
    """A trial that no test may change, and the export of an undisturbed run of it."""
    folder = tmp_path_factory.mktemp("long")
    trial = write_long_trial(folder / "trial")
    archive = next(folder / name for name in "ab" if run_apart(trial, folder / name))
    return trial, exported(archive)
