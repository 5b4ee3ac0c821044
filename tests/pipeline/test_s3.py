"""Recordings and archives in a bucket, on a mock S3 server on loopback."""

import logging
import os
import socket
import threading
import time
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import boto3
import pytest
from moto.server import ThreadedMotoServer
from pipeline_kit import directions, doaflow, exported, reanalyze, run, write_recording, write_trial

from doaflow.storage import open_covariances, open_results, open_samples
from doaflow.storage.archive.objects import open_objects
from doaflow.storage.files import s3 as requests
from doaflow.storage.files.listing import expand
from doaflow.tasks import retry

SECRET = "not-a-real-secret"


@pytest.fixture(scope="module")
def endpoint():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def s3(endpoint, monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
    monkeypatch.setenv("AWS_REGION", "us-east-1")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    client = boto3.Session().client("s3", endpoint_url=endpoint)
    client.create_bucket(Bucket="trials")
    return client


def keys(s3, prefix):
    return [item["Key"] for item in s3.list_objects_v2(Bucket="trials", Prefix=prefix)["Contents"]]


def test_the_whole_life_of_an_archive_in_a_bucket(s3, tmp_path):
    def upload(name, azimuth, blocks=3):
        s3.upload_file(write_recording(tmp_path / name, azimuth, blocks), "trials", f"raw/{name}")

    archive, trial = "s3://trials/archive", write_trial(tmp_path, files="s3://trials/raw/*.npy")
    upload("a.npy", 60)
    upload("b.npy", 110)
    replies = [run(trial, archive, "--workers", 1)]
    assert "2 unchanged" in run(trial, archive).err
    upload("b.npy", 140, blocks=2)
    replies += [run(trial, archive), reanalyze(archive, "--method", "gls", "--recording", "*a.npy")]
    found = {"s3://trials/raw/a.npy": [60] * 6, "s3://trials/raw/b.npy": [140] * 2}
    assert directions(archive) == found
    assert open_results(archive, method="gls")["azimuth"].values == pytest.approx(60, abs=1)
    samples = open_samples(archive, "*/b.npy")["samples"].chunk(sample=50)
    powers = open_covariances(archive, "*/b.npy")["covariance"].chunk(block=2)[:, 0, 0, 0]
    assert float((abs(samples[:, 0]) ** 2).mean()) == pytest.approx(float(powers.real.mean()))

    s3.put_object(Bucket="trials", Key="archive/results/ab.0-0123.zarr/zarr.json", Body=b"{}")
    assert "Removed 0" in doaflow("clean", archive).out
    assert "Removed 1" in doaflow("clean", archive, "--older-than", 0).out

    copy = tmp_path / "copy"
    for key in keys(s3, "archive/"):
        path = copy / key.removeprefix("archive/")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(s3.get_object(Bucket="trials", Key=key)["Body"].read())
        assert SECRET.encode() not in path.read_bytes()
    assert exported(copy) == exported(archive)
    assert not any(SECRET in reply.err for reply in replies)

    victim = next(key for key in keys(s3, "archive/covariances") if "/factor/c." in key)
    s3.delete_object(Bucket="trials", Key=victim)
    assert victim.split("/")[2] in doaflow("verify", archive, expect=1).out


def test_a_create_only_put_keeps_the_first_writer(s3):
    objects = open_objects("s3://trials/race")
    assert (objects.create("record", b"first"), objects.create("record", b"second")) == (
        True,
        False,
    )
    assert s3.get_object(Bucket="trials", Key="race/record")["Body"].read() == b"first"


def test_unusable_buckets(s3, trial, monkeypatch):
    assert "s3://absent/archive" in run(trial, "s3://absent/archive", expect=2).err
    assert "only folders and s3://" in run(trial, "ftp://127.0.0.1/archive", expect=2).err
    assert SECRET not in run(trial, f"s3://dummy:{SECRET}@trials/archive", expect=2).err


@pytest.fixture
def gate(s3, endpoint, monkeypatch):
    """Stands before the mock. `gate.rule(request)` may answer instead, with (status, code)."""

    class Handler(BaseHTTPRequestHandler):
        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if ruling := server.rule(self):
                status, headers = ruling[0], []
                answer = (
                    f'<?xml version="1.0"?>\n<Error><Code>{ruling[1]}</Code><Message>As stated.'
                    f"</Message><Token-0>{SECRET}</Token-0></Error>"
                ).encode()
            else:
                connection = HTTPConnection(endpoint.removeprefix("http://"))
                connection.request(self.command, self.path, body, dict(self.headers))
                reply = connection.getresponse()
                status, headers, answer = reply.status, reply.getheaders(), reply.read()
            self.send_response_only(status)
            for header in headers or [("Content-Length", len(answer))]:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else answer)

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(retry, "PAUSES_SECONDS", ())
        yield server
        server.shutdown()


@pytest.mark.parametrize("odd", [[], ["logs//x.txt", "/b.npy", "./x", "x\t"]])
def test_folder_markers_and_odd_keys_among_recordings(s3, tmp_path, odd):
    top = f"marked{len(odd)}"
    for key in ("", "empty/", "june/", "june_$folder$", "nothing.npy", "june/a #1.npy", *odd):
        body = key.encode() if key.endswith(("1.npy", "b.npy")) else b""
        s3.put_object(Bucket="trials", Key=f"{top}/{key}", Body=body)
    found = {
        url.removeprefix(f"s3://trials/{top}/"): file.read_all(99)
        for url, (file,) in expand(f"s3://trials/{top}/**", tmp_path).items()
    }
    expected = {"nothing.npy": b"", "june/a #1.npy": b"june/a #1.npy"}
    assert found == expected | {key: key.encode() * key.endswith("npy") for key in odd}


def test_folder_markers_and_odd_keys_in_an_archive(s3, trial):
    archive = "s3://trials/console"
    s3.put_object(Bucket="trials", Key="console/", Body=b"")
    (trial.parent / "b.npy").unlink()
    run(trial, archive)
    for key in ("results/", "commits/recordings/", "results//stray"):
        s3.put_object(Bucket="trials", Key=f"console/{key}", Body=b"")
    write_recording(trial.parent / "a.npy", 40)
    run(trial, archive)
    assert "in 3 superseded stores" in doaflow("clean", archive, "--superseded").out
    assert directions(archive) == {"a.npy": [40] * 3}
    assert "cannot have //" in run(trial, "s3://trials/a//b", expect=2).err


def test_a_file_named_in_full_needs_no_listing(s3, gate, tmp_path, archive):
    s3.upload_file(write_recording(tmp_path / "a.npy", 60), "trials", "named/a.npy")
    gate.rule = lambda request: "list-type" in request.path and (403, "AccessDenied")
    run(write_trial(tmp_path, files="s3://trials/named/a.npy"), archive)
    assert directions(archive) == {"s3://trials/named/a.npy": [60] * 3}
    said = run(write_trial(tmp_path, files="s3://trials/named/*.npy"), archive, expect=2).err
    assert "access denied" in said


def test_a_conflict_is_tried_again_and_is_no_rival(gate):
    answers = [None, *[(409, "ConditionalRequestConflict")] * 2]
    gate.rule = lambda request: request.command == "PUT" and answers.pop()
    objects = open_objects("s3://trials/conflict")
    assert objects.create("record", b"mine")
    assert (objects.get("record"), answers) == (b"mine", [])


@pytest.mark.parametrize(
    "ruling", [(400, "ExpiredToken"), (403, "RequestTimeTooSkewed"), (400, "Other")]
)
def test_an_error_keeps_the_stated_cause_and_no_more(gate, trial, tmp_path, ruling):
    gate.rule = lambda request: ruling
    remote = write_trial(tmp_path, files="s3://trials/raw/a.npy")
    for reply in (run(trial, "s3://trials/x", expect=2), run(remote, tmp_path / "x", expect=2)):
        (line,) = reply.err.splitlines()
        assert f"{ruling[1]}: As stated." in line
        assert SECRET not in line


def test_a_closed_port_is_named_as_the_cause(s3, monkeypatch):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{unheard.getsockname()[1]}")
        assert "connection was refused" in doaflow("status", "s3://trials/x", expect=2).err


def test_a_large_upload_outlasts_the_patience_for_a_silent_server(gate, monkeypatch):
    monkeypatch.setitem(requests._TIMEOUTS, "read_timeout", "100ms")
    gate.rule = lambda request: time.sleep(0.3)
    assert open_objects("s3://trials/slow").create("large", bytes(10**6))
