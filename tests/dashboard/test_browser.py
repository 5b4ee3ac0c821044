"""The dashboard and the report in headless Chromium."""

import base64
import csv
import io
import re
import shutil
from contextlib import contextmanager
from pathlib import Path

import browsing
import numpy as np
import pytest
import soundfile
from field_signals import RATE, circle
from made_archives import RING, START, commit, commit_failure, make_results, mark_blocks
from pipeline_kit import doaflow, flip_a_bit, reanalyze, stores
from pyproj import Geod
from sound_scenes import arriving, gated, hiss, process, table

from doaflow.dashboard import report
from doaflow.storage.archive.commits import Archive

expect = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed").expect
pytestmark = pytest.mark.skipif(not browsing.CHROMIUM, reason="there is no chromium on PATH")

PATIENCE_MS = 120_000  # a bound on hangs
NASTY = "<script>alert(1)</script><img src=x onerror=alert(2)>$$x$$ {{7*7}} @x"
LATER = START + np.timedelta64(100, "s")


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=PATIENCE_MS)
    with browsing.chromium() as started:
        yield started


@contextmanager
def opened(browser, url):
    """Fails on a console error, a dialogue, or a request to anywhere else."""
    page, faults = browsing.new_page(browser), []
    page.set_default_timeout(PATIENCE_MS)
    page.on("console", lambda m: m.type in ("error", "warning") and faults.append(m.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda r: r.url.startswith((url, "data:", "blob:")) or faults.append(r.url))
    try:
        page.goto(url)
        yield page
        assert not faults
    finally:
        page.close()


@contextmanager
def dashboard_page(browser, archive):
    with browsing.dashboard(archive) as server, opened(browser, server.url) as page:
        yield page
    assert not server.complaints


def says(page, text):
    expect(page.get_by_text(text).locator("visible=true").first).to_be_visible()


def enter(page, label, text):
    page.get_by_label(label).fill(text)
    page.get_by_label(label).press("Enter")


def point(page, x, y, plot="record"):
    """Where a point of a figure is on the screen, once the figure is drawn."""
    page.wait_for_function("(name) => Bokeh.index.find_one(named(name))?.is_idle", arg=plot)
    return page.evaluate(
        """([name, x, y]) => {
          const view = Bokeh.index.find_one(named(name))
          view.el.scrollIntoView({block: "nearest"})
          const {x_scale, y_scale} = view.frame, box = view.el.getBoundingClientRect()
          return [box.x + x_scale.compute(x), box.y + y_scale.compute(y)]
        }""",
        [plot, x, y],
    )


def at(seconds):
    return START.astype("int64") / 1e6 + 1000 * seconds


def brightness(page, x, y):
    """Of what is painted at a point of the record, from 0 to 255."""
    point(page, x, y)
    return page.evaluate(
        """([x, y]) => {
          const view = Bokeh.index.find_one(named("record")), {x_scale, y_scale} = view.frame
          const pixel = view.export().ctx.getImageData(x_scale.compute(x), y_scale.compute(y), 1, 1)
          return (pixel.data[0] + pixel.data[1] + pixel.data[2]) / 3
        }""",
        [x, y],
    )


def files_of(archive):
    return {path: path.stat().st_mtime_ns for path in Path(archive).rglob("*")}


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("harbour")
    east = mark_blocks(make_results([[60, 120]] * 20, [20, 2]), [10], "ambiguous")
    east["channel_state"].values[:10, 2] = 1
    east["sensor"] = np.array(["$$s0$$", "s1", "<b>s2", "s3", "s4", "s5"], object)
    west = make_results([100] * 30, start=LATER).assign_coords(sensor=east["sensor"])
    commit(folder, NASTY, mark_blocks(east, [15, 16], "gap"), labels={"site": NASTY})
    commit(folder, "west.wav", west, labels={"site": "=1+1"})
    commit(
        folder,
        "west.wav",
        make_results([102] * 30, start=LATER),
        method="gls",
        labels={"site": "=1+1"},
    )
    commit_failure(folder, "cut.wav", f"cut short at {NASTY}")
    return folder


def check_first_recording(page):
    """What the dashboard and the report must both do, for the same figures."""
    says(page, "1 ambiguous")
    says(page, "2 gap")
    says(page, f"cut short at {NASTY}")
    assert brightness(page, at(5), 57) > brightness(page, at(5), 30) + 80
    page.mouse.move(*point(page, at(10.5), 60))
    tooltip = page.locator(".bk-tooltip-content").locator("visible=true").first
    for text in ("60.00° ± 0.25°", "30.0° or 150.0°", "1.00e+2", "ambiguous", NASTY):
        expect(tooltip).to_contain_text(text)
    page.mouse.click(*point(page, at(10.5), 60))
    says(page, "Block 10")
    expect(page.locator("p.notice")).to_contain_text("ambiguous: another direction fits")
    says(page, "2 sources chosen")
    assert page.evaluate("[...named('found').data.angle]") == [60, 120]
    page.mouse.click(*point(page, at(15.5), 90))
    says(page, "gap: samples are missing")
    page.mouse.move(*point(page, at(5), 2.5, "health"))
    says(page, "<b>s2: dead")


def test_the_dashboard_draws_and_filters(browser, archive):
    before = files_of(archive)
    with dashboard_page(browser, archive) as page:
        says(page, "50 blocks · 66 detections")
        page.get_by_label("site").select_option(label=NASTY)
        says(page, "20 blocks · 36 detections")
        check_first_recording(page)
        enter(page, "Least SNR", "10")
        says(page, "20 blocks · 18 detections")
        enter(page, "Least SNR", "30")
        says(page, "No detections of 30 dB or more here")
        enter(page, "Least SNR", "")
        enter(page, "From", "noon")
        says(page, "'noon' is not a time")
        expect(page.get_by_text("Bearing-time record")).to_be_hidden()
        enter(page, "From", "2024-06-01 00:01:50")
        says(page, "No results match")
        page.get_by_label("site").select_option(label="=1+1")
        says(page, "20 blocks · 20 detections")
        with page.expect_download() as download:
            page.get_by_text("Download CSV").click()
        rows = list(csv.DictReader(io.StringIO(download.value.path().read_text())))
        assert [(row["method"], row["site"]) for row in rows] == [("auto", "'=1+1")] * 20

        enter(page, "Recording", "north*")
        says(page, "No results match")
        enter(page, "Recording", "")
        page.get_by_label("Compare with").select_option("gls")
        says(page, "20 paired, 2° RMS apart")
        page.get_by_label("Direction").select_option(label="bearing")
        says(page, "each source is drawn at both bearings")
        for bearing in (350, 190):
            assert brightness(page, at(120), bearing - 4) > brightness(page, at(120), 90) + 80
    assert files_of(archive) == before


def test_the_dashboard_follows_an_archive_and_zooms(browser, tmp_path):
    Archive.open(tmp_path, create=True)
    with dashboard_page(browser, tmp_path) as page:
        says(page, "This archive has no results yet")
        commit(tmp_path, "a", make_results([np.nan] * 5, positions=RING))
        says(page, "No detections here")
        commit(tmp_path, "b", make_results([140] * 6000, start=LATER, positions=RING))
        says(page, "6,005 blocks · 6,000 detections · only the strongest are marked")
        assert page.evaluate("named('trusted').data.x.length") < 1000

        page.mouse.move(*point(page, at(1000), 180))
        page.mouse.down()
        page.mouse.move(*point(page, at(3000), 180), steps=4)
        page.mouse.up()
        page.wait_for_function("Math.abs(named('trusted').data.x.length - 2000) < 30")
        window = page.evaluate("[named('window').start, named('window').end]")
        assert page.evaluate("named('spectrum').data.dw[0]") == pytest.approx(2e6, rel=0.02)
        page.mouse.move(*point(page, at(2000.5), 340, "speed"))
        says(page, "340 ± 5 m/s")

        later = START + np.timedelta64(1, "D")
        commit(tmp_path, "c", make_results([20], start=later, positions=RING))
        page.wait_for_function("(end) => named('window').reset_end == end", arg=at(86_401))
        assert page.evaluate("[named('window').start, named('window').end]") == window

        commit(tmp_path, "line", make_results([20] * 7))
        page.get_by_label("Array").select_option(index=1)
        says(page, "7 blocks · 7 detections")
        for store in stores(tmp_path):
            flip_a_bit(store / "spectrum" / "c.0.0")
        enter(page, "Least SNR", "0")
        says(page, "is damaged: spectrum")


def test_the_report_works_from_a_file(browser, archive, tmp_path):
    doaflow("report", archive, "-o", tmp_path / "r.html", "--label", f"site={NASTY}")
    with opened(browser, (tmp_path / "r.html").as_uri()) as page:
        says(page, f"Filters: site = {NASTY}")
        says(page, "20 blocks · 36 detections")
        check_first_recording(page)


def test_a_report_draws_what_the_pipeline_wrote(browser, tmp_path):
    archive = tmp_path / "a<b>"
    shutil.unpack_archive(Path(__file__).parents[1] / "pipeline" / "format-1.zip", archive)
    rows = csv.DictReader(io.StringIO(doaflow("export", archive).out))
    azimuths = {round(float(row["azimuth"]), 2) for row in rows if row["azimuth"]}
    doaflow("report", archive, "-o", tmp_path / "r.html")
    with opened(browser, (tmp_path / "r.html").as_uri()) as page:
        says(page, "Bearing-time record")
        assert page.title() == "doaflow: a<b>"
        drawn = page.evaluate(
            """[...Bokeh.documents[0].all_models].filter((model) => model.name == "trusted")
               .flatMap((source) => [...source.data.azimuth])"""
        )
    assert {round(azimuth, 2) for azimuth in drawn} == azimuths != set()


@pytest.fixture(scope="module")
def located(tmp_path_factory):
    """Two boats and three rings. Seen from the first, one boat passes north."""
    folder, seconds = tmp_path_factory.mktemp("bay"), np.arange(40.0)[:, None]
    boats = np.stack([[-100, 500] + seconds * [6, 0], [600, 300] + seconds * [0, -3]], axis=1)
    for name, site in ((f"a{NASTY}", (0, 0)), ("b", (900, 0)), ("c", (400, 900))):
        east, north = np.moveaxis(boats - site, -1, 0)
        results = make_results(np.degrees(np.arctan2(north, east)) % 360, positions=RING)
        results["explained"] = ("block", np.where(np.arange(40) == 30, 0.42, 0.97))
        location = dict(zip("xy", site, strict=True))
        commit(folder, name, mark_blocks(results, [30], "unexplained"), location=location)
    return folder, boats


def check_tracks_and_plan(page, folder, boats):
    says(page, "2 tracks in view")
    summary = doaflow("track", folder, "--summary", "--recording", "a*").out
    ids = [row["track"] for row in csv.DictReader(io.StringIO(summary))]
    assert page.evaluate("named('tracks').data.name") == ids
    lines = page.evaluate("named('tracks').data.ys.map((ys) => [...ys])")
    assert all(np.nanmax(abs(np.diff(line))) < 5 for line in lines)  # none streaks across
    other = np.mean(lines[0][-9:-7])  # between two marks, on the track that is not picked
    before = brightness(page, at(33), other)
    page.get_by_text(ids[1]).first.click()
    page.wait_for_function("named('tracks').selected.indices.join() == '1'")
    page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done, 100)))")
    assert brightness(page, at(33), other) != before

    says(page, "fixes from 3 arrays")
    assert sorted(page.evaluate("[...named('arrays').data.x]")) == pytest.approx(
        [0, 400, 900], abs=1e-9
    )
    fixes = np.array(page.evaluate("[[...named('fixes').data.x], [...named('fixes').data.y]]")).T
    assert len(fixes) > 70
    assert np.linalg.norm(fixes[:, None] - boats.reshape(-1, 2), axis=2).min(axis=1).max() < 15
    page.mouse.move(*point(page, *fixes[30], "plan"))
    says(page, "left the source")
    says(page, "1 unexplained")
    page.mouse.click(*point(page, at(30.5), 200))
    says(page, "42% of the signal explained")
    says(page, "unexplained: there is clear signal")
    rays = page.evaluate("[...named('rays').data.angle]")
    assert np.tan(rays) == pytest.approx(boats[30, :, 1] / boats[30, :, 0])


@pytest.mark.slow
def test_the_dashboard_draws_tracks_and_a_plan(browser, located):
    with dashboard_page(browser, located[0]) as page:
        check_tracks_and_plan(page, *located)
        page.evaluate("named('window').end = named('window').start + 10_000")
        page.wait_for_function("named('fixes').data.x.length < 25")
        assert page.evaluate("named('tracks').selected.indices") == [1]
        says(page, "does not have its samples")
        enter(page, "Recording", "b")
        says(page, "no fixes: a fix needs arrays in two places")


@pytest.mark.slow
def test_the_report_draws_tracks_and_a_plan(browser, located, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "MOST_RECORDS", 1)
    doaflow("report", located[0], "-o", tmp_path / "r.html")
    with opened(browser, (tmp_path / "r.html").as_uri()) as page:
        check_tracks_and_plan(page, *located)


@pytest.mark.slow
@pytest.mark.parametrize("is_report", [False, True])
def test_the_plan_draws_a_path_its_bearings_and_a_still_source(browser, tmp_path, is_report):
    seconds, earth, archive = np.arange(40.0), Geod(ellps="WGS84"), tmp_path / "archive"
    east, north, _ = earth.fwd(0 * seconds + 20, 0 * seconds + 60, 0 * seconds + 90, 10 * seconds)
    source = earth.fwd(20, 60, 45, 300 * np.sqrt(2))[:2]
    bearings = earth.inv(east, north, *np.outer(source, 1 + 0 * seconds))[0]
    results = make_results((90 - bearings) % 360, positions=RING)
    places = {"array_longitude": ("block", east), "array_latitude": ("block", north)}
    commit(archive, "drive.wav", results.assign(places))
    doaflow("report", archive, "-o", file := tmp_path / "r.html")
    with opened(browser, file.as_uri()) if is_report else dashboard_page(browser, archive) as page:
        says(page, "1 still source")
        assert page.evaluate("[...named('paths').data.xs[0]]") == pytest.approx(10 * seconds)
        x, y, angle = (
            np.array(page.evaluate(f"[...named('path bearings').data.{n}]"))
            for n in ("x", "y", "angle")
        )
        assert len(x) == 40
        assert angle % (2 * np.pi) == pytest.approx(np.arctan2(300 - y, 300 - x), abs=1e-5)
        place = page.evaluate("[named('fixes').data.x[0], named('fixes').data.y[0]]")
        assert place == pytest.approx([300, 300], abs=0.1)
        page.mouse.click(*point(page, at(30.5), 200))
        page.wait_for_function("Math.abs(named('rays').data.x[0] - 300) < 0.01")


@pytest.fixture(scope="module")
def farm(tmp_path_factory):
    """A fan at a bearing of 200°, and a bark at 330°."""
    folder, rng, ring = tmp_path_factory.mktemp("farm"), np.random.default_rng(0), circle(6, 0.1)
    fan, bark = 0.02 * hiss(rng, 6, (200, 3600)), gated(hiss(rng, 6, (800, 2000)), [(2.3, 2.6)])
    samples = arriving(fan, ring, 250) + arriving(0.1 * bark, ring, 120)
    soundfile.write(folder / "a.wav", samples + 0.004 * rng.standard_normal(samples.shape), RATE)
    return process(folder, ring, band=[200, 3600], block_seconds=1), fan, bark


def check_directions_and_events(page, archive):
    says(page, "2 events in view")
    events = table("events", archive)
    assert page.evaluate("named('events').data.name") == [row["event"] for row in events]
    assert page.evaluate("named('events').data.left[1]") == pytest.approx(2.3, abs=0.05)
    for seconds, hertz, bearing in ((2.5, 1400, 330), (2.5, 3000, 200), (4.5, 1400, 200)):
        page.mouse.move(*point(page, seconds, hertz, "azigram"))
        says(page, re.compile(rf"^({bearing}\.\d|{bearing - 1}\.\d)°$"))
    return events


@pytest.mark.slow
def test_the_dashboard_plays_a_chosen_event_or_track(browser, farm):
    archive, fan, bark = farm
    with dashboard_page(browser, archive) as page:
        events = check_directions_and_events(page, archive)
        for name, truth in (
            (events[1]["event"], bark[2 * RATE : 3 * RATE]),
            (events[0]["track"], fan),
        ):
            page.get_by_text(name, exact=True).first.click()
            says(page, f"{name}, with the other sources suppressed")
            page.get_by_role("button", name="Play").click()
            page.wait_for_function("window.doaflow_sound?.currentTime > 0")
            played = base64.b64decode(page.evaluate("doaflow_sound.src").partition(",")[2])
            assert np.corrcoef(soundfile.read(io.BytesIO(played))[0], truth)[0, 1] > 0.95
            assert page.evaluate("named('clip').data.dw[0]") == len(truth) / RATE
        page.get_by_role("button", name="Pause").click()
        assert page.evaluate("[doaflow_sound.paused, named('events').selected.indices]") == [
            True,
            [],
        ]
        page.evaluate("named('window').start = 4")
        says(page, "1 event in view")


@pytest.mark.slow
def test_the_report_has_directions_by_frequency_and_events(browser, farm, tmp_path):
    doaflow("report", farm[0], "-o", tmp_path / "r.html")
    with opened(browser, (tmp_path / "r.html").as_uri()) as page:
        check_directions_and_events(page, farm[0])


@pytest.mark.slow
def test_the_dashboard_chooses_a_band(browser, farm, tmp_path):
    archive = shutil.copytree(farm[0], tmp_path / "archive")
    reanalyze(archive, "--method", "auto", "--set", "bands=[[700, 2100], [2600, 3600]]")
    with dashboard_page(browser, archive) as page:
        says(page, "auto · 12 blocks")
        page.get_by_label("Band").select_option("700-2100")
        says(page, "auto · 6 blocks")
        says(page, "700-2100 Hz")
        names = [row["event"] for row in table("events", archive, "--band", "700-2100")]
        page.wait_for_function(
            "(ids) => named('events').data.name.join() == ids", arg=",".join(names)
        )
