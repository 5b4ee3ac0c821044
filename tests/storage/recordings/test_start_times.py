"""Clocks that are local, wrong or coarse."""

import numpy as np
import pandas as pd
import pytest
import soundfile
from field_files import START, WRITERS, add_broadcast_time, write_sigmf
from field_signals import RATE, open_one, read_all, write_trial

from doaflow.storage.files.errors import RequestError
from doaflow.storage.trial.trial_file import load_trial

SAMPLES = np.random.default_rng(0).integers(-999, 999, (3 * RATE, 4), np.int16)


def broadcast(
    folder, samples=SAMPLES, clock="12:00:00", timecode=0, name="x.wav", day="2024-03-01"
):
    soundfile.write(folder / name, samples, RATE)
    add_broadcast_time(folder / name, day, clock, round(timecode * RATE))
    return name


def dated_csv(folder, samples):
    times = pd.date_range(START[:-1], periods=99, freq="1s", name="time")
    pd.DataFrame(samples[:99], times, list("abcd")).to_csv(folder / "x.csv")
    return "x.csv"


DATED = [broadcast, dated_csv, *map(WRITERS.get, ["netcdf 4", "miniseed 2", "sac"])]


@pytest.mark.parametrize("write", DATED)
def test_a_zone_or_another_time_corrects_any_header(tmp_path, write):
    pattern, other = write(tmp_path, SAMPLES), "2020-01-01T00:00:00Z"
    for keys, start, n_notes in (
        ({"timezone": "Europe/Berlin"}, "2024-03-01T11:00:00Z", 0),
        ({"timezone": "-03:30"}, "2024-03-01T15:30:00Z", 0),
        ({"start_time": other, "time_from": "start_time"}, other, 0),
        ({"start_time": other}, START, 1),
        ({"start_time": START}, START, 0),
    ):
        info = open_one(tmp_path, pattern, recordings=keys).info
        assert (info.start_time, len(info.notes)) == (start, n_notes)


def test_a_time_that_states_its_zone_keeps_it(tmp_path):
    pattern = write_sigmf(tmp_path, SAMPLES, captures=[{"datetime": START}])
    info = open_one(tmp_path, pattern, recordings={"timezone": "+02:00"}).info
    assert info.start_time == START
    assert "timezone is not applied" in info.notes[0]


def test_names_and_start_time_are_in_the_zone_too(tmp_path):
    name = broadcast(tmp_path, name="20240601_1400.wav")
    keys = {"name_pattern": "%Y%m%d_%H%M", "timezone": "Europe/Berlin"}
    assert "different times" in open_one(tmp_path, name, recordings=keys).info.notes[0]
    for more in (
        {"time_from": "name"},
        {"time_from": "start_time", "start_time": "2024-06-01 14:00"},
    ):
        info = open_one(tmp_path, name, recordings=keys | more).info
        assert (info.start_time, info.notes) == ("2024-06-01T12:00:00Z", ())


def test_the_hour_that_comes_twice_is_told(tmp_path):
    name = broadcast(tmp_path, day="2024-10-27", clock="02:30:00")
    (note,) = open_one(tmp_path, name, recordings={"timezone": "Europe/Berlin"}).info.notes
    assert "clocks in Europe/Berlin changed" in note


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"timezone": "Mars/Olympus"}, "not a time zone"),
        ({"timezone": "../etc"}, "not a time zone"),
        ({"time_from": "name"}, "needs a name_pattern"),
        ({"time_from": "start_time"}, "needs start_time"),
    ],
)
def test_bad_keys(tmp_path, keys, cause):
    with pytest.raises(RequestError, match=cause):
        load_trial(write_trial(tmp_path, "*", recordings=keys))


def test_keys_at_their_defaults_are_in_no_archive_key(tmp_path):
    keys = {
        "raw.datatype": "cu8",
        "raw.channels": 4,
        "raw.layout": "interleaved",
        "time_from": "header",
    }
    settings = load_trial(write_trial(tmp_path, "*", recordings=keys)).stage_settings("ingest")
    assert not {"timezone", "time_from", "layout"} & {*settings, *settings["raw"]}
    assert set(settings["positions"]) == {"points", "ids", "geographic", "epochs"}


@pytest.mark.parametrize(
    ("clock", "timecode", "source", "start", "n_notes"),
    [
        ("14:30:00", 3600, "header", "2024-03-01T01:00:00Z", 1),
        ("14:30:00", 3600, "clock", "2024-03-01T14:30:00Z", 0),
        ("14:30:00", 5 * 86_400, "header", "2024-03-01T14:30:00Z", 1),
        ("01:00:03", 3600.5, "header", "2024-03-01T01:00:00.5Z", 0),
        ("00:00:01", 86_399, "header", "2024-02-29T23:59:59Z", 0),
    ],
)
def test_timecode_and_clock(tmp_path, clock, timecode, source, start, n_notes):
    name = broadcast(tmp_path, clock=clock, timecode=timecode)
    info = open_one(tmp_path, name, recordings={"time_from": source}).info
    assert (info.start_time, len(info.notes)) == (start, n_notes)


def write_sensor(folder, kind, number, samples, second):
    if kind == "sigmf":
        write_sigmf(
            folder, samples, f"m{number}", captures=[{"datetime": f"2024-03-01T12:00:0{second}Z"}]
        )
        return "*.sigmf-meta", {}
    if kind == "name":
        soundfile.write(folder / f"m{number}_20240301_12000{second}.wav", samples, RATE)
        return "*.wav", {"name_pattern": "*_%Y%m%d_%H%M%S"}
    broadcast(folder, samples, f"12:00:0{second}", name=f"m{number}.wav")
    return "*.wav", {}


@pytest.mark.parametrize("kind", ["broadcast", "sigmf", "name"])
@pytest.mark.parametrize("is_late", [False, True])
def test_a_ticking_clock_shifts_no_channel_but_a_late_start_does(tmp_path, kind, is_late):
    for number, second in enumerate([0, 0, 1, 1]):
        samples = SAMPLES[is_late * second * RATE :, [number]]
        pattern, keys = write_sensor(tmp_path, kind, number, samples, second)
    recording = open_one(tmp_path, pattern, recordings=keys)
    np.testing.assert_array_equal(read_all(recording)[RATE:], SAMPLES[RATE:])
    assert recording.info.start_time == START
    assert ["start together" in note for note in recording.info.notes] == [True] * (not is_late)
