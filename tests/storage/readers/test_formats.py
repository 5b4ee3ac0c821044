import json
import pickle
import struct
import sys
import tarfile
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import soundfile
import xarray as xr
import zarr
from field_files import (
    START,
    WRITERS,
    add_broadcast_time,
    labelled,
    save_mat73,
    traces,
    write_sigmf,
)
from field_signals import (
    RATE,
    complex_noise,
    directions,
    line,
    open_all,
    open_one,
    read_all,
    sound,
)

from doaflow.storage.files.errors import RecordingError
from doaflow.storage.files.source_files import SourceFile, holding
from doaflow.storage.readers import mat
from doaflow.storage.readers.base import Input
from doaflow.storage.recordings.recording import RecordingInfo

WITH_RATE = {"recordings": {"sample_rate": RATE}}
NARROWBAND = {"analysis": {"wavelength": 0.1}}


def counts(seed=0, n=2000, azimuth=60):
    return (2000 * sound(np.random.default_rng(seed), line(4), [azimuth], n)).astype("i2")


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_samples_and_their_direction(tmp_path, name):
    seed = list(WRITERS).index(name)
    rng = np.random.default_rng(seed)
    azimuth = rng.uniform(30, 150)
    samples = counts(seed, int(rng.integers(1500, 2500)), azimuth)
    pattern = WRITERS[name](tmp_path, samples)
    recording = open_one(tmp_path, pattern, **WITH_RATE)
    np.testing.assert_array_equal(read_all(recording), samples)
    for start, stop in np.sort(rng.integers(len(samples), size=(3, 2))):
        np.testing.assert_array_equal(recording.read(start, stop), samples[start:stop])
    info = recording.info
    assert (info.sample_rate, info.gaps, info.offsets) == (RATE, (), ())
    assert read_all(recording).dtype == info.dtype
    assert RecordingInfo.model_validate_json(info.model_dump_json()) == info
    (result,) = directions(tmp_path, pattern, **WITH_RATE).values()
    assert result.azimuth.item() == pytest.approx(azimuth, abs=1.5)


@pytest.mark.parametrize("name", [name for name in WRITERS if "zarr" not in name])
def test_a_file_that_is_held_is_read_from_memory(tmp_path, name):
    samples = counts()
    recording = open_one(tmp_path, WRITERS[name](tmp_path, samples), **WITH_RATE)
    paths = [path for path in tmp_path.rglob("*") if path.is_file()]
    with holding(map(SourceFile.local, paths)):
        for path in paths:
            path.unlink()
        np.testing.assert_array_equal(read_all(recording), samples)


@pytest.mark.parametrize("name", ["netcdf 4", "netcdf 3", "zarr 2", "zarr 3", "miniseed 3", "sac"])
def test_rate_and_start_come_from_the_file(tmp_path, name):
    info = open_one(tmp_path, WRITERS[name](tmp_path, counts())).info
    assert (info.sample_rate, info.start_time) == (RATE, START)


def test_format_is_found_by_content(tmp_path):
    soundfile.write(tmp_path / "x.wav", counts(), RATE, format="FLAC")
    np.testing.assert_array_equal(read_all(open_one(tmp_path, "x.wav")), counts())


@pytest.mark.parametrize(
    ("name", "subtype", "full_scale"),
    [
        *[("x.wav", f"PCM_{bits}", 2 ** (bits - 1)) for bits in (16, 24, 32)],
        *[("x.wav", "PCM_U8", 128), ("x.wav", "FLOAT", 1), ("x.wav", "DOUBLE", 1)],
        *[("x.wav", "ULAW", 2**15), ("x.flac", "PCM_24", 2**23), ("x.flac", "PCM_S8", 128)],
    ],
)
def test_sample_widths_agree_with_libsndfile(tmp_path, name, subtype, full_scale):
    soundfile.write(
        tmp_path / name, np.random.default_rng(0).uniform(-1, 1, (99, 4)), RATE, subtype
    )
    recording = open_one(tmp_path, name)
    expected = soundfile.read(tmp_path / name)[0] * full_scale
    np.testing.assert_array_equal(read_all(recording), expected)
    assert recording.info.clip_level == (full_scale - 1 or None)


@pytest.mark.parametrize("claimed", [0, 0xFFFFFFFF, 800])
def test_unfinalised_wav_is_read_to_its_end(tmp_path, claimed):
    path = tmp_path / WRITERS["wav"](tmp_path, counts())
    data = path.read_bytes()
    path.write_bytes(data[:40] + struct.pack("<I", claimed) + data[44:])
    recording = open_one(tmp_path, path.name)
    np.testing.assert_array_equal(read_all(recording), counts())
    assert "never finalised" in recording.info.notes[0]


def test_chunks_after_the_samples_are_not_samples(tmp_path):
    path = tmp_path / WRITERS["wav"](tmp_path, counts())
    path.write_bytes(path.read_bytes() + b"LIST" + struct.pack("<I", 40) + bytes(40))
    info = open_one(tmp_path, path.name).info
    assert (info.n_samples, info.notes) == (2000, ())


def test_plain_wav_over_four_gibibytes(tmp_path):
    path = tmp_path / WRITERS["wav"](tmp_path, counts())
    with path.open("r+b") as file:
        file.seek(44 + 2**32)
        file.write(counts(1).tobytes())
    recording = open_one(tmp_path, path.name)
    np.testing.assert_array_equal(recording.read(2**29, recording.info.n_samples), counts(1))
    path.unlink()


def test_broadcast_wave_start_is_exact_to_the_sample(tmp_path):
    path = tmp_path / WRITERS["wav"](tmp_path, counts())
    add_broadcast_time(path, "2024-03-01", "10:00:00", 36_000 * RATE + 1)
    assert open_one(tmp_path, path.name).info.start_time == "2024-03-01T10:00:00.000125Z"


@pytest.mark.filterwarnings("ignore")
def test_mat_reader_agrees_with_scipy_on_files_from_matlab():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    paths = [p for stem in ("double", "complex", "matrix") for p in folder.glob(f"test{stem}_*")]
    if not paths:
        pytest.skip("this SciPy was installed without its test data")
    for path in paths:
        lister = mat.list_v5 if mat.sniff_v5(path.read_bytes()) else mat.list_v4
        (array,) = lister(Input(SourceFile.local(path)))
        expected = scipy.io.loadmat(path)[array.name]
        np.testing.assert_array_equal(array.read(1, 0, array.shape[1]), expected)


@pytest.mark.parametrize(
    "save",
    [
        save_mat73,
        lambda path, x: scipy.io.savemat(path, {"x": x, "place": np.ones((4, 30))}),
        lambda path, x: scipy.io.savemat(path, {"x": x}, format="4"),
        lambda path, x: np.savetxt(path, x, delimiter=","),
    ],
)
def test_complex_samples_keep_their_sign(tmp_path, save):
    samples = complex_noise(np.random.default_rng(0), 50, 4)
    save(tmp_path / "x.mat", samples)
    np.testing.assert_array_equal(read_all(open_one(tmp_path, "x.mat", **NARROWBAND)), samples)


@pytest.mark.parametrize("stacking", [(0, 1, 2), (1, 2, 0)])
def test_covariance_stacks_are_not_transposed(tmp_path, stacking):
    matrices = complex_noise(np.random.default_rng(0), 3, 5, 5)
    save_mat73(tmp_path / "x.mat", matrices.transpose(stacking))
    keys = {"content": "covariance", "n_snapshots": 9, "channels": [4, 0, 1, 2]}
    recording = open_one(tmp_path, "x.mat", recordings=keys, **NARROWBAND)
    expected = matrices[np.ix_([1, 2], keys["channels"], keys["channels"])]
    np.testing.assert_array_equal(recording.read(1, 3), expected)


def test_ambiguous_arrays_are_refused_until_the_trial_decides(tmp_path):
    square = complex_noise(np.random.default_rng(0), 4, 4)
    np.savez(tmp_path / "x.npz", a=square, b=square)
    with pytest.raises(RecordingError, match=r"x.npz: set recordings.variable to one of a .*, b"):
        open_one(tmp_path, "x.npz", **NARROWBAND)
    with pytest.raises(RecordingError, match=r"recordings\.sensor_axis"):
        open_one(tmp_path, "x.npz", recordings={"variable": "a"}, **NARROWBAND)
    keys = {"variable": "a", "sensor_axis": 0}
    recording = open_one(tmp_path, "x.npz", recordings=keys, **NARROWBAND)
    np.testing.assert_array_equal(read_all(recording), square.T)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy", "zarr2", "zarr3"])
def test_packing_fill_values_gaps_and_names_follow_cf(tmp_path, engine):
    samples = counts() / 8
    samples[5, 1] = np.nan
    dataset = labelled(samples).drop_isel(time=range(100, 130))
    dataset = dataset.assign_coords(channel=np.array(["d", "c", "b", "a"], object))
    dataset.pressure.encoding = {"dtype": "i2", "scale_factor": 0.125, "_FillValue": -32768}
    if engine.startswith("zarr"):
        dataset.to_zarr(tmp_path / "x", zarr_format=int(engine[-1]), consolidated=False)
    else:
        dataset.to_netcdf(tmp_path / "x", engine=engine)
    recording = open_one(tmp_path, "x")
    samples[100:130] = 0
    np.testing.assert_array_equal(read_all(recording), samples)
    assert recording.info.gaps == ((None, 100, 130),)
    assert recording.info.channel_ids == ("d", "c", "b", "a")


def test_csv_time_column_gives_the_rate_despite_rounding(tmp_path):
    table = np.column_stack([np.arange(2000) / 44100, counts()])
    header = "Tank run 3\ntime (s),a,b,c,d"
    np.savetxt(tmp_path / "x.csv", table, "%.6f", ",", header=header, comments="")
    recording = open_one(tmp_path, "x.csv")
    assert recording.info.sample_rate == 44100
    np.testing.assert_array_equal(read_all(recording), counts())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,3,4\n5,6,7,8\n9,8,7\n", "line 3 has 3 values"),
        ("a,b,c,d\n5,6,7,8\n9,x,7,6\n", "line 3: 'x' is not a number"),
        ("a,b,c,d\n5,x,7,8\n9,1,7,6\n", "line 2"),
        ("a\tb\tc\td\n1,234\t5\t6\t7\n", "decimals or thousands"),
        ("t,a,b,c,d\n0,1,1,1,1\n2,1,1,1,1\n1,1,1,1,1\n", "even steps"),
    ],
)
def test_csv_faults_are_named(tmp_path, text, cause):
    (tmp_path / "x.csv").write_text(text)
    with pytest.raises(RecordingError, match=cause):
        open_one(tmp_path, "x.csv")


@pytest.mark.parametrize("datatype", ["cu8", "ci8", "ci16_le", "ci16_be", "cf32_le", "ru16_le"])
def test_sigmf_and_raw_agree_with_the_reference_library(tmp_path, datatype):
    sigmf = pytest.importorskip("sigmf")
    stored = np.random.default_rng(0).integers(0, 64, (20, 4 * 16), np.uint8)
    write_sigmf(tmp_path, stored, datatype=datatype, num_channels=4)
    reference = sigmf.fromfile(str(tmp_path / "take.sigmf-meta"), skip_checksum=True)
    bits = int(datatype[2:].partition("_")[0])
    expected = reference.read_samples() * (1 if "f" in datatype else 2 ** (bits - 1))
    np.testing.assert_array_equal(read_all(open_one(tmp_path, "*.sigmf-data")), expected)
    (tmp_path / "x.bin").write_bytes(b"head" + stored.tobytes())
    keys = {"raw.datatype": datatype, "raw.channels": 4, "raw.header_bytes": 4}
    np.testing.assert_array_equal(read_all(open_one(tmp_path, "x.bin", recordings=keys)), expected)


@pytest.mark.parametrize(
    "second",
    [{"global_index": 1500}, {"datetime": "2024-03-01T12:00:00.187500Z"}],
)
def test_sigmf_captures_with_a_gap_and_headers(tmp_path, second):
    samples = counts()
    captures = [{"sample_start": 0, "datetime": START}, {"sample_start": 1000, "header_bytes": 8}]
    captures[1] |= second
    pattern = write_sigmf(tmp_path, np.insert(samples, 1000, 77, axis=0), captures=captures)
    recording = open_one(tmp_path, pattern)
    assert recording.info.gaps == ((None, 1000, 1500),)
    np.testing.assert_array_equal(recording.read(1500, 2500), samples[1000:])


def test_each_tuning_of_a_sigmf_file_is_a_recording(tmp_path):
    samples = complex_noise(np.random.default_rng(0), 300, 4).astype("c8")
    captures = [{"sample_start": 100 * n, "frequency": f} for n, f in enumerate([1e8, 2e8, 1e8])]
    low, high = open_all(tmp_path, write_sigmf(tmp_path, samples, "x", "cf32_le", captures))
    assert (low.info.name, low.info.gaps) == ("x.sigmf-meta@100000000", ((None, 100, 200),))
    assert high.info.center_frequency == 2e8
    np.testing.assert_array_equal(high.read(100, 200), samples[100:200])


def test_sigmf_collection_keeps_its_order_loose_or_archived(tmp_path):
    names = ["north", "east", "south", "west"]
    for column, name in enumerate(names):
        write_sigmf(tmp_path, counts()[:, [column]], name)
    streams = {"collection": {"core:streams": [{"name": name, "hash": ""} for name in names]}}
    (tmp_path / "all.sigmf-collection").write_text(json.dumps(streams))
    with tarfile.open(tmp_path / "all.sigmf", "w") as archive:
        for path in tmp_path.glob("*.sigmf-*"):
            archive.add(path, f"all/{path.name}")
    for pattern in ("*.sigmf-*", "*.sigmf-collection", "all.sigmf"):
        recording = open_one(tmp_path, pattern)
        assert recording.info.channel_ids == tuple(names)
        np.testing.assert_array_equal(read_all(recording), counts())


def test_sac_gives_positions_and_an_unrounded_rate(tmp_path):
    for number, trace in enumerate(traces(counts(), rate=300, dtype="f4")):
        trace.stats.sac = {"stla": 45 + 0.001 * number, "stlo": 7.0}
        trace.write(str(tmp_path / f"{number}.sac"), "SAC", byteorder=number % 2)
    info = open_one(tmp_path, "*.sac", array={"positions": None}).info
    assert info.sample_rate == 300
    np.testing.assert_allclose(np.diff(info.positions, axis=0), [[0, 111.13, 0]] * 3, atol=0.01)


def test_sac_version_7_takes_times_from_its_footer(tmp_path):
    WRITERS["sac"](tmp_path, counts())
    for path in tmp_path.glob("*.sac"):
        data = bytearray(path.read_bytes())
        data[304:308] = struct.pack("<i", 7)
        path.write_bytes(data + struct.pack("<22d", 1 / RATE, 3600.000001, *[-12345] * 20))
    assert open_one(tmp_path, "*.sac").info.start_time == "2024-03-01T13:00:00.000001Z"


def test_miniseed_gaps_and_sub_sample_steps_are_kept(tmp_path):
    stream = traces(counts(), rate=20)
    start = stream[0].stats.starttime
    stream[1].stats.starttime += 0.01
    stream.append(stream[2].slice(start + 60))
    stream[2].trim(endtime=start + 49.95)
    stream.append(stream[3].slice(start + 50))
    stream[3].trim(endtime=start + 49.95)
    stream[-1].stats.starttime -= 0.015
    stream.write(tmp_path / "x.mseed", "MSEED", reclen=512)
    recording = open_one(tmp_path, "x.mseed")
    assert recording.info.gaps == ((2, 1000, 1200),)
    np.testing.assert_allclose(recording.info.offsets, [(1, 0, 0.2), (3, 1000, -0.3)])
    np.testing.assert_array_equal(recording.read(1200, 2000), counts()[1200:])


def test_missing_extra_says_how_to_install_it(tmp_path, monkeypatch):
    WRITERS["miniseed 2"](tmp_path, counts())
    monkeypatch.setitem(sys.modules, "pymseed", None)
    with pytest.raises(RecordingError, match=r"x.mseed: .* pip install 'doaflow\[seismic\]'"):
        open_one(tmp_path, "x.mseed")


@pytest.mark.parametrize("name", ["wav", "npy by rows", "npz", "mat 5", "mat 7.3", "sac", "flac"])
def test_a_slice_does_not_load_the_file(tmp_path, name):
    pattern = WRITERS[name](tmp_path, np.tile(counts(), (200, 1)))
    tracemalloc.start()
    samples = open_one(tmp_path, pattern, **WITH_RATE).read(300_000, 302_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(samples, counts())
    assert peak < 1e6


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    trap = Trap(tmp_path / "sprung")
    np.save(tmp_path / "x.npy", np.array([trap], object))
    zarr.create_array(tmp_path / "x.zarr", shape=(99, 4), dtype="f8", zarr_format=2)
    document = json.loads((tmp_path / "x.zarr/.zarray").read_text())
    (tmp_path / "x.zarr/.zarray").write_text(
        json.dumps(document | {"compressor": {"id": "pickle"}})
    )
    (tmp_path / "x.zarr/0.0").write_bytes(pickle.dumps(trap))
    for name in ("x.npy", "x.zarr"):
        with pytest.raises(RecordingError, match="pickle"):
            read_all(open_one(tmp_path, name))
    assert not trap.path.exists()


def test_claims_of_terabytes_are_refused(tmp_path):
    with open(tmp_path / "x.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (2**40, 4)}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", (2**40, 4), "f8", chunks=(1024, 4))[0] = 1
    zarr.create_array(tmp_path / "x.zarr", shape=(2**40, 4), chunks=(1024, 4), dtype="f8")[0] = 1
    captures = [{"sample_start": 0}, {"sample_start": 9, "global_index": 2**40}]
    with pytest.raises(RecordingError, match="nearly all gaps"):
        open_one(tmp_path, write_sigmf(tmp_path, counts(), captures=captures))
    for name, cause in (("x.npy", "cut short"), ("x.h5", "unfinished"), ("x.zarr", "unfinished")):
        with pytest.raises(RecordingError, match=cause):
            open_one(tmp_path, name)


def test_xarray_dimension_names_decide_a_square_array(tmp_path):
    square = complex_noise(np.random.default_rng(0), 4, 4)
    xr.Dataset({"x": (("antenna", "time"), square)}).to_zarr(tmp_path / "x", consolidated=False)
    np.testing.assert_array_equal(read_all(open_one(tmp_path, "x", **NARROWBAND)), square.T)
