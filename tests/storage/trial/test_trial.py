import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from field_signals import write_trial

from doaflow.storage.files.errors import RequestError
from doaflow.storage.trial.keys import Array, Raw, Recordings
from doaflow.storage.trial.trial_file import Analysis, load_trial

TRIAL = """# Essai à Brest
[recordings]
files = ["*.wav"]
[array]
positions = "Capteurs été/sensors.csv"
speed = 343.0
[analysis]
band = [400, 3000]
"""
SENSORS = "sensor,x,y,z\na,0.0,1.5,0\nb,-2.25,0,0\nc,3,0.125,1\n"
POINTS = ((0, 1.5, 0), (-2.25, 0, 0), (3, 0.125, 1))
MANUAL = Path(__file__).parents[3] / "docs" / "trial-file.md"


def load(folder, trial=TRIAL, sensors=SENSORS, encoding="utf-8"):
    (folder / "Capteurs été").mkdir(exist_ok=True)
    (folder / "Capteurs été/sensors.csv").write_bytes(sensors.encode(encoding))
    (folder / "trial.toml").write_bytes(trial if isinstance(trial, bytes) else trial.encode())
    return load_trial(folder / "trial.toml")


@pytest.mark.parametrize(
    "saved",
    [
        *(TRIAL.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        TRIAL.replace("\n", "\r\n"),
        TRIAL.replace("\n", "\r"),
        TRIAL.replace("[array]", "[Array]").replace("speed", "SPEED"),
        TRIAL.replace('"Capteurs été/sensors.csv"', "'capteurs e\u0301te\u0301\\Sensors.CSV'"),
        TRIAL.replace("Capteurs été", "Capteurs*").encode("cp1252"),
    ],
)
def test_trial_files_as_people_save_them(tmp_path, saved):
    assert load(tmp_path, saved) == load(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "saved",
    [
        SENSORS.replace("\n", "\r\n\r\n"),
        SENSORS.replace(",", ";").replace(".", ","),
        SENSORS.replace(",", "\t"),
        SENSORS.replace(",", "   "),
        "sep=,\nRelevé, x et y,,\n,,,\n" + SENSORS.replace("sensor,x,y,z", " Name , X (m),Y_m,Z"),
        'z,"y [cm]",Easting,remark,id\n0,150,"0.0",ok,a\n0,0,-2.25,"a, b",b\n1,12.5,3,,c\n,,,,\n',
    ],
)
def test_tables_as_people_save_them(tmp_path, saved, encoding):
    geometry = load(tmp_path, sensors=saved, encoding=encoding).array.positions
    assert (geometry.ids, geometry.points) == (("a", "b", "c"), POINTS)


@pytest.mark.parametrize(
    ("sensors", "cause"),
    [
        ("0,0,0\n1,0,0\n", "no header row"),
        ("x,y\n0,5,1,5\n", "line 2 has more values"),
        ("x;y\n1.234;0,5\n", "'0,5' has a comma but '1.234' a point"),
        ('x,y\n"1,234",0\n', "decimals or thousands"),
        ("x,yy\n0,1\n1,2\n", "column 'yy' is none of"),
        ("x (furlong)\n0\n1\n", "unknown unit 'furlong'"),
        ("x,y\n0,\n", "line 2: no value for y"),
        ("x,y\n0,nan\n", "line 2: y is 'nan'"),
        ("id,x\na,0\na,1\n", "line 3: sensor a is already on line 2"),
        ("lat,lon\n120,45\n", "not on Earth"),
        ("x,y,lat,lon\n1,2,3,4\n", "keep one pair"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a/>', "DOCTYPE"),
    ],
)
def test_tables_that_could_be_misread_are_refused(tmp_path, sensors, cause):
    with pytest.raises(
        RequestError, match=f"trial.toml: array.positions: .*sensors.csv: .*{cause}"
    ):
        load(tmp_path, sensors=sensors)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("band", "bnad", "unknown key analysis.bnad; did you mean analysis.band?"),
        ("band", "speed = 1\nband", "unknown key analysis.speed; did you mean array.speed?"),
        ("[analysis]", "[analyse]", "unknown key analyse; did you mean analysis?"),
        ("[400, 3000]", "[3000, 400]", "low below high"),
        ("[400, 3000]", "400", "analysis.band must be [low, high]"),
        ("band = [400, 3000]", "", "give analysis.band"),
        ("band", "wavelength = 1\nband", "only one of"),
        ("band", "method = 'glss'\nband", "did you mean 'gls'"),
        ("band", "options.auto.x = 1\nband", "unknown option of auto 'x'"),
        ("band", "n_sources = true\nband", "analysis.n_sources is True"),
        ("band", "fft_size = 1073741824\nband", "analysis.fft_size is 1073741824"),
        ("speed = 343.0", "", "need array.speed"),
        ("343.0", "343,0", "write decimals with a point"),
        ("343.0", "nan", "array.speed must be a positive number"),
        ("*.wav", "data\\x.wav", "write paths with /"),
        ("*.wav", "s3://key:secret@bucket/x", "credentials belong in"),
        ("sensors.csv", "absent.csv", "absent.csv: no such file"),
        ('"Capteurs été/sensors.csv"', "[[0, 1], [2]]", "array.positions must be"),
        ("files", "start_time = '01/02/2024'\nfiles", "not a time of the form"),
        ("files", "name_pattern = '%H%M'\nfiles", "needs its date"),
        ("files", "content = 'covariance'\nfiles", "n_snapshots"),
        ("# Essai", "#" * 2**20, "the limit for such a file"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_trial_files_get_one_clear_message(tmp_path, old, new, cause):
    with pytest.raises(RequestError, match=f"trial.toml: .*{re.escape(cause)}"):
        load(tmp_path, TRIAL.replace(old, new))


def test_accents_in_an_unknown_code_page_are_not_guessed(tmp_path):
    with pytest.raises(RequestError, match="save it as UTF-8"):
        load(tmp_path, TRIAL.encode("cp1252"))


def test_stage_settings_follow_contents_and_hold_no_paths(tmp_path):
    def changed_stages(**edits):
        other = load(tmp_path, **edits)
        return [s for s in stages if other.stage_settings(s) != trial.stage_settings(s)]

    trial = pickle.loads(pickle.dumps(load(tmp_path)))
    stages = ("ingest", "reduce", "estimate")
    assert "sensors.csv" not in json.dumps([trial.stage_settings(stage) for stage in stages])
    assert changed_stages(sensors=SENSORS.replace("1.5", "1.6")) == ["ingest"]
    assert changed_stages(trial=TRIAL.replace("3000", "2000")) == ["reduce"]
    assert changed_stages(trial=TRIAL + "n_sources = 2") == ["estimate"]
    assert changed_stages(trial=TRIAL.replace("*.wav", "*") + "[labels]\nA = 'b'") == []


def test_analysis_overrides_are_checked_and_survive_json(tmp_path):
    analysis = load(tmp_path).analysis.with_overrides(n_sources=2)
    assert Analysis.model_validate_json(analysis.model_dump_json()).settings().n_sources == 2
    with pytest.raises(RequestError, match="unknown method"):
        analysis.with_overrides(method="guess")


def test_labels_stay_as_typed(tmp_path):
    labels = load(tmp_path, TRIAL + "[labels]\nRun = '007'\nday = 2024-03-01\nn = 7").labels
    assert labels == {"Run": "007", "day": "2024-03-01", "n": 7}


def test_heading_log_wraps_at_north_and_knows_its_holes(tmp_path):
    rows = [f"{t},{(350 + 2 * t) % 360}" for t in [*range(11), 60, 61]]
    (tmp_path / "log.csv").write_text("\n".join(["time (s),heading", *reversed(rows)]))
    log = load_trial(write_trial(tmp_path, "*", array={"heading": "log.csv"})).array.heading
    logged = log.over(None, np.array([4.0, 30, 70]), np.array([8.0, 31, 71]))
    mean, spread = logged["heading"], logged["heading_spread"]
    np.testing.assert_allclose(mean, [2, np.nan, np.nan])
    assert spread[0] == pytest.approx(8 / np.sqrt(12), rel=0.01)


def test_the_manual_lists_every_key():
    text = MANUAL.read_text()
    keys = [key for table in (Recordings, Raw, Array, Analysis) for key in table.model_fields]
    assert [key for key in keys if not re.search(rf"`(raw\.)?{key}`", text)] == []


def test_the_manuals_examples_load(tmp_path):
    text = MANUAL.read_text()
    for name, table in re.findall(r"`(\w+\.csv)`:\n\n```csv\n(.*?)```", text, re.DOTALL):
        (tmp_path / name).write_text(table)
    examples = re.findall(r"```toml\n(.*?)```", text, re.DOTALL)
    assert len(examples) >= 3
    for example in examples:
        (tmp_path / "trial.toml").write_text(example)
        assert load_trial(tmp_path / "trial.toml").recordings.files
