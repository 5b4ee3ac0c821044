"""Damage, repair, abandoned attempts and format versions."""

import errno
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import pytest
import xarray as xr
from pipeline_kit import (
    directions,
    doaflow,
    exported,
    flip_a_bit,
    reanalyze,
    run,
    stores,
    write_recording,
    write_trial,
)

from doaflow.storage import open_results
from doaflow.storage.archive.catalogue import Catalogue
from doaflow.storage.archive.commits import Archive, Draft
from doaflow.storage.archive.objects import FolderObjects
from doaflow.storage.archive.store import Store, encode_dataset
from doaflow.storage.archive.upkeep import clean

FORMAT_1 = Path(__file__).parent / "format-1.zip"


def draft(value):
    return Draft(encode_dataset(xr.Dataset({"value": value}), {}), 0, 1)


@pytest.mark.parametrize(
    ("stage", "array"), [("samples", "samples"), ("covariances", "factor"), ("results", "azimuth")]
)
def test_a_damaged_store_is_named_and_can_be_made_again(trial, archive, stage, array):
    run(trial, archive)
    intact = exported(archive)
    assert "6 stores and 8 records checked: all intact" in doaflow("verify", archive).out
    victim, other = stores(archive, stage)
    flip_a_bit(next((victim / array).glob("c.*")))
    report = doaflow("verify", archive, expect=1).out
    assert f"{victim} is damaged: {array}/c.0" in report
    assert other.name not in report
    doaflow("verify", archive, "--repair", expect=1)
    doaflow("verify", archive, expect=1)
    assert "1 recording archived" in run(trial, archive).err
    doaflow("verify", archive)
    assert exported(archive) == intact
    assert "2 unchanged" in run(trial, archive).err


def test_damage_is_never_read_as_data(trial, archive, tmp_path):
    run(trial, archive)
    flip_a_bit(stores(archive, "covariances")[0] / "factor/c.0.0.0.0")
    assert "is damaged" in reanalyze(archive, "--method", "gls", expect=1).err
    for store in stores(archive, "results"):
        flip_a_bit(store / "azimuth/c.0.0")
    (tmp_path / "out.csv").write_text("an earlier export")
    assert "is damaged" in doaflow("export", archive, "-o", tmp_path / "out.csv", expect=2).err
    assert (tmp_path / "out.csv").read_text() == "an earlier export"


@pytest.mark.parametrize("journal", ["recordings", "segments"])
def test_a_damaged_commit_record_is_named_and_can_be_made_again(trial, archive, journal):
    run(trial, archive)
    intact = exported(archive)
    victim = next((archive / "commits" / journal).iterdir())
    flip_a_bit(victim)
    if journal == "recordings":
        assert "verify --repair" in doaflow("export", archive, expect=2).err
    assert victim.name in doaflow("verify", archive, "--repair", expect=1).out
    run(trial, archive)
    doaflow("clean", archive, "--older-than", 0)
    doaflow("verify", archive)
    assert exported(archive) == intact


def test_of_writers_who_race_for_a_key_one_wins_and_all_agree(archive):
    opened, everyone = Archive.open(archive, create=True), Barrier(8)

    def write(value):
        return opened.commit_once("results", "ab", lambda: [everyone.wait(), draft(value)][1])

    with ThreadPoolExecutor(8) as pool:
        paths = {segment.path for segment in pool.map(write, range(8))}
    assert [archive / path for path in paths] == stores(archive)


def test_cleaning_removes_old_attempts_only(trial, archive):
    run(trial, archive)
    committed = stores(archive)
    unfinished = Archive.open(archive).commit_once("results", "cd", lambda: draft(1))
    shutil.copytree(committed[0], archive / "results" / "ab.0-0123.zarr")
    (archive / "results" / "mine.zarr").mkdir()
    assert "Removed 0" in doaflow("clean", archive).out
    assert "Removed 1 abandoned store" in doaflow("clean", archive, "--older-than", 0).out
    kept = {*committed, archive / unfinished.path, archive / "results" / "mine.zarr"}
    assert set(stores(archive)) == kept


def test_a_writer_whose_store_was_cleaned_away_cannot_commit_it(archive, monkeypatch):
    opened, write = Archive.open(archive, create=True), Store.write

    def overtaken(store, contents):
        checksum = write(store, contents)
        assert clean(Catalogue(opened), older_than=-1) == 1
        return checksum

    with monkeypatch.context() as patch:
        patch.setattr(Store, "write", overtaken)
        with pytest.raises(OSError, match="taken for abandoned"):
            opened.commit_once("results", "ab", lambda: draft(1))
    segment = opened.commit_once("results", "ab", lambda: draft(2))
    assert opened.store(segment).read_array("value") == 2


def test_a_newer_format_is_refused_by_every_command(trial, archive):
    run(trial, archive)
    (archive / "doaflow.json").write_text('{"format": 2}')
    replies = [doaflow(name, archive, expect=2) for name in ("status", "export", "verify", "clean")]
    replies += [run(trial, archive, expect=2), reanalyze(archive, "--method", "gls", expect=2)]
    assert all("has format 2" in reply.err and "upgrade" in reply.err for reply in replies)


def test_a_folder_of_other_things_is_not_taken_for_an_archive(trial, tmp_path):
    before = sorted(trial.parent.iterdir())
    assert "not a doaflow archive" in run(trial, trial.parent, expect=2).err
    assert sorted(trial.parent.iterdir()) == before
    assert "Not a directory" in run(trial, trial, expect=2).err
    assert "no archive here" in doaflow("status", tmp_path / "absent", expect=2).err
    assert not (tmp_path / "absent").exists()


def test_an_archive_of_format_1_still_opens(archive):
    """The fixture is never made again: every release must read what the first one wrote."""
    shutil.unpack_archive(FORMAT_1, archive)
    doaflow("verify", archive)
    assert directions(archive) == {"20240601.npy": [60] * 3, "20240602.npy": [110] * 2}
    assert "20240603.npy: " in doaflow("status", archive).out
    results = open_results(archive, labels={"site": "harbour"}).load()
    assert str(results["time"].values[-1]) == "2024-06-02T00:00:01.000000000"
    assert results["spectrum"].idxmax("angle").values == pytest.approx([60] * 3 + [110] * 2, abs=2)
    reanalyze(archive, "--method", "gls")
    assert directions(archive, "--method", "gls") == directions(archive, "--method", "auto")


@pytest.mark.parametrize("number", [errno.EEXIST, errno.EIO, errno.ENOENT])
def test_links_that_are_made_but_answered_with_an_error_lose_nothing(
    trial, archive, monkeypatch, number
):
    real = os.link

    def answer_lost(draft, path):
        real(draft, path)
        raise OSError(number, os.strerror(number), draft)

    monkeypatch.setattr(os, "link", answer_lost)
    run(trial, archive)
    assert "6 stores and 8 records checked: all intact" in doaflow("verify", archive).out


def test_a_writer_that_is_wrongly_told_it_lost_keeps_its_store(archive, monkeypatch):
    opened, real = Archive.open(archive, create=True), FolderObjects.create
    monkeypatch.setattr(FolderObjects, "create", lambda *arguments: not real(*arguments))
    segment = opened.commit_once("results", "ab", lambda: draft(1))
    assert opened.store(segment).read_array("value") == 1


def test_a_run_on_an_archive_of_format_1_keeps_its_samples(archive, tmp_path):
    """The files have the bytes that it was made from, but another folder and other times."""
    shutil.unpack_archive(FORMAT_1, archive)
    keys = {"recordings": 'name_pattern = "%Y%m%d"', "labels": 'site = "harbour"'}
    trial = write_trial(tmp_path / "trial", {"20240601.npy": 60}, **keys)
    write_recording(trial.parent / "20240602.npy", 110, blocks=2)
    before = stores(archive, "samples")
    run(trial, archive, "--method", "bartlett")
    assert stores(archive, "samples") == before
    assert directions(archive, "--method", "bartlett") == directions(archive, "--method", "auto")
    doaflow("clean", archive, "--superseded")
    doaflow("verify", archive)
