"""`array.location`, from the trial file to the archive."""

import pytest
from pipeline_kit import exported, reanalyze, run, stores, write_trial

from doaflow.storage import open_results
from doaflow.storage.archive.catalogue import Catalogue


def place(trial, location):
    lines = [line for line in trial.read_text().splitlines() if "location" not in line]
    trial.write_text("\n".join(lines).replace("[array]", f"[array]\nlocation = {location}"))


def test_a_location_is_added_and_changed_without_any_new_store(tmp_path):
    trial, archive = write_trial(tmp_path / "trial", {"a.npy": 60}), tmp_path / "archive"
    run(trial, archive)
    reanalyze(archive, "--method", "music")
    before = stores(archive)
    for text, location in [
        ("{ x = 900, Y = -2.5 }", {"x": 900, "y": -2.5}),
        ("{ latitude = 0, longitude = 179.5 }", {"latitude": 0, "longitude": 179.5}),
    ]:
        place(trial, text)
        run(trial, archive)
        assert [result.location for result in Catalogue.open(archive).results()] == [location] * 2
        assert stores(archive) == before
    assert "1 unchanged" in run(trial, archive).err


def test_a_name_reaches_every_result_without_any_new_store(tmp_path):
    trial = write_trial(tmp_path / "trial", {"a.npy": 60}, labels='array = "label"')
    run(trial, archive := tmp_path / "archive")
    reanalyze(archive, "--method", "music")
    before = stores(archive)
    assert {row["array"] for row in exported(archive)} == {"label"}
    trial.write_text(trial.read_text().replace("[array]", '[array]\nname = "north"'))
    run(trial, archive)
    assert [row["array"] for row in exported(archive)] == ["north"] * 6
    assert set(open_results(archive)["array"].values) == {"north"}
    assert stores(archive) == before


@pytest.mark.parametrize(
    ("location", "cause"),
    [
        ("{ x = 1, latitude = 2 }", "give latitude and longitude in degrees, or x and y"),
        ("{ latitude = 120, longitude = 50 }", "latitude = -90 to 90"),
        ("[52.1, -0.5]", "array.location must be { latitude"),
        ("{ latitude = 1, longitud = 2 }", "did you mean array.location.longitude"),
    ],
)
def test_a_bad_location_is_refused(tmp_path, location, cause):
    trial = write_trial(tmp_path / "trial", {"a.npy": 60})
    place(trial, location)
    assert cause in run(trial, tmp_path / "archive", expect=2).err
