"""Finding files, putting them together, and matching their channels with positions."""

import os
import pickle

import numpy as np
import pytest
import soundfile
from field_files import START, WRITERS, add_broadcast_time, traces
from field_signals import RATE, line, open_all, open_one, read_all, write_trial

from doaflow.storage.files.errors import RecordingError
from doaflow.storage.recordings.discovery import find_recordings
from doaflow.storage.recordings.recording import open_recording
from doaflow.storage.trial.positions import to_local_metres
from doaflow.storage.trial.trial_file import load_trial

SAMPLES = np.random.default_rng(0).integers(-999, 999, (3 * RATE, 4), np.int16)


def write(path, samples=SAMPLES[:99]):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, RATE, format="WAV")


def test_globs_ignore_case_hidden_files_and_the_trials_own(tmp_path):
    folder = tmp_path / "trial [1]"
    for name in ("a10.wav", "a2.WAV", "._a2.wav", "deep/er/é [x].wav"):
        write(folder / name)
    (folder / "sensors.csv").write_text("x\n0\n1\n2\n3\n")
    for files in ("**/*.wav", "**/*", ["A*", "deep\\er\\é [x].wav", "a2.wav"]):
        found = open_all(folder, files, array={"positions": "sensors.csv"})
        assert [r.info.name for r in found] == ["a2.WAV", "a10.wav", "deep/er/é [x].wav"]


def test_one_bad_file_never_costs_the_others(tmp_path):
    write(tmp_path / "good.wav")
    write(tmp_path / "three.wav", SAMPLES[:99, :3])
    (tmp_path / "cut.wav").write_bytes((tmp_path / "good.wav").read_bytes()[:-50])
    (tmp_path / "empty.wav").touch()
    (tmp_path / "junk.wav").write_bytes(bytes(range(256)))
    trial = load_trial(write_trial(tmp_path, ["*.wav", "absent.wav"]))
    found = {files.name: files for files in pickle.loads(pickle.dumps(find_recordings(trial)))}
    assert open_recording(found.pop("good.wav"), trial).info.n_samples == 99
    causes = {"absent": "no such file", "cut": "cut short", "empty": "the file is empty"}
    causes |= {"junk": "not a format", "three": "it has 3 channels but array.positions has 4"}
    assert len(found) == len(causes)
    for stem, cause in causes.items():
        with pytest.raises(RecordingError, match=f"^{stem}.wav: {cause}"):
            open_recording(found[f"{stem}.wav"], trial)


def test_a_file_that_vanishes_is_a_passing_fault(tmp_path):
    write(tmp_path / "x.wav")
    recording = open_one(tmp_path, "x.wav")
    (tmp_path / "x.wav").unlink()
    with pytest.raises(FileNotFoundError):
        read_all(recording)


def test_names_give_sensors_and_times_and_join_puts_pieces_in_line(tmp_path):
    for second in range(3):
        for sensor in range(4):
            piece = SAMPLES[second * RATE :][:RATE, sensor]
            write(tmp_path / f"20240301_12000{second}_ch{sensor + 1}.wav", piece)
    with pytest.raises(RecordingError, match=r"12 one-channel files .* \{sensor\}"):
        open_all(tmp_path, "*.wav")
    keys = {"name_pattern": "%Y%m%d_%H%M%S_ch{sensor}"}
    takes = open_all(tmp_path, "*.wav", recordings=keys)
    assert [take.info.start_time[-3:] for take in takes] == ["00Z", "01Z", "02Z"]
    whole = open_one(tmp_path, "*.wav", recordings=keys | {"join": True})
    assert (whole.info.start_time, whole.info.gaps) == (START, ())
    np.testing.assert_array_equal(read_all(whole), SAMPLES)


def test_join_flags_a_missing_file_and_splits_at_a_long_pause(tmp_path):
    for second in (0, 2, 30):
        write(tmp_path / f"{second}.wav", SAMPLES[:RATE])
        add_broadcast_time(tmp_path / f"{second}.wav", "2024-03-01", f"12:00:{second:02}", 0)
    first, second = open_all(tmp_path, "*.wav", recordings={"join": True})
    assert first.info.gaps == ((None, RATE, 2 * RATE),)
    assert second.info.start_time == "2024-03-01T12:00:30Z"


def test_join_without_times_follows_the_names_and_stops_at_a_bad_file(tmp_path):
    for number in (9, 10, 12):
        write(tmp_path / f"part{number}.wav", SAMPLES[100 * number :][:100])
    (tmp_path / "part11.wav").write_bytes(b"\0")
    trial = load_trial(
        write_trial(tmp_path, "*.wav", recordings={"join": True, "start_time": START})
    )
    found = find_recordings(trial)
    assert [len(files.files) for files in found] == [2, 1, 1]
    joined = open_recording(found[0], trial)
    np.testing.assert_array_equal(read_all(joined), SAMPLES[900:1100])
    assert joined.info.start_time == START
    # The trial's start time is that of the first piece, not of every piece.
    assert open_recording(found[2], trial).info.start_time is None


@pytest.mark.parametrize("file_format", ["MSEED", "SAC"])
def test_traces_of_the_same_period_form_one_recording(tmp_path, file_format):
    for hour in (1, 2):
        for trace in traces(SAMPLES[: 1000 * hour], 20, start=f"2024-03-01T0{hour}:00"):
            (tmp_path / trace.stats.station).mkdir(exist_ok=True)
            trace.write(str(tmp_path / trace.stats.station / f"{hour}.dat"), file_format)
    first, second = open_all(tmp_path, "*/*.dat")
    np.testing.assert_array_equal(read_all(first), SAMPLES[:1000])
    np.testing.assert_array_equal(read_all(second), SAMPLES[:2000])


def test_whole_array_files_that_overlap_stay_apart(tmp_path):
    for name in "ab":
        traces(SAMPLES[:999]).write(tmp_path / f"{name}.mseed", "MSEED")
    assert len(open_all(tmp_path, "*.mseed")) == 2


def test_traces_meet_their_positions_by_id(tmp_path):
    traces(SAMPLES[:999])[::-1].write(tmp_path / "x.mseed", "MSEED")
    with pytest.raises(RecordingError, match="positions given by order are ambiguous"):
        open_one(tmp_path, "x.mseed")
    listed = open_one(tmp_path, "x.mseed", recordings={"channels": ["S3", "*.S1.*", "s0", "S2"]})
    np.testing.assert_array_equal(read_all(listed), SAMPLES[:999, [3, 1, 0, 2]])
    table = {"positions": "sensors.csv"}
    (tmp_path / "sensors.csv").write_text("id,x\nS2,2\nXX.S0,0\nS9,9\nXX.S3..HDF,3\nxx.s1.hdf,1\n")
    recording = open_one(tmp_path, "x.mseed", array=table)
    np.testing.assert_array_equal(recording.info.positions, line(4, 1))
    np.testing.assert_array_equal(read_all(recording), SAMPLES[:999])
    (tmp_path / "sensors.csv").write_text("id,x\nS0,0\nS1,1\nS2,2\nS4,3\n")
    with pytest.raises(RecordingError, match=r"channel XX.S3..HDF matches none"):
        open_one(tmp_path, "x.mseed", array=table)


@pytest.mark.parametrize(
    ("rows", "channels", "expected"),
    [
        ("2,20\n0,0\n3,30\n1,10", None, [0, 10, 20, 30]),
        ("3,20\n1,0\n4,30\n2,10", None, [0, 10, 20, 30]),
        ("left,0\nmid,10\nright,20", [3, 1, 2], [0, 10, 20]),
        ("2,20\n0,0\n3,30\n1,10", [3, 1], [30, 10]),
    ],
)
def test_unnamed_channels_meet_numbered_rows(tmp_path, rows, channels, expected):
    write(tmp_path / "x.wav")
    (tmp_path / "s.csv").write_text(f"sensor,x\n{rows}")
    keys = {"recordings": {"channels": channels}, "array": {"positions": "s.csv"}}
    assert [point[0] for point in open_one(tmp_path, "x.wav", **keys).info.positions] == expected


def test_stationxml_gives_the_position_at_the_time_of_the_recording(tmp_path):
    WRITERS["miniseed 2"](tmp_path, SAMPLES[:999])
    from obspy import UTCDateTime
    from obspy.core.inventory import Channel, Inventory, Network, Station

    moved = UTCDateTime(2020, 1, 1)
    stations = [
        Station(
            f"S{n}",
            0,
            0,
            0,
            [
                Channel("HDF", "", 10 + n, 20, 0, 0, end_date=moved),
                Channel("HDF", "", 0, 20 + n / 1000, 5 * n, 0, start_date=moved),
            ],
        )
        for n in range(4)
    ]
    Inventory([Network("XX", stations)]).write(str(tmp_path / "s.xml"), "STATIONXML")
    positions = open_one(tmp_path, "x.mseed", array={"positions": "s.xml"}).info.positions
    np.testing.assert_allclose(np.diff(positions, axis=0), [[111.32, 0, 5]] * 3, atol=0.01)


@pytest.mark.parametrize("centre", [(62.5, -114.6), (-33, 18), (51, 179.99)])
def test_local_metres_agree_with_geodesics(centre):
    geodetics = pytest.importorskip("obspy.geodetics")
    steps = np.array([[0, 0], [0.05, 0.08], [-0.05, -0.08], [0.04, -0.07], [-0.04, 0.07]])
    points = [(centre[0] + a, (centre[1] + b + 180) % 360 - 180, 0) for a, b in steps]
    local = to_local_metres(points)
    for (latitude, longitude, _), (east, north, _) in zip(
        points[1:], local[1:] - local[0], strict=True
    ):
        distance, bearing, _ = geodetics.gps2dist_azimuth(*centre, latitude, longitude)
        assert np.hypot(east, north) == pytest.approx(distance, rel=1e-5)
        assert np.degrees(np.arctan2(east, north)) % 360 == pytest.approx(bearing, abs=0.001)


def test_header_beats_the_trial_file_and_says_so(tmp_path):
    write(tmp_path / "x.wav")
    info = open_one(tmp_path, "x.wav", recordings={"sample_rate": 16000}).info
    assert info.sample_rate == RATE
    assert "not the trial's 16000" in info.notes[0]


def test_components_of_one_station_are_not_taken_for_sensors(tmp_path):
    stream = traces(SAMPLES[:999])
    stream[1].stats.station, stream[1].stats.channel = "S0", "HHZ"
    stream.write(tmp_path / "x.mseed", "MSEED")
    (tmp_path / "s.csv").write_text("station,x\nS0,0\nS2,1\nS3,2\n")
    with pytest.raises(RecordingError, match="at the same position"):
        open_one(tmp_path, "x.mseed", array={"positions": "s.csv"})
    keys = {"array": {"positions": "s.csv"}, "recordings": {"channels": "*.HDF"}}
    assert open_one(tmp_path, "x.mseed", **keys).info.n_channels == 3


def test_a_forbidden_folder_is_reported_and_costs_nothing_else(tmp_path, monkeypatch):
    def scandir(path, real=os.scandir):
        if path.endswith("locked"):
            raise PermissionError(13, "Permission denied")
        return real(path)

    write(tmp_path / "locked/x.wav")
    write(tmp_path / "open/x.wav")
    trial = load_trial(write_trial(tmp_path, "**/*.wav"))
    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", scandir)
        assert [files.name for files in find_recordings(trial)] == ["locked", "open/x.wav"]
