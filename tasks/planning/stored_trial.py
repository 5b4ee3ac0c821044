"""The trial file's settings as an archive keeps them, for reducing its samples again."""

from pathlib import Path

from pydantic import ValidationError

from doaflow.storage.archive.commits import Archive
from doaflow.storage.archive.journal import Place, digest
from doaflow.storage.archive.records import Result
from doaflow.storage.files.errors import RequestError
from doaflow.storage.trial.keys import Analysis, Array, Recordings, explain
from doaflow.storage.trial.trial_file import Trial
from doaflow.tasks.planning.jobs import LOGGED, Recipe, Settings


def keep_tables(archive: Archive, recipe: Recipe) -> None:
    for name, table in recipe.tables.items():
        if archive.tables.read(Place(name, 0)) is None:
            archive.tables.claim(Place(name, 0), {"table": table})


def recipe_for(archive: Archive, result: Result, analysis: Analysis) -> Recipe:
    """That of the run behind `result`, with another analysis. A heading log is left out."""
    provenance = archive.store(result.covariances[0]).attrs["provenance"]
    ingest, reduce = (
        _unabridged(archive, result, provenance["settings"][stage])
        for stage in ("ingest", "reduce")
    )
    # The covariances may be older than the heading.
    heading = result.survey.get("heading", reduce["heading"])
    if isinstance(heading, dict):
        raise _lacking(result, "heading log")
    tables = {
        "recordings": _keys_of(Recordings, ingest | reduce) | {"files": [result.recording]},
        "array": _keys_of(Array, ingest | reduce) | {"heading": None},
    }
    try:
        trial = Trial.model_validate(tables | {"analysis": analysis, "path": Path()})
    except ValidationError as error:
        raise RequestError(f"{result.recording}: {explain(error)}") from error
    array = trial.array.model_copy(update={"heading": None if heading == LOGGED else heading})
    trial = trial.model_copy(update={"array": array})
    ingestion = result.survey.get("ingestion") or digest(ingest, provenance["algorithms"]["ingest"])
    reduce |= trial.stage_settings("reduce") | {"heading": heading}
    return Recipe.of_settings(trial, False, ingest, reduce, ingestion)


def _keys_of(table: type[Recordings | Array], settings: Settings) -> Settings:
    return {key: value for key, value in settings.items() if key in table.model_fields}


def _unabridged(archive: Archive, result: Result, settings: Settings) -> Settings:
    whole = dict(settings)
    for key, value in settings.items():
        if isinstance(value, dict) and value.keys() == {"digest"}:
            record = archive.tables.read(Place(value["digest"], 0))
            if not record:
                raise _lacking(result, f"table of array.{key}")
            whole[key] = record["table"]
    return whole


def _lacking(result: Result, what: str) -> RequestError:
    return RequestError(
        f"{result.recording}: its samples cannot be reduced again, because the archive does not "
        f"have its {what}; change the trial file and run again"
    )
