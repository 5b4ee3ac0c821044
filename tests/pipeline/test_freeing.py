"""`clean --superseded`, alone, killed, and beside writers and readers."""

import re
import shutil
from pathlib import Path

import pytest
from growing_trials import fresh_export, size_of
from pipeline_kit import doaflow, exported, reanalyze, run, stores, write_recording, write_trial

from doaflow.storage import DoaflowError, open_results
from doaflow.storage.archive.catalogue import Catalogue
from doaflow.storage.archive.commits import Archive
from doaflow.storage.archive.objects import FolderObjects
from doaflow.storage.archive.space import free_superseded
from doaflow.tasks.stages import steps


def amount(text, before):
    number, unit = re.search(rf"{before} ([\d.]+) (k?)B", text).groups()
    return float(number) * (1000 if unit else 1)


def test_only_the_flag_frees_and_status_says_how_much(trial, archive):
    run(trial, archive)
    write_recording(trial.parent / "a.npy", 40)
    run(trial, archive)
    reanalyze(archive, "--method", "auto", "--set", "n_sources=2", "--recording", "b.npy")
    rows, sizes = exported(archive), {path: size_of(path) for path in stores(archive)}
    doaflow("clean", archive, "--older-than", 0)
    assert stores(archive) == list(sizes)
    status = doaflow("status", archive).out
    assert amount(status, "samples") == pytest.approx(size_of(archive / "samples"), abs=51)
    said = doaflow("clean", archive, "--superseded").out
    gone = set(sizes) - set(stores(archive))
    assert sorted(path.parent.name for path in gone) == [
        *("covariances", "results", "results", "samples")
    ]
    assert amount(said, "Freed") == amount(status, "would free")
    assert amount(said, "Freed") == pytest.approx(sum(sizes[path] for path in gone), abs=51)
    assert exported(archive) == rows
    assert amount(doaflow("status", archive).out, "would free") == 0
    doaflow("verify", archive)


def test_what_was_freed_is_made_again_when_it_is_wanted(trial, archive):
    run(trial, archive)
    first = exported(archive)
    run(write_trial(trial.parent, analysis="overlap = 0.5"), archive)
    doaflow("clean", archive, "--superseded")
    assert "no results with the analysis" in (
        doaflow("export", archive, "--analysis", first[0]["analysis"], expect=2).err
    )
    run(write_trial(trial.parent), archive)
    assert exported(archive) == first
    doaflow("verify", archive)


def test_a_reader_that_loses_a_store_is_told_why(trial, archive):
    run(trial, archive)
    lazy = open_results(archive)
    write_recording(trial.parent / "a.npy", 40)
    run(trial, archive)
    doaflow("clean", archive, "--superseded")
    with pytest.raises(DoaflowError, match=r"freed by `doaflow clean --superseded`.*open it again"):
        lazy["azimuth"].load()


class Killed(BaseException):
    pass


def killed(*_):
    raise Killed


@pytest.mark.parametrize("stage", ["estimate_reduced", "commit_entry"])
@pytest.mark.parametrize("kill", [None, (Archive, "retire"), (FolderObjects, "delete_folder")])
def test_a_writer_whose_stores_are_freed_under_it_makes_them_again(
    tmp_path, archive, monkeypatch, stage, kill
):
    """It goes back to earlier settings, whose covariances a cleaner takes at the worst moment."""
    trial = write_trial(tmp_path / "trial", {"a.npy": 60})
    run(trial, archive, "--method", "gls")
    run(write_trial(trial.parent, analysis="overlap = 0.5"), archive, "--method", "gls")
    expected = fresh_export(write_trial(trial.parent), tmp_path)
    real, calls = getattr(steps, stage), []

    def after_cleaning(*arguments):
        if not calls:
            with pytest.MonkeyPatch.context() as patch:
                if kill:
                    patch.setattr(*kill, killed)
                try:
                    calls.append(free_superseded(Catalogue.open(archive), older_than=-1))
                except Killed:
                    calls.append(None)
        return real(*arguments)

    monkeypatch.setattr(steps, stage, after_cleaning)
    run(trial, archive)
    assert bool(calls[0]) != bool(kill)
    assert exported(archive, "--method", "auto") == expected
    doaflow("verify", archive)
    doaflow("clean", archive, "--superseded", "--older-than", 0)
    assert len(stores(archive)) == 5
    doaflow("verify", archive)


def test_a_cleaner_that_a_writer_has_outrun_spares_what_is_current_again(
    trial, archive, monkeypatch
):
    run(trial, archive)
    first = exported(archive)
    run(write_trial(trial.parent, analysis="overlap = 0.5"), archive)
    catalogue, late = Catalogue.open(archive), [True]
    run(write_trial(trial.parent), archive)
    refresh = catalogue.refresh
    monkeypatch.setattr(catalogue, "refresh", lambda: late.pop() if late else refresh())
    assert len(free_superseded(catalogue)) == 4
    assert exported(archive) == first
    doaflow("verify", archive)


def test_an_archive_of_format_1_loses_nothing_current(archive):
    shutil.unpack_archive(Path(__file__).parent / "format-1.zip", archive)
    rows = exported(archive)
    doaflow("clean", archive, "--superseded", "--older-than", 0)
    assert (exported(archive), len(stores(archive))) == (rows, 6)
    reanalyze(archive, "--method", "bartlett", "--set", "block_snapshots=16")
    assert len(exported(archive, "--method", "bartlett")) == 2 * len(rows)
    doaflow("verify", archive)
