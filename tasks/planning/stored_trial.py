"""The trial file's settings as an archive keeps them, for reducing its samples again."""

from contextlib import suppress
from pathlib import Path

from pydantic import ValidationError

from doaflow.storage.archive.commits import Archive
from doaflow.storage.archive.journal import digest
from doaflow.storage.archive.records import Result
from doaflow.storage.archive.store import DamageError
from doaflow.storage.archive.tables import read_table
from doaflow.storage.files.errors import RequestError
from doaflow.storage.trial.keys import Analysis, Array, Recordings, explain
from doaflow.storage.trial.trial_file import Trial
from doaflow.tasks.planning.jobs import LOGGED, Recipe, Settings


def recipe_for(archive: Archive, result: Result, analysis: Analysis) -> Recipe:
    """That of the run behind `result`, with another analysis. A heading log is left out."""
    provenance = _provenance(archive, result)
    ingest, reduce = (
        _unabridged(archive, result, provenance["settings"][stage])
        for stage in ("ingest", "reduce")
    )
    # The covariances may be older than the heading.
    heading = result.survey.heading if result.survey else reduce["heading"]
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
    survey = result.survey
    ingestion = survey.ingestion if survey else digest(ingest, provenance["algorithms"]["ingest"])
    reduce.pop("bands", None)  # the new settings have it only if it is set
    reduce |= trial.stage_settings("reduce") | {"heading": heading}
    return Recipe.of_settings(trial, False, ingest, reduce, ingestion)


def _provenance(archive: Archive, result: Result) -> Settings:
    """From the first store that can be read: the covariances may be what is to be made again."""
    *others, last = *result.covariances[:1], *result.results[:2]
    for each in others:
        with suppress(DamageError, KeyError):
            return archive.store(each).attrs["provenance"]
    return archive.store(last).attrs["provenance"]


def _keys_of(table: type[Recordings | Array], settings: Settings) -> Settings:
    return {key: value for key, value in settings.items() if key in table.model_fields}


def _unabridged(archive: Archive, result: Result, settings: Settings) -> Settings:
    whole = dict(settings)
    for key, value in settings.items():
        if isinstance(value, dict) and value.keys() == {"digest"}:
            whole[key] = read_table(archive.tables, value["digest"])
            if whole[key] is None:
                raise _lacking(result, f"table of array.{key}")
    return whole


def _lacking(result: Result, what: str) -> RequestError:
    return RequestError(
        f"{result.recording}: its samples cannot be reduced again, because the archive does not "
        f"have its {what}; change the trial file and run again"
    )
