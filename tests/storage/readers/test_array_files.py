"""What containers, CSV and raw files say beside their samples."""

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from field_files import START
from field_signals import open_one, read_all

from doaflow.storage.files.errors import RecordingError

SAMPLES = np.random.default_rng(0).integers(-99, 99, (200, 4), np.int16)
STEPS = np.arange(200)
ENGINES = ["h5netcdf", "scipy", "zarr"]


def opened(folder, engine, times=STEPS / 20, about=None, samples=SAMPLES, attrs=None):
    about = about or {"units": "seconds since 2024-03-01 12:00"}
    dataset = xr.Dataset(
        {"p": (("time", "channel"), samples, attrs)}, {"time": ("time", times, about)}
    )
    if engine == "zarr":
        dataset.to_zarr(folder / "x", consolidated=False)
    else:
        dataset.to_netcdf(folder / "x", engine=engine)
    return open_one(folder, "x")


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("times", "about"),
    [
        (
            STEPS.astype("i2"),
            {"units": "seconds since 2024-03-01", "scale_factor": 0.05, "add_offset": 43200.0},
        ),
        (
            STEPS.astype("u1").view("i1"),
            {"units": "s since 2024-03-01T12:00Z", "scale_factor": 0.05, "_Unsigned": "true"},
        ),
        (13353768000 + STEPS / 20, {"units": "seconds since 1601-01-01"}),
        (
            63844891200 + STEPS / 20,
            {"units": "seconds since 0001-01-01", "calendar": "proleptic_gregorian"},
        ),
        (STEPS / 1200, {"units": "min since 2024-03-01 14:00:00 +02:00"}),
        (500 + STEPS * 50.0, {"units": "milliseconds since 2024-03-01 11:59:59.5"}),
    ],
)
def test_cf_times(tmp_path, engine, times, about):
    info = opened(tmp_path, engine, times, about).info
    assert (info.start_time, info.sample_rate, info.notes) == (START, 20, ())


@pytest.mark.parametrize(
    "reference",
    [
        *("2024-03-01 12:00:00 0:00", "2024-3-1 6:0:0.0 -6:00", "2024-03-01 14:00:00 2"),
        *("2024-03-01 17:30 530", "2024-03-01 06:00 -6", "2024-03-01T13:00:00+0100"),
        *("20240301T120000Z", "2024-03-01 12", "2024-03-01 14:00:00 UTC+2", "2024-2-29 23:00 -13"),
    ],
)
def test_cf_zones_as_udunits_writes_them(tmp_path, reference):
    info = opened(tmp_path, "scipy", about={"units": f"seconds since {reference}"}).info
    assert (info.start_time, info.notes) == (START, ())


@pytest.mark.parametrize(
    "about",
    [
        {"units": "seconds since 2024-03-01", "calendar": "360_day"},
        {"units": "seconds since 0001-01-01"},
        {"units": "seconds since 2024-03-01 12:00:00 CEST"},
        {"units": "seconds since 2024-03-01 -6:00"},
    ],
)
def test_another_calendar_gives_the_rate_and_no_start(tmp_path, about):
    info = opened(tmp_path, "h5netcdf", about=about).info
    assert (info.start_time, info.sample_rate) == (None, 20)
    assert "calendar is unsupported" in info.notes[0]


@pytest.mark.parametrize("engine", ENGINES)
def test_unsigned_samples_and_valid_ranges(tmp_path, engine):
    counts = (SAMPLES + 128).astype("u1")
    attrs = {"_Unsigned": "true", "scale_factor": 0.5, "valid_range": [40, 220 - 256]}
    recording = opened(tmp_path, engine, samples=counts.view("i1"), attrs=attrs)
    expected = np.where((counts < 40) | (counts > 220), np.nan, counts / 2)
    np.testing.assert_array_equal(read_all(recording), expected)
    # An archive may hold these samples as they were once misread.
    assert recording.info.revision > 0


def test_an_auxiliary_time_coordinate_counts(tmp_path):
    times = ("obs", STEPS / 20, {"units": "seconds since 2024-03-01 12:00"})
    dataset = xr.Dataset(
        {"p": (("obs", "channel"), SAMPLES)}, {"when": times, "channel": [2, 1, 3, 4]}
    )
    dataset.to_netcdf(tmp_path / "x", engine="h5netcdf")
    info = open_one(tmp_path, "x").info
    assert (info.start_time, info.sample_rate) == (START, 20)
    assert info.notes == ("its channels count from 0 as stored, not as 2, 1, 3, 4",)


def test_a_rate_and_a_start_that_are_not_used_are_told(tmp_path):
    np.savez(tmp_path / "x.npz", x=SAMPLES, fs=100, start_time=1.7e9)
    notes = open_one(tmp_path, "x.npz", recordings={"sample_rate": 20}).info.notes
    assert "start_time is not used" in notes[0]
    assert "not its own 100" in notes[1]


def test_a_lost_zarr_chunk_is_told(tmp_path):
    zarr.create_array(tmp_path / "x", data=SAMPLES, chunks=(50, 4))
    (tmp_path / "x/c/3/0").unlink()
    assert "cut short" in open_one(tmp_path, "x").info.notes[0]


def test_an_hdf5_filter_that_is_not_installed_is_unsupported(tmp_path):
    with h5py.File(tmp_path / "x", "w") as file:
        how = {"chunks": SAMPLES.shape, "compression": 32015, "allow_unknown_filter": True}
        file.create_dataset("x", SAMPLES.shape, "i2", **how).id.write_direct_chunk((0, 0), b"zstd")
    with pytest.raises(RecordingError, match="filter 32015, which is unsupported"):
        open_one(tmp_path, "x")


@pytest.mark.parametrize("datatype", ["ri16_be", "cf32_le"])
def test_raw_channels_one_after_another(tmp_path, datatype):
    samples = SAMPLES.astype(">i2") if datatype[0] == "r" else (SAMPLES * (1 + 2j)).astype("<c8")
    (tmp_path / "x").write_bytes(b"abc" + samples.T.tobytes())
    keys = {"datatype": datatype, "channels": 4, "header_bytes": 3, "layout": "planar"}
    recording = open_one(tmp_path, "x", recordings={f"raw.{k}": v for k, v in keys.items()})
    np.testing.assert_array_equal(recording.read(20, 150), samples[20:150])


def save_csv(folder, header, first=STEPS * 50):
    table = np.column_stack([first, SAMPLES])
    np.savetxt(
        folder / "x", table, "%.3f" if "time" in header else "%d", ",", header=header, comments=""
    )


@pytest.mark.parametrize(
    "units", ["ms,Pa,Pa,Pa,Pa", "[ms],[x],[x],[x],[x]", "msec,,,,", "# ms,V,V,V,V"]
)
def test_a_row_of_units_under_a_csvs_header(tmp_path, units):
    save_csv(tmp_path, f"Run 3\ntime,a,b,c,d\n{units}")
    recording = open_one(tmp_path, "x")
    assert (recording.info.sample_rate, recording.info.channel_ids) == (20, tuple("abcd"))
    np.testing.assert_array_equal(read_all(recording), SAMPLES)


def test_a_cut_csv_and_skipped_sample_numbers_are_told(tmp_path):
    save_csv(tmp_path, "time,a,b,c,d")
    text = (tmp_path / "x").read_text()
    for lost, n_notes in ((1, 0), (3, 1)):
        (tmp_path / "x").write_text(text[:-lost])
        assert len(open_one(tmp_path, "x").info.notes) == n_notes
    (tmp_path / "x").write_text(text[:-15])
    with pytest.raises(RecordingError, match="cut short"):
        open_one(tmp_path, "x")
    save_csv(tmp_path, "sample,a,b,c,d", STEPS + 9 * (STEPS > 99))
    assert "uneven" in open_one(tmp_path, "x").info.notes[0]
