"""Parquet and NetCDF hold what the CSV holds."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr
from made_archives import RING, START, commit, make_results, mark_blocks
from pipeline_kit import doaflow, exported, flip_a_bit, stores

from doaflow.storage.export import to_netcdf, to_parquet
from doaflow.storage.export.table import HeldRows

FILTERS = [
    (),
    ("--min-snr", 5),
    ("--method", "gls"),
    ("--label", "site=north", "--start", "2024-06-01T00:00:01"),
    ("--recording", "nothing*"),
]


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    start = START + np.timedelta64(123_456, "us")
    first = mark_blocks(make_results([[60, 120]] * 3, [20, 2], start=start), [1], "gap")
    second = make_results([61], start=start, first=3)
    commit(folder, "å.wav", first, second, labels={"site": "north"})
    commit(folder, "b.wav", make_results([200], positions=RING, start=None), method="gls")
    return folder


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(to_parquet, "ROWS_PER_GROUP", 2)
    monkeypatch.setattr(to_netcdf, "ROWS_PER_WRITE", 2)


def read(path):
    if path.suffix == ".parquet":
        table = pd.read_parquet(path)
        return table.assign(time=table["time"].dt.tz_convert(None))
    with xr.open_dataset(path) as dataset:
        return dataset.to_dataframe()


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("ending", [".parquet", ".nc"])
@pytest.mark.parametrize("filters", FILTERS)
def test_each_format_has_the_rows_of_the_csv(archive, tmp_path, ending, filters):
    text = doaflow("export", archive, *filters).out
    expected = pd.read_csv(io.StringIO(text), engine="pyarrow")
    expected["time"] = (
        pd.to_datetime(expected["time"], utc=True).dt.tz_convert(None).dt.as_unit("ns")
    )
    doaflow("export", archive, "-o", tmp_path / f"out{ending}", *filters)
    found = read(tmp_path / f"out{ending}").replace("", np.nan).reset_index(drop=True)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, check_exact=True)
    assert len(found) == [7, 4, 1, 4, 0][FILTERS.index(filters)]


def test_types_and_units_are_declared(archive, tmp_path):
    doaflow("export", archive, "-o", tmp_path / "out.parquet")
    table = pq.read_table(tmp_path / "out.parquet")
    assert table["source"].to_pylist() == [0, 0, 1, None, 0, 1, 0]
    assert table["speed"].null_count == 6
    assert table.schema.field("azimuth").metadata[b"units"] == b"degree"
    doaflow("export", archive, "-o", tmp_path / "out.nc")
    with xr.open_dataset(tmp_path / "out.nc") as dataset:
        assert dataset["azimuth"].attrs["units"] == "degree"


def test_any_name_and_label_stays_text(tmp_path):
    labels = {"a/b": "=1+1", "a b": "x\ry", "row": "<script>", "=sum": "-3"}
    archive = tmp_path / "archive"
    commit(archive, "@\udcff.wav", make_results([60]), labels=labels)
    (row,) = exported(archive)
    assert [row[name] for name in ("a/b", "a b", "'=sum")] == ["'=1+1", "x\ry", "-3"]
    assert row["recording"] == "'@\\udcff.wav"
    doaflow("export", archive, "-o", tmp_path / "out.parquet")
    assert read(tmp_path / "out.parquet").loc[0, list(labels)].to_dict() == labels
    doaflow("export", archive, "-o", tmp_path / "out.nc")
    with xr.open_dataset(tmp_path / "out.nc") as dataset:
        found = {v.long_name: v.item() for n, v in dataset.items() if n.startswith("label_")}
    assert found == {f"the label {name}": value for name, value in labels.items()}


@pytest.mark.slow
@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("ending", [".csv", ".parquet", ".nc"])
def test_memory_does_not_grow_with_the_archive(tmp_path, ending):
    archive, output = tmp_path / "archive", tmp_path / f"out{ending}"
    for name, n_stores in (("short", 2), ("long", 8)):
        pieces = (make_results([[60, 90]] * 600, first=600 * n) for n in range(n_stores))
        commit(archive, name, *pieces)

    def peak(name):
        tracemalloc.start()
        doaflow("export", archive, "--recording", name, "-o", output)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    doaflow("export", archive, "--recording", "short", "-o", output)  # imports what it needs
    assert peak("long") < 1.6 * peak("short")


@pytest.mark.parametrize("ending", [".parquet", ".nc"])
def test_a_failed_export_says_why_and_leaves_the_old_file(tmp_path, ending):
    archive, output = tmp_path / "archive", tmp_path / f"out{ending}"
    commit(archive, "a", make_results([60]))
    missing = tmp_path / "no folder" / output.name
    assert f"{missing}: No such file" in doaflow("export", archive, "-o", missing, expect=2).err
    assert ".parquet or .nc" in doaflow("export", archive, "-o", tmp_path / "a.xlsx", expect=2).err
    output.write_text("earlier")
    flip_a_bit(stores(archive)[0] / "power" / "c.0.0")
    assert "is damaged" in doaflow("export", archive, "-o", output, expect=2).err
    assert output.read_text() == "earlier"
    assert sorted(tmp_path.iterdir()) == [archive, output]


def test_netcdf_has_the_units_that_cf_tools_know(tmp_path):
    times = ("row", np.array([START, "NaT"], "M8[ns]"))
    rows = xr.Dataset({"time": times, "array_latitude": ("row", [52.0, 53.0], {"units": "degree"})})
    to_netcdf.write(HeldRows(rows, "fixes"), tmp_path / "out.nc")
    with xr.open_dataset(tmp_path / "out.nc") as stored:
        assert stored["time"].encoding["units"].startswith("microseconds since")
        assert stored["array_latitude"].attrs["units"] == "degrees_north"
        np.testing.assert_array_equal(stored["time"], rows["time"])
