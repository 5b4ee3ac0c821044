"""A table's rows meet the channels by evidence, or not at all. Row n lies at x = n's true place."""

import numpy as np
import pandas as pd
import pytest
import soundfile
from field_files import WRITERS, traces
from field_signals import RATE, covariances, open_one, reduce_all, write_trial

from doaflow.storage.files.errors import RecordingError
from doaflow.storage.trial.trial_file import load_trial

SAMPLES = np.random.default_rng(0).integers(-999, 999, (999, 4), np.int16)


def places(folder, table, files="wav", **keys):
    pattern = WRITERS[files](folder, SAMPLES) if files in WRITERS else files
    (folder / "s.txt").write_text(table.replace(" ", "\n"))
    info = open_one(folder, pattern, recordings=keys, array={"positions": "s.txt"}).info
    return [point[0] for point in info.positions], info.notes


@pytest.mark.parametrize("files", ["wav", "npy", "wav per sensor"])
@pytest.mark.parametrize(
    ("rows", "channels"),
    [
        ("1,0 2,1 3,2 4,3", [1, 2, 3]),
        ("1,0 2,1 3,2 4,3", [3, 0]),
        ("1,0 2,1 3,2", [0, 1, 2]),
        ("0,0 1,1 2,2 3,3", [3, 2, 1, 0]),
        ("3,3 1,1 2,2", [1, 2, 3]),
        ("0,1 1,2 2,3", [1, 2, 3]),
    ],
)
def test_numbers_count_from_where_the_table_shows(tmp_path, files, rows, channels):
    assert places(tmp_path, f"mic,x {rows}", files, channels=channels)[0] == channels


@pytest.mark.parametrize(
    ("table", "channels", "cause"),
    [
        ("mic,x 1,0 2,1 3,2", [1, 2], "from 0, as recordings.channels is, or from 1"),
        ("mic,x 1,0 2,1 3,2 4,3", [3, 2, 1, 0], "or be their own numbers"),
        ("input,x,y 2,1,0 1,0,0 3,2,0 4,3,0", None, "column 'input' .* headed sensor"),
        ("name,ch,x,y a,1,1,0 b,0,0,0 c,2,2,0 d,3,3,0", None, "column 'ch'"),
        ("mic,x 1,0 01,1 2,2 3,3", None, "the same number"),
    ],
)
def test_two_readings_are_refused(tmp_path, table, channels, cause):
    with pytest.raises(RecordingError, match=cause):
        places(tmp_path, table, channels=channels)


def test_columns_that_name_nothing_change_nothing(tmp_path):
    table = "no,serial,remark,x,y 1,907,new,0,0 2,455,old,1,0 3,871,bent,2,0 4,12,lent,3,0"
    assert places(tmp_path, table) == ([0, 1, 2, 3], ())


def test_names_out_of_their_numbers_order_are_told(tmp_path):
    found, (note,) = places(tmp_path, "name,x m1,0 m10,1 m2,2 m3,3")
    assert found == [0, 1, 2, 3]
    assert "not in that of their numbers" in note


@pytest.mark.parametrize("files", ["miniseed 2", "sac"])
@pytest.mark.parametrize(
    "table", ["code,x S2,2 S0,0 S3,3 S1,1", "id,site,x 1,S2,2 2,S0,0 3,S3,3 4,S1,1"]
)
def test_any_column_with_the_channels_names_decides(tmp_path, files, table):
    assert places(tmp_path, table, files)[0] == [0, 1, 2, 3]


def test_a_column_with_most_of_the_names_is_refused(tmp_path):
    with pytest.raises(RecordingError, match="column 'code'"):
        places(tmp_path, "code,x S2,2 S0,0 S9,3 S1,1", "miniseed 2")


def test_file_names_name_their_channels(tmp_path):
    for name, column in zip(("east", "north", "south", "west"), SAMPLES.T, strict=True):
        soundfile.write(tmp_path / f"take_{name}.wav", column, RATE)
    assert places(tmp_path, "sensor,x North,1 East,0 South,2 West,3", "*.wav")[0] == [0, 1, 2, 3]


def test_numbers_in_the_channels_names_must_agree_with_the_table(tmp_path):
    table = "sensor,x 1,0 2,1 3,2 4,3"
    pd.DataFrame(SAMPLES, columns=["ch2", "ch1", "ch3", "ch4"]).to_csv(tmp_path / "x.csv")
    with pytest.raises(RecordingError, match="write their ids"):
        places(tmp_path, table, "x.csv")
    for number, column in enumerate(SAMPLES.T):
        soundfile.write(tmp_path / f"h{number}.wav", column, RATE)
    with pytest.raises(RecordingError, match=r"numbered from 0 and the rows .* from 1"):
        places(tmp_path, table, "*.wav", name_pattern="h{sensor}", channels=["1", "2", "3"])


def gains(folder, pattern, positions, calibration, **keys):
    """The factor that was divided out of each channel."""
    (folder / "s.txt").write_text(positions.replace(" ", "\n"))
    (folder / "c.txt").write_text(calibration.replace(" ", "\n"))
    powers = []
    for table in (None, "c.txt"):
        tables = {"recordings": keys, "array": {"positions": "s.txt", "calibration": table}}
        recording = open_one(folder, pattern, **tables)
        trial = load_trial(write_trial(folder, pattern, **tables))
        reduced = reduce_all(recording.read, recording.info, trial)
        powers.append(covariances(reduced)[0, 0].diagonal().real)
    return np.sqrt(powers[0] / powers[1]).round(3).tolist()


def test_the_calibration_table_follows_the_same_rules(tmp_path):
    wav = WRITERS["wav"](tmp_path, SAMPLES)
    named, numbered = "name,x a,0 b,.1 c,.2 d,.3", "mic,x 1,0 2,.1 3,.2 4,.3"
    assert gains(tmp_path, wav, named, "name,gain d,4 b,2 a,1 c,3") == [1, 2, 3, 4]
    assert gains(tmp_path, wav, numbered, "mic,gain 1,1 2,2 3,3 4,4", channels=[1, 3]) == [2, 4]
    traces(SAMPLES).write(tmp_path / "x.mseed", "MSEED")
    shuffled = "id,x S1,.1 S0,0 S2,.2 S3,.3"
    with pytest.raises(RecordingError, match="could follow the channels or the rows"):
        gains(tmp_path, "x.mseed", shuffled, "gain 2 1 3 4")
    assert gains(tmp_path, "x.mseed", shuffled, "code,gain S3,4 S0,1 S2,3 S1,2") == [1, 2, 3, 4]
