import shutil

import pytest
from pipeline_kit import directions, doaflow, exported, reanalyze, run, write_trial

from doaflow.estimators import METHODS


@pytest.fixture
def archive(tmp_path):
    """Two sites on two days, whose recordings and trial files are gone."""
    for site, azimuth in (("north", 60), ("south", 110)):
        names = {f"{site}_2024060{day}.npy": azimuth for day in (1, 2)}
        pattern, labels = 'name_pattern = "*_%Y%m%d"', f'site = "{site}"'
        trial = write_trial(tmp_path / site, names, recordings=pattern, labels=labels)
        run(trial, tmp_path / "archive", "--no-samples")
        shutil.rmtree(trial.parent)
    return tmp_path / "archive"


def test_results_of_another_method_stand_beside_the_earlier_ones(archive):
    earlier = exported(archive)
    assert "4 recordings archived" in reanalyze(archive, "--method", "gls").err
    assert exported(archive, "--method", "auto") == earlier
    assert directions(archive, "--method", "gls") == directions(archive, "--method", "auto")
    assert "4 unchanged" in reanalyze(archive, "--method", "gls", "auto").err


@pytest.mark.parametrize(
    ("selection", "names"),
    [
        (["--label", "site=south"], {"south_20240601.npy", "south_20240602.npy"}),
        (["--start", "2024-06-02"], {"north_20240602.npy", "south_20240602.npy"}),
        (["--end", "2024-06-02T01:00+01:00", "--recording", "n*"], {"north_20240601.npy"}),
    ],
)
def test_a_selection(archive, selection, names):
    reanalyze(archive, "--method", "gls", *selection)
    assert set(directions(archive, "--method", "gls")) == names


def test_other_settings_of_one_method_are_chosen_by_id(archive):
    earlier = exported(archive)
    reanalyze(archive, "--method", "auto", "--set", "n_sources=2")
    later = exported(archive)
    assert (len(earlier), len(later)) == (12, 24)
    assert exported(archive, "--analysis", earlier[0]["analysis"]) == earlier
    status = doaflow("status", archive).out.splitlines()
    assert "n_sources=2" in next(line for line in status if later[0]["analysis"] in line)
    assert "n_sources" not in next(line for line in status if earlier[0]["analysis"] in line)
    reanalyze(archive, "--method", "auto", "--set", "n_sources=default")
    assert exported(archive) == earlier


def test_unusable_requests_change_nothing(archive):
    before = exported(archive)
    for words, cause in [
        (["--method", "musik"], "did you mean 'music'"),
        (["--method", "gls", "--set", "overlap=0.5"], "overlap is built into the covariances"),
        (["--method", "gls", "--set", "n_source=2"], "did you mean analysis.n_sources"),
        (["--method", "gls", "--set", "options.gls.nonsense=1"], "nonsense"),
        (["--method", "gls", "--label", "sight=north"], "it has: site"),
        (["--method", "gls", "--label", "site=east"], "no archived recording matches"),
        (["--method", "gls", "--start", "yesterday"], "'yesterday' is not a time"),
    ]:
        assert cause in reanalyze(archive, *words, expect=2).err
    assert (
        "at most" in reanalyze(archive, "--method", "auto", "--set", "n_sources=50", expect=1).err
    )
    assert exported(archive) == before


def test_every_method_runs_from_the_stored_covariances(archive):
    reanalyze(archive, "--recording", "north_20240601.npy", "--method", *METHODS)
    for method in METHODS:
        assert directions(archive, "--method", method)["north_20240601.npy"] == [60] * 3, method
