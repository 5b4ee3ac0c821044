"""`report` and `dashboard` as commands, and what the server answers."""

import socket

import httpx
import pytest
from browsing import dashboard
from made_archives import RING, commit, commit_failure, make_results
from pipeline_kit import doaflow, flip_a_bit, stores

from doaflow.dashboard import report, server
from doaflow.dashboard.download import link_for
from doaflow.storage.archive.commits import Archive


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    archive = tmp_path_factory.mktemp("served")
    commit(archive, "a.wav", make_results([60, 70], [[3], [20]]), labels={"site": "=1+1"})
    commit(archive, "b.wav", make_results([80]), labels={"site": "other"})
    commit(archive, "c.wav", make_results([80], positions=RING), labels={"site": "broken"})
    (broken,) = (store for store in stores(archive) if (store / "speed").exists())
    flip_a_bit(broken / "azimuth" / "c.0.0")
    with (
        dashboard(archive) as process,
        httpx.Client(base_url=process.url, trust_env=False, timeout=120) as client,
    ):
        yield archive, client


def test_it_listens_on_loopback_and_answers_only_its_own_pages(served):
    _, client = served
    link, port = link_for({"recording": "a.wav"}), client.base_url.port
    assert client.base_url.host == "127.0.0.1"
    assert client.get(link, headers={"Host": "localhost:9"}).status_code == 200  # a tunnel
    for path in ("/", "/ws", link):
        assert client.get(path, headers={"Host": f"site.invalid:{port}"}).status_code == 403
        assert client.get(path, headers={"Origin": "http://site.invalid"}).status_code == 403


@pytest.mark.slow
def test_it_answers_to_the_names_that_it_is_given(served):
    with dashboard(served[0], "--allow-host", "Field-Laptop") as process:
        answers = [
            httpx.get(process.url, headers={"Host": name}, trust_env=False, timeout=120).status_code
            for name in ("field-laptop:5006", "localhost", "site.invalid")
        ]
    assert answers == [200, 200, 403]


def test_the_download_is_the_export(served):
    archive, client = served
    text = client.get(link_for({"labels": {"site": "=1+1"}, "min_snr": 10})).text
    assert text == doaflow("export", archive, "--label", "site==1+1", "--min-snr", 10).out
    assert text.count(",'=1+1,") == len(text.splitlines()) - 1 == 1


def test_a_download_that_fails_does_not_look_complete(served):
    _, client = served
    assert "is damaged" in client.get(link_for({"recording": "c.wav"})).text
    assert client.get(link_for({"colour": "red"})).status_code == 400
    with pytest.raises(httpx.RemoteProtocolError):
        client.get(link_for({}))


@pytest.mark.parametrize(
    ("host", "is_warned"),
    [("0.0.0.0", True), ("", True), ("lab-pc", True), ("::1", False), ("localhost", False)],
)
def test_another_address_gets_a_warning(served, monkeypatch, host, is_warned):
    asked = []
    monkeypatch.setattr(server, "serve", lambda catalogue, host, *_: asked.append(host))
    assert ("no login" in doaflow("dashboard", served[0], "--host", host).err) == is_warned
    assert asked == [host]


def test_unusable_requests_get_one_line(served, tmp_path):
    archive, page = served[0], tmp_path / "report.html"
    with socket.create_server(("127.0.0.1", 0)) as taken:
        busy = doaflow("dashboard", archive, "--port", taken.getsockname()[1], expect=2)
    for reply, cause in [
        (busy, "already in use"),
        (doaflow("dashboard", tmp_path / "absent", expect=2), "there is no archive here"),
        (doaflow("report", archive, "-o", page, "--method", "musik", expect=2), "'musik'"),
        (doaflow("report", archive, "-o", page, expect=2), "is damaged"),
    ]:
        assert cause in reply.err
        assert reply.err.count("\n") == 1
    assert not page.exists()


def test_a_report_says_what_it_lacks(tmp_path, monkeypatch):
    archive, page = tmp_path / "archive", tmp_path / "report.html"

    def text(*filters):
        doaflow("report", archive, "-o", page, *filters)
        return page.read_text()

    Archive.open(archive, create=True)
    assert "This archive has no results yet" in text()
    commit_failure(archive, "cut.wav", "the header is cut short")
    for method in ("auto", "gls"):
        commit(archive, "quiet.wav", make_results([float("nan")] * 3), method=method)
    assert "No results match" in text("--start", "2030-01-01")
    monkeypatch.setattr(report, "MOST_RECORDS", 1)
    written = text()
    for expected in ("No detections here", "the header is cut short", "Only 1 of 2 records"):
        assert expected in written
    assert str(tmp_path) not in written
