"""`open_samples` and `open_covariances`, against the files that were archived."""

import pickle

import numpy as np
import pytest
import xarray as xr
from growing_trials import RATE, RING, hiss, save, write_sound_trial
from pipeline_kit import SNAPSHOTS, reanalyze, run

from doaflow.estimators import SensorArray, estimate_from_covariance
from doaflow.storage import DoaflowError, open_covariances, open_samples
from doaflow.storage.archive.objects import FolderObjects

SAMPLES = hiss(70, 3)
START = np.datetime64("2024-06-01T12:00:00", "ns")


@pytest.fixture(scope="module")
def joined(tmp_path_factory):
    """Three stores of each kind, whose start was corrected after they were made."""
    folder = tmp_path_factory.mktemp("inputs")
    for number, part in enumerate(np.split(SAMPLES, 3)):
        save(folder / f"{number}.wav", part)
    for start in ("2000-01-01T00:00:00", "2024-06-01T12:00:00"):
        run(write_sound_trial(folder, f"join = true\nstart_time = {start}"), folder / "archive")
    return folder / "archive"


@pytest.mark.parametrize(
    "index",
    [slice(None), slice(3990, 8010, 7), slice(None, None, -3), slice(5, 5), 4000, [9000, 2]],
)
def test_the_samples_are_those_of_the_files(joined, index):
    found = pickle.loads(pickle.dumps(open_samples(joined, "0.wav"))).isel(sample=index)
    np.testing.assert_array_equal(found["samples"], SAMPLES[index], strict=True)
    times = START + np.arange(len(SAMPLES)) * np.timedelta64(10**9 // RATE, "ns")
    np.testing.assert_array_equal(found["time"], times[index])


def test_the_covariances_give_the_direction_and_go_to_dask(joined):
    stored = open_covariances(joined, "0.wav")
    assert stored["time"].values[3] == START + np.timedelta64(1500, "ms")
    np.testing.assert_array_equal(stored["positions"].sel(axis=["x", "y"]), RING)
    found = estimate_from_covariance(
        stored["covariance"].values,
        SensorArray(stored["positions"].values),
        n_snapshots=stored["n_snapshots"].values[0],
        frequencies=stored["frequency"].values,
        speed=stored.attrs["speed"],
        method="bartlett",
        n_sources=1,
    )
    np.testing.assert_allclose(found["azimuth"], 70, atol=1)
    chunked = stored.chunk(block=4)
    assert chunked["covariance"].data.numblocks == (2, 1, 1, 1)
    xr.testing.assert_identical(chunked.compute(), stored.load())


def test_only_what_is_used_is_read(joined, monkeypatch):
    read, real = [], FolderObjects.get
    monkeypatch.setattr(FolderObjects, "get", lambda o, name: read.append(name) or real(o, name))
    open_covariances(joined, "0.wav")["covariance"][5].load()
    open_samples(joined, "0.wav")["samples"][:10].load()
    assert len([name for name in read if "/factor/c" in name or "/samples/c" in name]) == 2


def test_a_covariance_is_the_mean_outer_product_of_the_snapshots(trial, archive):
    run(trial, archive)
    reanalyze(archive, "--method", "capon", "--set", f"block_snapshots={3 * SNAPSHOTS}")
    snapshots = np.load(trial.parent / "a.npy").astype(complex).T
    for method, length in ((None, SNAPSHOTS), ("capon", 3 * SNAPSHOTS)):
        first = snapshots[:, :length]
        found = open_covariances(archive, "a.npy", method=method)["covariance"][0, 0]
        np.testing.assert_allclose(found, first @ first.conj().T / length, rtol=1e-5)


def test_what_is_not_there_is_an_error_that_says_so(trial, archive):
    run(trial, archive, "--no-samples")
    for name, keys, cause in [
        ("a.npy", {}, "no samples of a.npy: it was run with --no-samples"),
        ("c.npy", {}, "no recording matches 'c.npy'; it has: a.npy, b.npy"),
        ("*.npy", {}, "several recordings match"),
        ("a.npy", {"array": "north"}, "of the array 'north'"),
    ]:
        with pytest.raises(DoaflowError, match=cause):
            open_samples(archive, name, **keys)
