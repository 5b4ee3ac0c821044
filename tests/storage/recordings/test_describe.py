import re
import tomllib

import numpy as np
import pytest
import soundfile
from field_files import WRITERS, traces, write_sigmf
from field_signals import RATE, complex_noise, line, reduce_all, sound

from doaflow.storage.files.errors import RecordingError, RequestError
from doaflow.storage.recordings.describe import describe_file
from doaflow.storage.recordings.discovery import find_recordings
from doaflow.storage.recordings.recording import open_recording
from doaflow.storage.recordings.template import draft_trial
from doaflow.storage.trial.trial_file import load_trial

SAMPLES = (2000 * sound(np.random.default_rng(0), line(4), [60], 3000)).astype("i2")


@pytest.mark.parametrize("name", ["wav", "mat 5", "hdf5", "zarr 3", "miniseed 2", "csv", "sigmf"])
def test_a_healthy_file_is_described(tmp_path, name):
    text = describe_file(tmp_path / WRITERS[name](tmp_path, SAMPLES))
    assert re.search(r"channels +4\n +samples +3000 ", text)
    assert "No problems found" in text


def test_faults_are_listed_by_channel(tmp_path):
    samples = sound(np.random.default_rng(0), line(7), [60])
    samples[:, 1] = 0.25
    samples[:, 2] = samples[:, 2].clip(-1, 1)
    samples[9, 3] = np.nan
    samples[:, 4] *= 100
    samples[:, 6] = samples[:, 0]
    soundfile.write(tmp_path / "x.wav", samples, RATE, "DOUBLE")
    assert describe_file(tmp_path / "x.wav").partition("Problems\n")[2].splitlines() == [
        "  channel 1 is dead",
        "  channel 2 is clipped",
        "  channel 3 has values that are not finite",
        "  channel 4 is 40 dB above the others: noisy?",
        "  channel 6 is a copy of channel 0",
    ]


def test_a_channel_that_drops_out_is_told_from_a_pause_on_all(tmp_path):
    samples = sound(np.random.default_rng(0), line(4), [60], 16384)
    samples[:4096] = 0
    samples[8192:, 2] = 0
    soundfile.write(tmp_path / "x.wav", samples, RATE, "DOUBLE")
    problems = describe_file(tmp_path / "x.wav").partition("Problems\n")[2]
    assert problems == "  channel 2 is dead for 50% of the time\n"


def test_gaps_ambiguity_and_unreadable_files(tmp_path):
    captures = [{"sample_start": 0}, {"sample_start": 100, "global_index": 150}]
    path = tmp_path / write_sigmf(tmp_path, SAMPLES, captures=captures)
    assert "gap of 50 samples on all channels, from sample 100" in describe_file(path)
    np.savez(tmp_path / "x.npz", square=SAMPLES[:4])
    assert re.search(r"square \(4 × 4.*sensor_axis", describe_file(tmp_path / "x.npz"), re.DOTALL)
    (tmp_path / "junk").write_bytes(bytes(range(99)))
    with pytest.raises(RecordingError, match="junk: not a format"):
        describe_file(tmp_path / "junk")
    with pytest.raises(RequestError, match="absent: no such file"):
        describe_file(tmp_path / "absent")


def write_covariance(folder, samples):
    snapshots = complex_noise(np.random.default_rng(0), 4, 50)
    np.savez(folder / "x.npz", r=snapshots @ snapshots.conj().T, when=1.0)
    return "x.npz"


def write_radio(folder, samples):
    samples = complex_noise(np.random.default_rng(0), 3000, 4).astype("c8")
    return write_sigmf(folder, samples, datatype="cf32_le", captures=[{"frequency": 4.3e8}])


@pytest.mark.parametrize(
    "write",
    [
        *map(WRITERS.get, ["wav", "wav per sensor", "npz", "netcdf 4"]),
        write_covariance,
        write_radio,
    ],
)
def test_a_draft_runs_once_its_needed_lines_are_filled_in(tmp_path, write):
    folder = tmp_path / 'day [1] "é"'
    folder.mkdir()
    draft = draft_trial(sorted(folder.glob(write(folder, SAMPLES))), tmp_path)
    (tmp_path / "trial.toml").write_text(re.sub(r"(?m)^# (.*# needed)", r"\1", draft))
    trial = load_trial(tmp_path / "trial.toml")
    (files,) = find_recordings(trial)
    recording = open_recording(files, trial)
    reduced = reduce_all(recording.read, recording.info, trial)
    assert reduced.sizes["sensor"] == 4
    assert set(reduced.block_status.values) == {"ok"}


def test_a_draft_invents_no_geometry(tmp_path):
    path = tmp_path / WRITERS["wav"](tmp_path, SAMPLES)
    assert not re.search(r"(?m)^(positions|speed)", draft_trial([path], tmp_path))


@pytest.mark.parametrize("file_format", ["MSEED", "SAC"])
def test_each_sample_rate_is_described_and_one_is_drafted(tmp_path, file_format):
    slow = traces(SAMPLES[:150, :3], 1)
    for trace in slow:
        trace.stats.channel = "LDF"
    (traces(SAMPLES, 20) + slow).write(str(tmp_path / "x.dat"), file_format)
    text = describe_file(tmp_path / "*.dat")
    assert re.search(r"20 Hz.*XX.S3..HDF.* 1 Hz.*XX.S2..LDF.*rates differ", text, re.DOTALL)
    draft = tomllib.loads(draft_trial([tmp_path / "*.dat"], tmp_path))
    assert draft["recordings"]["channels"] == [f"XX.S{n}..HDF" for n in range(4)]


def test_zeros_in_place_of_a_gap_are_described(tmp_path):
    samples = SAMPLES.copy()
    samples[1000:1200] = 0
    text = describe_file(tmp_path / WRITERS["flac"](tmp_path, samples))
    assert "gap of 200 samples filled with zeros on all channels, from sample 1000" in text


@pytest.mark.parametrize(
    ("step", "told"), [(0, "same position"), (1e-7, "hardly tell"), (1e-3, None)]
)
def test_a_draft_doubts_the_positions_in_headers(tmp_path, step, told):
    for number, trace in enumerate(traces(SAMPLES, 20, "f4")):
        trace.stats.sac = {"stla": step * number, "stlo": 0.0}
        trace.write(str(tmp_path / f"{number}.sac"), "SAC")
    warnings = re.findall("# warning: (.*)", draft_trial([tmp_path / "*.sac"], tmp_path))
    assert [told in warning for warning in warnings] == [True] * bool(told)
