"""`open_results` and the export, against the stores as plain xarray reads them."""

import hashlib
import pickle

import numpy as np
import pytest
import xarray as xr
from pipeline_kit import doaflow, exported, run, stores, write_recording, write_trial

from doaflow.storage import DoaflowError, open_results
from doaflow.storage.archive.catalogue import Catalogue
from doaflow.storage.archive.objects import FolderObjects
from doaflow.tasks.planning import segments

LABELS = 'site = "=1+1"\ndepth = -3.5\nstatus = "towed"\nnote = "a, \\"b\\"\\nc"'


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A recording in three segments with one source, one with two, and a silent one."""
    folder = tmp_path_factory.mktemp("reading")
    trial = write_trial(folder, recordings='name_pattern = "%Y%m%d"', labels=LABELS)
    write_recording(folder / "20240601.npy", 60, blocks=10)
    two = [np.load(write_recording(folder / "20240602.npy", a, seed=a)) for a in (50, 120)]
    np.save(folder / "20240602.npy", two[0] + 0.3 * two[1])
    np.save(folder / "20240603.npy", 0 * two[0])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(segments, "SEGMENT_BLOCKS", 4)
        run(trial, folder / "archive")
    return folder


@pytest.fixture
def archive(folder):
    return folder / "archive"


def test_open_results_joins_what_plain_xarray_finds_in_the_stores(archive):
    parts = [xr.open_zarr(path).load() for path in stores(archive, "results")]
    parts.sort(key=lambda part: part["time"].values[0])
    expected = xr.concat(parts, "block", data_vars="minimal", join="outer").drop_vars("block")
    found = open_results(archive)
    assert (len(parts), found.sizes["block"], found.sizes["source"]) == (5, 16, 2)
    extra = ["recording", "method", "analysis", "site", "depth", "label_status", "note"]
    extra += ["block_number", "array_key", "array"]
    xr.testing.assert_equal(found.drop_vars(extra), expected)
    assert found["azimuth"].attrs["units"] == "degree"
    assert found["recording"].values.tolist()[9:11] == ["20240601.npy", "20240602.npy"]
    assert set(found["label_status"].values) == {"towed"}


@pytest.mark.parametrize(
    "index",
    [
        {"block": 11},
        {"block": slice(2, 14, 3), "source": 0},
        {"block": [15, 0, 7, 7], "source": [1, 0], "angle": [3, 90]},
        {"block": slice(None, None, -1)},
        {"block": slice(4, 4)},
    ],
)
def test_lazy_indexing_agrees_with_indexing_in_memory(archive, index):
    lazy = pickle.loads(pickle.dumps(open_results(archive)))
    xr.testing.assert_identical(lazy.isel(index).load(), open_results(archive).load().isel(index))


def test_results_can_become_dask_arrays(archive):
    mean = open_results(archive, recording="*01.npy")["azimuth"].chunk(block=4).mean()
    assert mean.compute() == pytest.approx(60, abs=0.5)


def test_only_what_is_used_is_read(archive, monkeypatch):
    read, real = [], FolderObjects.get
    monkeypatch.setattr(FolderObjects, "get", lambda o, name: read.append(name) or real(o, name))
    results = open_results(archive)
    assert not [name for name in read if "/spectrum/" in name or "/azimuth/" in name]
    results["spectrum"][5].load()
    assert len([name for name in read if "/spectrum/c" in name]) == 1


def test_filters(archive):
    period = {"start": "2024-06-01T00:00:08", "end": np.datetime64("2024-06-02T00:00:01")}
    assert open_results(archive, **period)["start_s"].values.tolist() == [8, 9, 0]
    assert open_results(archive, labels={"depth": [-3.5, 1]}).sizes["block"] == 16
    assert open_results(archive, labels={"depth": 1}).sizes["block"] == 0
    with pytest.raises(DoaflowError, match="no results with the method 'gls'; it has: auto"):
        open_results(archive, method="gls")
    rows = exported(archive, "--start", "2024-06-01T00:00:09", "--end", "2024-06-02")
    assert [row["time"] for row in rows] == ["2024-06-01T00:00:09.000000Z"]
    strong = [row for row in exported(archive) if row["snr"] and float(row["snr"]) >= 15]
    assert exported(archive, "--min-snr", 15) == strong
    assert len(strong) == 13


def test_arrays_that_differ_leave_out_only_what_they_disagree_on(tmp_path):
    run(write_trial(tmp_path / "line", {"line.npy": 60}), tmp_path / "archive")
    ring = write_trial(tmp_path / "ring", {"ring.npy": 60})
    points = [[0.4 * np.cos(k).item(), 0.4 * np.sin(k).item()] for k in range(6)]
    ring.write_text(ring.read_text().replace("[0.0, 0.5, 1.0, 1.5, 2.0, 2.5]", str(points)))
    run(ring, tmp_path / "archive")
    both = open_results(tmp_path / "archive").load()
    assert not {"spectrum", "positions", "angle"} & set(both.variables)
    assert np.isfinite(both["bearing_mirror"][:, 0]).values.tolist() == [True] * 3 + [False] * 3
    assert open_results(tmp_path / "archive", recording="ring.npy").sizes["angle"] == 180


def test_the_export_has_a_row_for_each_source_and_one_for_an_empty_block(archive):
    rows = exported(archive)
    assert list(rows[0])[:17] == [
        *("recording", "time", "start_s", "end_s", "method", "source", "azimuth", "bearing"),
        *("elevation", "speed", "azimuth_std", "power", "status"),
        *("depth", "note", "site", "label_status"),
    ]
    assert [row["source"] for row in rows] == ["0"] * 10 + ["0", "1"] * 3 + [""] * 3
    assert [round(float(row["azimuth"]), -1) for row in rows[9:12]] == [60, 50, 120]
    assert [row["block"] for row in rows[:10]] == [str(block) for block in range(10)]
    assert (rows[-1]["status"], rows[-1]["azimuth"], rows[-1]["end_s"]) == ("silent", "", "3.0")


def test_labels_stay_text_in_a_spreadsheet(archive):
    row = exported(archive)[0]
    assert (row["site"], row["depth"], row["note"]) == ("'=1+1", "-3.5", 'a, "b"\nc')


def test_a_result_says_where_it_came_from_but_not_which_machine(folder, archive):
    catalogue = Catalogue.open(archive)
    store = catalogue.archive.store(catalogue.results()[0].results[1])
    provenance = xr.open_zarr(store.url).attrs["provenance"]
    (file,) = provenance["files"]
    assert file["sha256"] == hashlib.sha256((folder / file["name"]).read_bytes()).hexdigest()
    assert provenance["info"]["positions"][1] == [0.5, 0, 0]
    assert provenance["settings"]["reduce"]["block_snapshots"] == 32
    assert provenance["settings"]["estimate"]["method"] == "auto"
    assert provenance["software"]["numpy"] == np.__version__
    assert not [p for p in archive.rglob("*.json") if folder.name in p.read_text()]


def test_a_catalogue_follows_an_archive_that_grows(trial, tmp_path):
    run(trial, tmp_path / "growing")
    catalogue = Catalogue.open(tmp_path / "growing")
    assert not catalogue.refresh()
    write_recording(trial.parent / "a.npy", 30, blocks=5)
    run(trial, tmp_path / "growing")
    assert catalogue.refresh()
    assert [result.n_blocks for result in catalogue.results()] == [5, 3]


def test_export_to_a_file(archive, tmp_path):
    doaflow("export", archive, "-o", tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == doaflow("export", archive).out
    missing = tmp_path / "no folder" / "out.csv"
    assert f"{missing}: No such file" in doaflow("export", archive, "-o", missing, expect=2).err
