"""Whatever the bytes, a parser gives values or the project's own error, naming the file."""

import os

import numpy as np
import pytest
from field_files import WRITERS
from field_signals import RATE, open_all, write_trial

from doaflow.storage.files.errors import RecordingError, RequestError
from doaflow.storage.trial.trial_file import load_trial

TRIALS = int(os.environ.get("DOAFLOW_DAMAGE_TRIALS", "40"))
SAMPLES = np.random.default_rng(0).integers(-999, 999, (64, 4), np.int16)
BINARY = [
    *("wav", "wav extensible", "rf64", "flac", "npy", "npz", "npz compressed", "mat 4", "mat 5"),
    *("mat 7 struct", "netcdf 3", "miniseed 2", "miniseed 3", "sac", "aiff", "w64"),
]


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        # Most of the harm is in the headers.
        place = rng.integers(min(len(data), rng.choice([64, 700, len(data)])))
        match rng.integers(4):
            case 0:
                data[place] ^= 1 << rng.integers(8)
            case 1:
                data[place : place + 4] = [b"\xff\xff\xff\x7f", b"\xff" * 4, bytes(4)][place % 3]
            case 2:
                data[place] = rng.choice(list(b'-9e.,;"\n[]{} '))
            case 3:
                del data[place + 1 : place + 1 + rng.choice([1, 8, len(data)])]
    return bytes(data)


def read_everything(folder, pattern):
    for recording in open_all(folder, pattern, recordings={"sample_rate": RATE}):
        end = recording.info.n_samples
        assert recording.read(0, min(end, 999)).shape == (min(end, 999), recording.info.n_channels)
        recording.read(end - 1, end)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*BINARY, "sigmf", "csv by pandas", "csv in German"])
def test_damaged_recordings(tmp_path, name):
    pattern = WRITERS[name](tmp_path, SAMPLES)
    path = max(tmp_path.glob(pattern))
    original, rng, messages = path.read_bytes(), np.random.default_rng(1), []
    for trial in range(TRIALS):
        path.write_bytes(damaged(original, rng))
        os.utime(path, (trial, trial))
        try:
            read_everything(tmp_path, pattern)
        except RecordingError as error:
            messages.append(str(error))
    names = tuple(file.name for file in tmp_path.iterdir())
    assert messages
    assert [m for m in messages if "\n" in m or not m.startswith(names)] == []


@pytest.mark.parametrize("name", [*BINARY, "hdf5", "mat 7.3", "netcdf 4"])
def test_a_cut_file_is_never_read_as_a_shorter_one(tmp_path, name):
    pattern = WRITERS[name](tmp_path, SAMPLES)
    path = min(tmp_path.glob(pattern))
    path.write_bytes(path.read_bytes()[:-24])
    with pytest.raises(RecordingError, match=rf"{path.name}: .*cut"):
        read_everything(tmp_path, pattern)


STATION = "<Station code='A'><Latitude>1.5</Latitude><Longitude>2</Longitude></Station>"
SIDE_FILES = [
    ("positions", "sensor,x,y\na,0.5,1\nb,1.5,2\n"),
    ("positions", f"<FDSNStationXML><Network code='X'>{STATION}</Network></FDSNStationXML>"),
    ("calibration", "sensor;gain (dB);phase\n1;0,5;10\n2;-1;20\n"),
    ("heading", "time,heading\n2024-01-01T00:00:00Z,10\n2024-01-01T00:00:01Z,20\n"),
    (None, None),
]


@pytest.mark.parametrize(("key", "text"), SIDE_FILES)
def test_damaged_trial_and_side_files(tmp_path, key, text):
    trial_file = write_trial(tmp_path, "*.wav", array={key: "side"} if key else {})
    path = tmp_path / "side" if key else trial_file
    original, rng, messages = (text or path.read_text()).encode(), np.random.default_rng(2), []
    for _ in range(3 * TRIALS):
        path.write_bytes(damaged(original, rng))
        try:
            load_trial(trial_file)
        except RequestError as error:
            messages.append(str(error))
    assert messages
    assert [m for m in messages if "\n" in m or path.name not in m] == []
