"""The manual's examples run as printed, and its links lead somewhere."""

import doctest
import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from field_signals import RATE, line, sound
from pipeline_kit import directions

from doaflow.cli.main import build_parser
from doaflow.estimators import METHODS, SensorArray, estimate

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
FENCE = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def follow(page, processes):
    """Do as a reader would: save the trial file, type the commands, and compare what comes out."""
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    names, steps = {}, 0
    for language, text in FENCE.findall(page.read_text()):
        if language == "toml":
            (processes.folder / "trial.toml").write_text(text)
        elif language == "console":
            for command, expected in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", text, re.MULTILINE):
                process = processes.start("-c", command, program=["sh"], environment=path)
                output = re.sub(r"doaflow: compiling .*\n", "", processes.finish(process))
                matches = doctest.OutputChecker().check_output(expected, output, doctest.ELLIPSIS)
                assert matches, f"{command}\n{output}"
                steps += 1
        elif language == "pycon":
            example = doctest.DocTestParser().get_doctest(text, names, page.name, str(page), 0)
            doctest.DebugRunner().run(example, clear_globs=False)
            names, steps = example.globs, steps + 1
    assert steps


def test_the_tutorial_and_reading_its_archive(tmp_path, processes, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    follow(DOCS / "tutorial.md", processes)
    follow(DOCS / "archive.md", processes)
    for name in ("DOAFLOW_HOME", "PREFECT_HOME"):
        monkeypatch.setenv(name, processes.environment[name])
    follow(DOCS / "pipeline.md", processes)
    assert len((tmp_path / "bearings.csv").read_text().splitlines()) == 1 + 30
    assert "roadside" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_from_a_calibration_walk_to_corrected_results(tmp_path, processes, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    follow(DOCS / "calibration.md", processes)


@pytest.mark.slow
def test_from_a_farmyard_to_its_events_and_sounds(tmp_path, processes, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    follow(DOCS / "sounds.md", processes)


@pytest.mark.slow
def test_from_a_drive_with_a_gps_log_to_a_place_on_the_plan(tmp_path, processes, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    follow(DOCS / "navigation.md", processes)


def test_the_readme_on_a_users_own_data(tmp_path, processes):
    (tmp_path / "recordings").mkdir()
    samples = sound(np.random.default_rng(0), line(4), [70], 2 * RATE)
    soundfile.write(tmp_path / "recordings/take.wav", samples, RATE, "FLOAT")
    os.utime(tmp_path / "recordings/take.wav", (0, 0))
    follow(ROOT / "README.md", processes)
    assert directions(tmp_path / "archive") == {"recordings/take.wav": [70, 70]}


@pytest.mark.parametrize(
    "name", ["auto", "conventions", "python", "tracks", "methods-grid", "methods-gridless"]
)
def test_python_examples(name, processes):
    follow(DOCS / f"{name}.md", processes)


def test_the_comparison_script_shows_auto_at_the_bound(processes):
    process = processes.start(ROOT / "examples/compare_methods.py", program=[sys.executable])
    errors = dict(re.findall(r"(\S+) +([\d.]+)°", processes.finish(process)))
    assert float(errors["auto"]) == pytest.approx(float(errors["bound"]), rel=0.15)


def test_the_conversion_from_obspy():
    import obspy
    from obspy.signal.array_analysis import array_processing

    rng = np.random.default_rng(0)
    positions = np.c_[rng.uniform(-30, 30, (7, 2)), np.zeros(7)]
    samples = sound(rng, positions, [200], 2048, rate=50)
    traces = [obspy.Trace(row, {"sampling_rate": 50}) for row in samples.T.copy()]
    for trace, (x, y, _) in zip(traces, positions / 1000, strict=True):
        trace.stats.coordinates = {"x": x, "y": y, "elevation": 0}
    span = traces[0].stats.starttime, traces[0].stats.endtime
    grid, thresholds = (-4, 4, -4, 4, 0.05), (-1e9, -1e9)
    *_, back_azimuth, slowness = array_processing(
        obspy.Stream(traces), 30, 1, *grid, *thresholds, 2, 5, *span, 0, coordsys="xy"
    )[0]
    spectra = np.fft.rfft(samples.reshape(8, 256, 7), axis=1)[:, 10:26].transpose(1, 2, 0)
    band = {"frequencies": np.arange(10, 26) * 50 / 256, "speed": (250, 1000)}
    ours = estimate(spectra, SensorArray(positions), n_sources=1, **band)
    assert back_azimuth < 0
    assert ours["bearing"].item() == pytest.approx(back_azimuth % 360, abs=1)
    assert ours["speed"].item() == pytest.approx(1000 / slowness, rel=0.02)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_every_command_and_option_is_named():
    manual = (DOCS / "cli.md").read_text()
    (commands,) = (a.choices for a in build_parser()._actions if isinstance(a.choices, dict))
    for name, parser in commands.items():
        assert f"doaflow {name}" in manual
        assert set(re.findall(r"--[a-z-]+", parser.format_usage())) <= set(
            re.findall(r"--[a-z-]+", manual)
        )


def test_every_method_has_its_place_in_the_survey():
    first_cells = re.findall(r"^\| (.*?) \|", (DOCS / "methods.md").read_text(), re.MULTILINE)
    assert set(METHODS) <= set(re.findall(r"`(.*?)`", " ".join(first_cells)))
