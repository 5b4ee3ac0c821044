"""Logs as receivers and people write them, through the trial file."""

from functools import reduce
from operator import xor

import numpy as np
import pytest
from field_signals import write_trial
from pyproj import Geod, Proj

from doaflow.storage.files.errors import RequestError
from doaflow.storage.files.times import parse_time
from doaflow.storage.trial.trial_file import load_trial

START = parse_time("2024-06-01T23:59:57Z")


def array_of(folder, **keys):
    """Keys that are texts of several lines are saved as files."""
    for key, value in keys.items():
        if isinstance(value, bytes) or "\n" in str(value):
            (folder / key).write_bytes(value if isinstance(value, bytes) else value.encode())
            keys[key] = key
    return load_trial(write_trial(folder, "*", array=keys)).array


def at(array, name, *seconds):
    moments = np.array(seconds, float)
    return array.heading.over(START, moments - 1e-3, moments + 1e-3)[name].tolist()


def near(*values, within=0.01):
    return pytest.approx(values, abs=within, nan_ok=True)


def table(header, *rows):
    return "\n".join([f"time,{header}", *(f"{n},{row}" for n, row in enumerate(rows))])


def nmea(*bodies):
    return "".join(f"${b}*{reduce(xor, b.encode()):02X}\r\n" for b in bodies)


def rmc(second, status="A", knots=10.0, variation=","):
    clock, day = (
        (f"2359{57 + second}", "010624") if second < 3 else (f"00000{second - 3}", "020624")
    )
    place = f"33{30 + 0.003 * second:07.4f},S,07015.0000,W"
    return f"GPRMC,{clock}.00,{status},{place},{knots},{180 + 10 * second},{day},{variation}"


def test_nmea_gives_places_and_courses_across_midnight(tmp_path):
    lines = nmea(
        *map(rmc, range(3)),
        "GPGSV,1,1,00",
        "GPGGA,000000.00,3330.0090,S,07015.0000,W,1,08,0.9,5,M,4,M,,",
        rmc(4),
    )
    damaged = nmea(rmc(5)).replace("3330", "4330")
    array = array_of(tmp_path, navigation=b"\xb5b\x01\x00" + (lines + damaged).encode())
    assert at(array, "latitude", 0.5, 3, 9) == near(-33.500025, -33.50015, np.nan, within=1e-7)
    assert at(array, "longitude", 3) == near(-70.25)
    assert at(array, "heading", 0.5, 3) == near(185, 210)
    assert "1 of the navigation log's 6 sentences are damaged" in array.heading.notes
    assert any("course is taken" in note for note in array.heading.notes)


def test_nmea_without_a_time_is_spread_between_the_fixes(tmp_path):
    bodies = []
    for second in range(4):
        bodies += [rmc(second), "IIXDR,A,-1.5,D,PITCH,A,2.5,D,ROLL", "HCHDM,7,M"]
        bodies += [f"HEHDT,{(350 + 8 * second + 2 * n) % 360},T" for n in range(4)]
    array = array_of(tmp_path, navigation=nmea(*bodies), declination=5)
    assert at(array, "heading", 0.25, 1.5, 2.75) == near(352, 2, 12)
    assert at(array, "pitch", 1) + at(array, "roll", 1) == near(-1.5, 2.5)
    assert "since the log's headings are true" in array.heading.notes[0]


@pytest.mark.parametrize(
    ("compass", "variation", "keys", "expected"),
    [
        ("HCHDG,100,1.0,E,12.5,W", ",", {}, 88.5),
        ("HCHDM,100,M", "3.0,E", {}, 103),
        ("HCHDM,100,M", "3.0,E", {"declination": -4}, 96),
        ("HCHDM,100,M", ",", {}, 100),
    ],
)
def test_a_compass_is_corrected_or_warned_of(tmp_path, compass, variation, keys, expected):
    bodies = [body for n in range(3) for body in (rmc(n, variation=variation), compass)]
    array = array_of(tmp_path, navigation=nmea(*bodies), **keys)
    assert at(array, "heading", 1) == near(expected)
    assert any("magnetic" in note for note in array.heading.notes) == (expected == 100)


@pytest.mark.parametrize("key", ["heading", "navigation"])
@pytest.mark.parametrize(
    ("header", "row", "expected"),
    [
        ("heading", "100", 110),
        ("heading (°M)", "100", 110),
        ("Magnetic Heading", "100", 110),
        ("true heading", "100", 100),
        ("heading,reference", "100,Magnetic", 110),
        ("heading,reference", "100,T", 100),
    ],
)
def test_the_declination_goes_to_headings_that_are_not_true(tmp_path, key, header, row, expected):
    array = array_of(tmp_path, declination=10, **{key: table(header, row, row)})
    assert at(array, "heading", 0.5) == near(expected)


def test_the_declination_turns_a_fixed_array(tmp_path):
    assert array_of(tmp_path, heading=355, declination=10).heading == 5
    assert array_of(tmp_path, declination=-3).heading == 357


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("heading", ["10", "20", "511", "40", "50"]),
        ("heading", ["10", "20", "-1", "40", "50"]),
        ("COG", ["10", "20", "360", "40", "50"]),
        ("heading,speed", ["10,5", "20,5", "0,0", "40,5", "50,5"]),
        ("course,speed (kn)", ["10,5", "20,5", "123,0.6", "40,5", "50,5"]),
        ("heading,roll", ["10,0", "20,5", "30,", "40,-5", "50,0"]),
    ],
)
def test_what_is_no_heading_is_a_hole(tmp_path, header, rows):
    array = array_of(tmp_path, navigation=table(header, *rows))
    assert at(array, "heading", 0.5, 2, 3.5) == near(15, np.nan, 45)


def test_real_headings_are_not_taken_for_codes(tmp_path):
    for header, rows, expected in [
        ("heading", ["9", "-1", "-11"], 359),
        ("heading", ["501", "511", "521"], 151),
        ("heading,speed", ["10,0", "20,0", "30,0"], 20),
    ]:
        assert at(array_of(tmp_path, heading=table(header, *rows)), "heading", 1) == near(expected)


@pytest.mark.parametrize("lost", ["0,0,1", "91,181,1", ",,1", "50.1,8,0", "50.1,8,V"])
def test_a_lost_fix_is_a_hole(tmp_path, lost):
    rows = [f"{50 + n / 1e4},8,1" for n in range(6)]
    array = array_of(
        tmp_path, navigation=table("lat,lon,fix", *rows[:3], lost, *rows[4:]), heading=30
    )
    assert at(array, "latitude", 1, 3) == near(50.0001, np.nan, within=1e-7)
    assert at(array, "longitude", 3) + at(array, "heading", 1, 3) == near(np.nan, 30, 30)


def test_a_void_nmea_fix_is_a_hole(tmp_path):
    array = array_of(tmp_path, navigation=nmea(*(rmc(n, "AV"[n == 2]) for n in range(5))))
    assert at(array, "latitude", 2) + at(array, "heading", 2, 3.5) == near(np.nan, np.nan, 215)


def gpx(*segments):
    def point(second, east, north):
        moment = np.datetime64(START, "ns") + np.timedelta64(second, "s")
        return f'<trkpt lat="{north}" lon="{east}"><time>{moment.astype("M8[s]")}Z</time></trkpt>'

    body = "".join(f"<trkseg>{''.join(point(*p) for p in each)}</trkseg>" for each in segments)
    space = "http://www.topografix.com/GPX/1/1"
    head = '<?xml version="1.0" encoding="UTF-8"?>'
    return f'{head}\n<gpx version="1.1" xmlns="{space}"><trk>{body}</trk></gpx>'


def test_gpx_gives_a_course_over_the_date_line_but_none_at_rest_or_between_segments(tmp_path):
    metres = [0, 10, 20, 30, 40, 40, 40, 40, 40]
    points = [(n, *Geod(ellps="WGS84").fwd(179.9998, -17, 70, m)[:2]) for n, m in enumerate(metres)]
    array = array_of(tmp_path, navigation=gpx(points))
    assert at(array, "heading", 0.1, 2.5, 7) == near(70, 70, np.nan)
    assert at(array, "longitude", 3) == near(points[3][1], within=1e-7)
    text = gpx(points[:2], points[2:]).replace("UTF-8", "UTF-16")
    broken = array_of(tmp_path, navigation=text.encode("utf-16"))
    assert at(broken, "latitude", 1.5) + at(broken, "heading", 0.5) == near(np.nan, 70)


def test_the_array_follows_its_log_by_the_delay_with_a_compass_of_its_own(tmp_path):
    compass = "time,heading\n2024-06-01T23:59:55Z,0\n2024-06-02T00:00:05Z,100"
    array = array_of(
        tmp_path, navigation=nmea(*map(rmc, range(5))), heading=compass, navigation_delay=2
    )
    assert at(array, "heading", 3) == near(30)
    assert at(array, "latitude", 3) == near(-33.50005, within=1e-7)


def test_places_that_are_not_applied_are_named(tmp_path):
    log = table("heading,x,y", "1,0,0", "2,5,5")
    (note,) = array_of(tmp_path, heading=log).heading.notes
    assert "x and y in array.heading are not applied" in note
    array = array_of(tmp_path, navigation=log, **{"location.x": 0, "location.y": 0})
    assert array.location is None
    assert "array.location is not applied" in array.heading.notes[0]


@pytest.mark.parametrize(
    ("place", "grid"), [((17.8, 60), "EPSG:32633"), ((-71.5, -40), "EPSG:32719")]
)
def test_utm_positions_are_turned_to_true_north_or_warned_of(tmp_path, place, grid):
    east, north = Proj(grid)(*place)
    positions = [[east, north], [east + 30, north], [east, north + 30]]
    assert "off true north" in array_of(tmp_path, positions=positions).positions.notes[0]
    location = {"location.longitude": place[0], "location.latitude": place[1]}
    grid_north = Geod(ellps="WGS84").inv(*place, *Proj(grid)(east, north + 30, inverse=True))[0]
    turned = array_of(tmp_path, positions=positions, **location)
    assert turned.heading == pytest.approx(grid_north, abs=1e-3)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (
            {"navigation": table("lat,lon", "4807.038,1131.0", "4807.039,1131.0")},
            "line 2: 4807.038 is not a latitude",
        ),
        ({"navigation": table("heading,lat", "1,2", "1,2")}, "both longitude and latitude"),
        ({"navigation": table("speed", "1", "2")}, "no header row"),
        ({"navigation": table("x,y", "1,1", "1,1", "1,1")}, "a course under way"),
        ({"navigation": "time,x,y\n0,1,1\n0,9,1\n1,20,1"}, "line 3: a second, different x"),
        ({"navigation": nmea("HEHDT,1,T", "HEHDT,2,T")}, "needs RMC or ZDA"),
        (
            {"navigation": nmea(rmc(0), rmc(1)), "heading": table("heading", "1", "2")},
            "both be in UTC",
        ),
        ({"navigation": "<gpx>\n<trk>"}, "not valid GPX"),
        ({"navigation": gpx([])}, "no track points"),
        ({"navigation": "<!DOCTYPE gpx>\n<gpx/>"}, "DOCTYPE"),
        ({"navigation": 3}, "the path of a log"),
        ({"navigation_delay": 3}, "needs a log"),
        ({"declination": 200}, "degrees east"),
    ],
)
def test_a_bad_log_is_refused_with_the_cause(tmp_path, keys, cause):
    with pytest.raises(RequestError, match=cause):
        array_of(tmp_path, **keys)
