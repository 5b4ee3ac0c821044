"""Recordings and archives in a bucket, on a mock S3 server on loopback."""

import logging
import os

import boto3
import pytest
from moto.server import ThreadedMotoServer
from pipeline_kit import directions, doaflow, exported, reanalyze, run, write_recording, write_trial

from doaflow.storage import open_results
from doaflow.storage.objects import open_objects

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
