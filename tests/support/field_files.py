"""The same (time, channel) samples, written in every format by that format's own library."""

import json
import struct

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.io.wavfile
import soundfile
import xarray as xr
import zarr
from field_signals import RATE

START = "2024-03-01T12:00:00Z"


def sound_writer(name, **how):
    def write(folder, samples):
        soundfile.write(folder / name, samples, RATE, **how)
        return name

    return write


def saver(name, save):
    def write(folder, samples):
        save(folder / name, samples)
        return name

    return write


def save_mat73(path, samples):
    with h5py.File(path, "w", userblock_size=512) as file:
        stored = samples.T
        if np.iscomplexobj(samples):
            stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
        file.create_dataset("x", data=stored).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_hdf5(path, samples):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/x", data=samples.T, chunks=(1, 32), compression="gzip")
        file["run/positions"] = np.zeros((samples.shape[1], 3))


def labelled(samples):
    steps = np.arange(len(samples)) * np.timedelta64(10**9 // RATE, "ns")
    times = np.datetime64(START[:-1], "ns") + steps
    return xr.Dataset({"pressure": (("time", "channel"), samples)}, {"time": times})


def traces(samples, rate=RATE, dtype="i4", start=START):
    obspy = pytest.importorskip("obspy")
    pytest.importorskip("pymseed")
    header = {"network": "XX", "channel": "HDF", "sampling_rate": rate, "starttime": start}
    return obspy.Stream(
        [
            obspy.Trace(column.astype(dtype), header | {"station": f"S{number}"})
            for number, column in enumerate(samples.T)
        ]
    )


def save_miniseed3(path, samples):
    pymseed = pytest.importorskip("pymseed")
    with open(path, "wb") as file:
        for number, column in enumerate(samples.T):
            record = pymseed.MS3Record(reclen=512, encoding=pymseed.DataEncoding.STEIM2)
            record.sourceid, record.samprate = f"FDSN:XX_S{number}__H_D_F", RATE
            record.set_starttime_str(START)
            file.writelines(record.generate(column.astype("i4"), "i"))


def write_sac(folder, samples):
    for trace in traces(samples, dtype="f4"):
        trace.write(str(folder / f"{trace.stats.station}.sac"), "SAC")
    return "*.sac"


def write_sigmf(folder, samples, name="take", datatype="ri16_le", captures=None, **about):
    (folder / f"{name}.sigmf-data").write_bytes(samples.tobytes())
    about = {"datatype": datatype, "sample_rate": RATE, "num_channels": samples.shape[1]} | about
    document = {
        "global": {f"core:{key}": value for key, value in about.items()},
        "captures": [
            {f"core:{key}": value for key, value in capture.items()}
            for capture in captures or [{"sample_start": 0}]
        ],
        "annotations": [],
    }
    (folder / f"{name}.sigmf-meta").write_text(json.dumps(document))
    return f"{name}.sigmf-*"


def write_mono_files(folder, samples):
    for number, column in enumerate(samples.T):
        soundfile.write(folder / f"mic{number + 8}.wav", column, RATE)
    return "mic*.wav"


def add_broadcast_time(path, date, clock, samples_since_midnight):
    body = bytes(320) + date.encode() + clock.encode() + struct.pack("<Q", samples_since_midnight)
    data = path.read_bytes()
    chunks = b"bext" + struct.pack("<I", 602) + body.ljust(602, b"\0") + data[12:]
    path.write_bytes(b"RIFF" + struct.pack("<I", len(chunks) + 4) + b"WAVE" + chunks)


# Each takes a folder and int16 samples, and returns a pattern for what it wrote.
WRITERS = {
    "wav": saver("x.wav", lambda path, x: scipy.io.wavfile.write(path, RATE, x)),
    "wav big-endian": sound_writer("x.wav", endian="BIG"),
    "wav extensible": sound_writer("x.wav", format="WAVEX"),
    "rf64": sound_writer("x.wav", format="RF64"),
    "w64": sound_writer("x.w64"),
    "aiff": sound_writer("x.aiff"),
    "flac": sound_writer("x.flac"),
    "wav per sensor": write_mono_files,
    "npy": saver("x.npy", np.save),
    "npy by rows": saver("x.npy", lambda path, x: np.save(path, x.T.copy())),
    "npy fortran": saver("x.npy", lambda path, x: np.save(path, np.asfortranarray(x, ">f8"))),
    "npz": saver("x.npz", lambda path, x: np.savez(path, fs=RATE, x=x)),
    "npz compressed": saver("x.npz", lambda path, x: np.savez_compressed(path, x=x.T, y=[1, 2])),
    "mat 4": saver("x.mat", lambda path, x: scipy.io.savemat(path, {"x": x}, format="4")),
    "mat 5": saver("x.mat", lambda path, x: scipy.io.savemat(path, {"by": "me", "x": x.T})),
    "mat 7 struct": saver(
        "x.mat", lambda path, x: scipy.io.savemat(path, {"s": {"x": x}}, do_compression=True)
    ),
    "mat 7.3": saver("x.mat", save_mat73),
    "hdf5": saver("x.h5", save_hdf5),
    "netcdf 4": saver("x.nc", lambda path, x: labelled(x).to_netcdf(path, engine="h5netcdf")),
    "netcdf 3": saver("x.nc", lambda path, x: labelled(x).to_netcdf(path, engine="scipy")),
    "zarr 2": saver("x.zarr", lambda path, x: labelled(x).to_zarr(path, zarr_format=2)),
    "zarr 3": saver("x.zarr", lambda path, x: labelled(x).to_zarr(path, consolidated=False)),
    "zarr array": saver("x.zarr", lambda path, x: zarr.save_array(path, x)),
    "csv": saver("x.csv", lambda path, x: np.savetxt(path, x, delimiter=",", fmt="%d")),
    "csv by pandas": saver("x.csv", lambda path, x: pd.DataFrame(x).to_csv(path)),
    "csv in German": saver(
        "x.csv",
        lambda path, x: pd.DataFrame(x * 1.0, columns=list("abcd")).to_csv(
            path, sep=";", decimal=",", index=False, encoding="utf-16"
        ),
    ),
    "miniseed 2": saver("x.mseed", lambda path, x: traces(x).write(path, "MSEED", reclen=512)),
    "miniseed 3": saver("x.mseed", save_miniseed3),
    "sac": write_sac,
    "sigmf": write_sigmf,
}
