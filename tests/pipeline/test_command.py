"""The command's frame, and the commands that the other files do not exercise."""

import re
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from pipeline_kit import COMMAND, directions, doaflow, exported, run, write_recording, write_trial

from doaflow.estimators import METHODS
from doaflow.tasks.planning import segments


def test_help_imports_nothing_heavy():
    script = "from doaflow.cli.main import *; build_parser().format_help(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "argparse" in loaded
    assert not {"numpy", "pydantic", "prefect", "dask", "rich", "obstore"} & set(loaded)


def test_methods_lists_them_all():
    lines = doaflow("methods").out.splitlines()
    for name, method in METHODS.items():
        assert any(line.split()[0] == name and method.description in line for line in lines)


def test_the_demo_finds_its_moving_sources(tmp_path):
    reply = doaflow("demo", "--out", tmp_path / "demo", "--no-prefect")
    errors = dict(re.findall(r"(\w+): ([\d.]+) degrees RMS", reply.out))
    assert errors.keys() == {"auto", "gls"}
    assert all(float(error) < 1 for error in errors.values())
    assert re.findall(r"t\w{9} +(\S+) +(\d+) ", reply.out) == [
        ("12:00:00", "60"),
        ("12:00:10", "40"),
    ]
    sounds = [tmp_path / f"demo/{name}.wav" for name in re.findall(r"(t\w{9}) +12:", reply.out)]
    assert [soundfile.info(path).duration for path in sounds] == [60, 40]
    assert reply.out.endswith(f"The report is {tmp_path / 'demo/report.html'}\n")
    assert "line_20240601_120040.wav" in (tmp_path / "demo/report.html").read_text()
    rows = exported(tmp_path / "demo/archive", "--method", "auto")
    track = [float(row["azimuth"]) for row in rows if row["source"] == "0"]
    assert (track[0], track[-1]) == pytest.approx((35.3, 112.7), abs=1.5)
    assert "3 unchanged" in doaflow("demo", "--out", tmp_path / "demo", "--no-prefect").err


def test_the_demo_leaves_a_real_trial_alone(trial):
    before = trial.read_text()
    assert "is not the demo's" in doaflow("demo", "--out", trial.parent, expect=2).err
    assert trial.read_text() == before


def test_unusable_requests_get_one_line_and_make_no_archive(trial, archive, tmp_path):
    empty = write_trial(tmp_path / "empty")
    misspelt = write_trial(tmp_path / "misspelt", analysis="n_source = 1")
    for reply, cause in [
        (run(tmp_path / "absent.toml", archive, expect=2), "absent.toml: cannot be read"),
        (run(empty, archive, expect=2), "no file matches recordings.files (*.npy)"),
        (run(misspelt, archive, expect=2), "did you mean analysis.n_sources"),
        (run(trial, archive, "--method", "musik", expect=2), "did you mean 'music'"),
    ]:
        (line,) = reply.err.splitlines()
        assert cause in line
    assert not archive.exists()


@pytest.mark.parametrize(
    "flags", [["--workers", "0"], ["--settle", "nan"], ["--workers", "1", "--scheduler", "x"]]
)
def test_unusable_options(trial, archive, flags):
    with pytest.raises(SystemExit, match="2"):
        run(trial, archive, *flags)


def test_each_bad_recording_is_named_with_its_cause(tmp_path, archive):
    noise = np.random.default_rng(0).normal(scale=0.1, size=(8000, 4))
    soundfile.write(tmp_path / "good.wav", noise, 8000)
    soundfile.write(tmp_path / "three.wav", noise[:, :3], 8000)
    soundfile.write(tmp_path / "slow.wav", noise, 2000)
    soundfile.write(tmp_path / "silent.wav", 0 * noise, 8000)
    soundfile.write(tmp_path / "nan.wav", np.nan * noise, 8000, "FLOAT")
    (tmp_path / "trial.toml").write_text(
        '[recordings]\nfiles = ["*.wav", "absent.wav"]\n[array]\npositions = [0, 0.1, 0.2, 0.3]\n'
        "speed = 343\n[analysis]\nband = [500, 3000]\n"
    )
    *warnings, absent, slow, three, _ = run(
        tmp_path / "trial.toml", archive, expect=1
    ).err.splitlines()
    assert absent == "failed: absent.wav: no such file"
    assert re.match("failed: slow.wav: .*Nyquist", slow)
    assert re.match("failed: three.wav: .*(3.*4|4.*3)", three)
    assert len([line for line in warnings if "good.wav" in line and "alias" in line]) == 1
    statuses = {row["recording"]: row["status"] for row in exported(archive)}
    assert statuses == {"good.wav": "ok", "nan.wav": "not_finite", "silent.wav": "silent"}


def test_listed_tones_each_get_their_rows(tmp_path, archive):
    seconds = np.arange(16000)[:, None] / 8000
    samples = np.random.default_rng(0).normal(scale=0.01, size=(16000, 4))
    for tone, azimuth in ((700, 50), (1300, 120)):
        lead = 0.1 * np.arange(4) * np.cos(np.radians(azimuth)) / 343
        samples += 0.3 * np.sin(2 * np.pi * tone * (seconds + lead))
    soundfile.write(tmp_path / "tones.wav", samples, 8000)
    (tmp_path / "trial.toml").write_text(
        '[recordings]\nfiles = ["*.wav"]\n[array]\npositions = [0, 0.1, 0.2, 0.3]\nspeed = 343\n'
        "[analysis]\ntones = [700, 1300]\nblock_seconds = 1\nn_sources = 1\n"
    )
    run(tmp_path / "trial.toml", archive)
    assert [float(row["frequency"]) for row in exported(archive)] == [700, 1300] * 2
    assert directions(archive) == {"tones.wav": [50, 120] * 2}


def test_names_cannot_drive_the_terminal(trial, archive):
    (trial.parent / "\x1b[2J[bold].npy").write_bytes(b"rubbish")
    for text in (run(trial, archive, expect=1).err, doaflow("status", archive).out):
        assert "\\x1b[2J[bold].npy" in text
        assert "\x1b" not in text


def test_a_reader_that_stops_early_causes_no_noise(trial, archive):
    write_recording(trial.parent / "a.npy", 60, blocks=600)
    run(trial, archive)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, "export", archive], **pipes) as process:
        assert process.stdout.readline().startswith(b"recording,")
        process.stdout.close()
        assert process.stderr.read() == b""


def test_inspect_and_init(tmp_path):
    recording, trial = tmp_path / "a.wav", tmp_path / "trial.toml"
    soundfile.write(recording, np.random.default_rng(0).normal(scale=0.1, size=(8000, 4)), 8000)
    assert "8000" in doaflow("inspect", recording).out.replace(",", "")
    doaflow("init", recording, "-o", trial)
    assert "a.wav" in trial.read_text()
    assert "exists already" in doaflow("init", recording, "-o", trial, expect=2).err


def test_a_long_recording_warns_once_of_each_thing(trial, archive, monkeypatch):
    monkeypatch.setattr(segments, "SEGMENT_BLOCKS", 1)
    samples = np.load(trial.parent / "a.npy")
    samples[-32:, 2] = 0
    np.save(trial.parent / "a.npy", samples)
    (trial.parent / "b.npy").unlink()
    trial.write_text(trial.read_text().replace("wavelength = 1.0", "wavelength = 0.9"))
    said = run(trial, archive, "--method", "auto", "--method", "gls").err
    assert (said.count("can alias"), said.count("dead")) == (1, 1)


def test_a_wrong_unit_is_told_once_and_first(tmp_path, archive):
    for name in "abc":
        noise = np.random.default_rng(ord(name)).normal(scale=0.1, size=(16_000, 4))
        soundfile.write(tmp_path / f"{name}.wav", noise, 16_000)
    (tmp_path / "trial.toml").write_text(
        '[recordings]\nfiles = "*.wav"\n[array]\nspeed = 343\n'
        "positions = [[50, 0], [0, 50], [-50, 0], [0, -50]]\n[analysis]\nband = [300, 6000]\n"
    )
    lines = run(tmp_path / "trial.toml", archive, expect=1).err.splitlines()
    first, failure, _ = (line for line in lines if "compiling" not in line)
    assert re.match("warning: neighbouring sensors are 70.7 m apart.*units", first)
    assert re.match("failed: a.wav, b.wav, c.wav with auto: the search needs", failure)
