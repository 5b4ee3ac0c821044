"""Station files, other tools' geometries, rows of units and heading logs."""

import numpy as np
import pytest
from field_files import traces
from field_signals import BAND, circle, directions, open_one, sound, write_trial

from doaflow.storage.files.errors import RecordingError, RequestError
from doaflow.storage.trial.trial_file import load_trial

PLACES = circle(3)
SAMPLES = 1000 * sound(np.random.default_rng(0), PLACES, [40], 4000)
ANALYSIS = {"band": BAND, "n_sources": 1, "channel_health": False}


def side_file(folder, key, text, **recordings):
    (folder / "side").write_text(text)
    trial = load_trial(write_trial(folder, "*", array={key: "side"}, recordings=recordings))
    return getattr(trial.array, key)


def write_stations(folder, form, changes, samples=SAMPLES):
    """`changes` are for the second sensor."""
    stream = traces(samples, dtype="f4")
    from obspy.core import inventory

    stations = []
    for n, (trace, (x, y, _)) in enumerate(zip(stream, PLACES, strict=True)):
        trace.stats.channel = "BHZ"
        keys = {"azimuth": 0, "dip": -90, "gain": 1e9} | (changes if n == 1 else {})
        place = y / 110_574, x / 111_320
        trace.stats.sac = {"stla": place[0], "stlo": place[1], "cmpinc": keys["dip"] + 90}
        trace.write(str(folder / f"{n}.sac"), "SAC")
        overall = inventory.InstrumentSensitivity(keys.pop("gain"), 1, "M/S", "COUNTS")
        response = inventory.Response(instrument_sensitivity=overall)
        channel = inventory.Channel("BHZ", "", *place, 0, 0, response=response, **keys)
        stations.append(inventory.Station(f"S{n}", *place, 0, [channel]))
    if form == "SAC":
        return {"positions": None}
    level = {"level": "channel"} if form == "STATIONTXT" else {}
    inventory.Inventory([inventory.Network("XX", stations)]).write(str(folder / "s"), form, **level)
    return {"positions": "s"}


@pytest.mark.parametrize(
    ("form", "changes", "invert"),
    [
        *[(form, {"dip": 90}, []) for form in ("STATIONXML", "STATIONTXT", "SAC")],
        *[(form, {"gain": -1e9}, []) for form in ("STATIONXML", "STATIONTXT")],
        ("STATIONXML", {"dip": 90}, [1]),
        ("STATIONXML", {"dip": 90}, [0, 2]),
    ],
)
def test_a_sensor_that_points_down_is_turned_up_once(tmp_path, form, changes, invert):
    array = write_stations(tmp_path, form, changes, SAMPLES * [1, -1, 1]) | {"invert": invert}
    (result,) = directions(tmp_path, "*.sac", array=array, analysis=ANALYSIS).values()
    assert result.azimuth.item() == pytest.approx(40, abs=1)
    assert result.notes[0].endswith("opposite to the others': XX.S1..BHZ")


@pytest.mark.parametrize("form", ["STATIONXML", "STATIONTXT"])
@pytest.mark.parametrize(
    ("changes", "told"),
    [({"dip": 0}, ["not along"]), ({"gain": 1e8}, ["responses"]), ({"dip": 90, "gain": -1e9}, [])],
)
def test_other_differences_are_told(tmp_path, form, changes, told):
    info = open_one(tmp_path, "*.sac", array=write_stations(tmp_path, form, changes)).info
    assert info.inverted == ()
    assert all(word in note for word, note in zip(told, info.notes, strict=True))


def test_epochs_that_begin_late_change_or_miss(tmp_path):
    traces(SAMPLES, 20).write(tmp_path / "x", "MSEED")

    def opened(*epochs):
        rows = [f"XX|S{n}|--|HDF|0|{n}e-3|0|2020-01-01|" for n in (0, 2)]
        rows += [f"XX|S1||HDF|0|{east}|0|{start}|{end}" for east, start, end in epochs]
        header = (
            "#Network | Station|Location|Channel|Latitude|Longitude|Elevation|StartTime|EndTime"
        )
        (tmp_path / "s").write_text("\n".join([header, *rows]))
        return open_one(tmp_path, "x", array={"positions": "s"}).info

    late = "2024-03-01T12:01:00"
    assert opened((5, "2001-01-01", "2002-01-01"), (1e-3, late, "")).positions[1][
        0
    ] == pytest.approx(0, abs=0.01)
    assert "S1..HDF changes" in opened((1e-3, "", late), (2e-3, late, "")).notes[0]
    with pytest.raises(RecordingError, match=r"no epoch of XX\.S1"):
        opened((1e-3, "2025-01-01", ""))


@pytest.mark.parametrize(
    "text",
    [
        '<?xml version="1.1"?><MicArray><pos Name="P 2" x=" 0.001" y="0" z="0"/>'
        '<pos x="0" y="2e-3\t" z="0"/></MicArray>',
        "sensor,x,y\n,mm,cm\na,1,0\nb,0,0.2",
        "x;y\n[Millimetres];(m)\n1;0\n0;0,002",
        "# x y\n# mm mm\n1 0\n0 2",
        "x (mm),y_millimetres\nmm,-\n1,0\n0,2",
    ],
)
def test_forms_of_one_geometry(tmp_path, text):
    np.testing.assert_allclose(
        side_file(tmp_path, "positions", text).points, [[1e-3, 0, 0], [0, 2e-3, 0]]
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x (m),y\nmm,mm\n1,0\n0,2", "gives x in mm, its heading in m"),
        ("x,y\nm,cubits\n1,0\n0,2", "unknown unit 'cubits'"),
        ("x,y\n1,2\n1,2", "all sensors are at the same position"),
        ("<kml/>", "unsupported XML"),
    ],
)
def test_geometries_that_are_refused(tmp_path, text, cause):
    with pytest.raises(RequestError, match=cause):
        side_file(tmp_path, "positions", text)


def test_station_text_from_a_spreadsheet(tmp_path):
    header = "Stations\nChannel;Network;Station;Latitude;Longitude;Dip\n"
    table = side_file(tmp_path, "positions", header + "BHZ;XX;A;1,5;2;\u221290\nBHZ;XX;B;1;2;90")
    assert (table.ids[0], table.points[0]) == ("XX.A..BHZ", (1.5, 2, 0))
    assert [each.dip for each in table.instruments] == [-90, 90]
    with pytest.raises(RequestError, match="line 3: 'up' is not a plain number"):
        side_file(tmp_path, "positions", header + "BHZ;XX;A;1;2;up")


def test_columns_that_bear_on_direction_are_told(tmp_path):
    table = side_file(tmp_path, "positions", "x,y,Polarity,serial,delay_us\n0,0,+,7,0\n1,0,-,8,0")
    assert table.notes == ("column 'Polarity' of array.positions is not applied",)
    log = side_file(tmp_path, "heading", "time,heading,declination\n0,1,3\n1,2,3")
    assert "'declination'" in log.notes[0]


@pytest.mark.parametrize("dropout", ["", "NaN", "#N/A"])
def test_a_dropout_is_a_hole_unless_the_heading_held(tmp_path, dropout):
    headings = [10, dropout, 11, 12, dropout, 40, 41]
    rows = [f"{second},{heading}" for second, heading in enumerate(headings)]
    log = side_file(tmp_path, "heading", "\n".join(["time,heading", "s,deg", *rows, ",5"]))
    mean = log.over(None, np.array([0.0, 3.5, 5]), np.array([2.0, 4.5, 6]))["heading"]
    np.testing.assert_allclose(mean, [10.5, np.nan, 40.5])
    assert "3 of its 8 rows" in log.notes[0]


@pytest.mark.parametrize(
    ("heading", "zone", "hours"),
    [
        *[("time", None, 12), ("time (UTC-2)", None, 14), ("time (local)", "+01:00", 11)],
        *[("UTC", "+01:00", 12), ("time", "+01:00", None), ("time (CET)", None, None)],
    ],
)
def test_a_logs_zone_is_never_guessed(tmp_path, heading, zone, hours):
    text = f"{heading},heading\n1970-01-01 12:00,1\n1970-01-01 12:01,2"
    if hours is None:
        with pytest.raises(RequestError, match="zone of its times is unclear"):
            side_file(tmp_path, "heading", text, timezone=zone)
    else:
        assert side_file(tmp_path, "heading", text, timezone=zone).origin_ns == hours * 3600 * 10**9
