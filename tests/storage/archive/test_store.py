"""The stores we write, read back by xarray and zarr-python as well as by our own reader."""

import numpy as np
import pytest
import xarray as xr

from doaflow.storage.archive import zarr_format
from doaflow.storage.archive.commits import Archive, Draft
from doaflow.storage.archive.samples import StoredSamples, encode_samples
from doaflow.storage.archive.store import DamageError, encode_dataset


@pytest.fixture
def archive(tmp_path, monkeypatch):
    monkeypatch.setattr(zarr_format, "CHUNK_BYTES", 200)
    return Archive.open(tmp_path / "archive", create=True)


def every_kind_of_variable():
    rng = np.random.default_rng(0)
    times = np.datetime64("2031-05-06T07:08:09.123456789") + np.arange(37).astype("m8[s]")
    times[3] = np.datetime64("NaT", "ns")
    return xr.Dataset(
        {
            "factor": (("block", "sensor"), rng.normal(size=(37, 3)) + 1j),
            "spectrum": (("block", "angle"), rng.normal(size=(37, 5)).astype("float32")),
            "azimuth": (("block", "source"), np.empty((37, 0)), {"units": "degree"}),
            "count": ("block", rng.integers(-9, 9, 37).astype("int16")),
            "flag": ("block", rng.random(37) > 0.5),
            "status": ("block", np.array(["ok", "", "tüt <b>"] * 12 + ["last"], object)),
            "rate": ((), 48000.0),
        },
        {"time": ("block", times), "sensor": ["a", "b", "c"], "gain": ("sensor", [1, np.nan, 3])},
        {"note": "naïve", "nested": {"numbers": [1, 2.5]}},
    )


def commit(archive, contents, key="ab", first=0, last=1):
    return archive.commit_once("results", key, lambda: Draft(contents, first, last))


@pytest.mark.parametrize("consolidated", [True, False])
def test_plain_xarray_reads_what_was_written(archive, consolidated):
    dataset = every_kind_of_variable()
    store = archive.store(commit(archive, encode_dataset(dataset, {})))
    assert store.arrays["factor"].n_chunks > 1
    xr.testing.assert_identical(xr.open_zarr(store.url, consolidated=consolidated).load(), dataset)


def test_our_reader_reads_what_was_written(archive):
    dataset = every_kind_of_variable()
    segment = commit(archive, encode_dataset(dataset, {}))
    xr.testing.assert_identical(archive.store(segment).read_dataset(), dataset)
    for start, stop in [(0, 1), (3, 30), (36, 37), (5, 5)]:
        rows = archive.store(segment).read_array("factor", start, stop)
        np.testing.assert_array_equal(rows, dataset["factor"][start:stop])


def test_attributes_that_json_cannot_hold_become_plain(archive):
    dataset = xr.Dataset(attrs={"level": np.nan, "band": np.array([1, 2]), "n": np.int64(3)})
    store = archive.store(commit(archive, encode_dataset(dataset, {})))
    assert xr.open_zarr(store.url).attrs == {"level": None, "band": [1, 2], "n": 3}


@pytest.mark.parametrize("dtype", ["int16", "uint8", ">i4", "float32", "complex64"])
def test_samples_come_back_exactly_across_chunks_and_segments(archive, dtype):
    samples = np.random.default_rng(1).integers(0, 250, (500, 3)).astype(dtype)
    segments = [
        commit(archive, encode_samples(lambda a, b: samples[a:b], a, b, "xyz", {}), f"{a}", a, b)
        for a, b in [(0, 211), (211, 500)]
    ]
    stored = StoredSamples(archive, segments)
    for start, stop in [(0, 500), (200, 230), (499, 500), (7, 9)]:
        np.testing.assert_array_equal(stored.read(start, stop), samples[start:stop])
    independent = xr.open_zarr(archive.store(segments[1]).url)["samples"]
    assert independent.dtype == np.dtype(dtype).newbyteorder("=")
    np.testing.assert_array_equal(independent, samples[211:])


def test_a_flipped_bit_or_a_loss_in_any_object_is_found(archive, tmp_path):
    segment = commit(archive, encode_dataset(every_kind_of_variable(), {}))
    archive.store(segment).check(segment.checksum)
    files = [path for path in (tmp_path / "archive" / segment.path).rglob("*") if path.is_file()]
    rng = np.random.default_rng(2)
    assert len(files) > 20
    for path in files:
        intact = path.read_bytes()
        flipped = bytearray(intact)
        flipped[rng.integers(len(intact))] ^= 1 << int(rng.integers(8))
        for content in (flipped, intact[:-1], b"", None):
            path.unlink() if content is None else path.write_bytes(content)
            with pytest.raises(DamageError, match=segment.path):
                archive.store(segment).check(segment.checksum)
        path.write_bytes(intact)


def test_swapped_chunks_are_found(archive, tmp_path):
    segment = commit(archive, encode_dataset(every_kind_of_variable(), {}))
    first, second = (tmp_path / "archive" / segment.path / f"factor/c.{n}.0" for n in (0, 1))
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])
    with pytest.raises(DamageError, match="differ from those that were committed"):
        archive.store(segment).check(segment.checksum)


def test_a_missing_chunk_is_an_error_and_not_zeros(archive, tmp_path):
    segment = commit(archive, encode_dataset(every_kind_of_variable(), {}))
    (tmp_path / "archive" / segment.path / "factor/c.1.0").unlink()
    with pytest.raises(DamageError, match=r"factor/c\.1\.0 is missing"):
        archive.store(segment).read_dataset()
