"""Compare what is asked for with what the archive holds, and list what is left to do."""

from dataclasses import dataclass, replace
from typing import Any

from doaflow.storage.archive import Archive
from doaflow.storage.catalogue import Catalogue
from doaflow.storage.discovery import find_recordings
from doaflow.storage.errors import RequestError
from doaflow.storage.journal import digest
from doaflow.storage.recording import RecordingFiles
from doaflow.storage.records import History, Result
from doaflow.storage.selection import Selection
from doaflow.storage.trial import Analysis, load_trial
from doaflow.tasks.inputs import describe_files, origin_of, still_being_written
from doaflow.tasks.jobs import Job, Recipe, Variant
from doaflow.tasks.request import Reanalysis, Run
from doaflow.tasks.retry import retrying
from doaflow.tasks.summary import Summary


@dataclass(frozen=True)
class Plan:
    catalogue: Catalogue
    recipe: Recipe | None
    jobs: list[Job]
    summary: Summary


def make_plan(request: Run | Reanalysis) -> Plan:
    """Raises RequestError if nothing can be done."""
    try:
        return _plan_run(request) if isinstance(request, Run) else _plan_reanalysis(request)
    except OSError as error:
        where = error.filename or request.archive
        raise RequestError(f"{where}: {error.strerror or error}") from error


def check_request(request: Run | Reanalysis) -> None:
    """Raise the RequestErrors that are quick to find, before any server is waited for."""
    if isinstance(request, Run):
        _read_request(request)
    else:
        Archive.open(request.archive)


def _read_request(request: Run) -> tuple[Recipe, list[Variant]]:
    recipe = Recipe.of(load_trial(request.trial), request.keep_samples)
    analysis = recipe.trial.analysis
    methods = request.methods or [analysis.method]
    return recipe, _variants(analysis, methods, {}, recipe.reduction)


def _plan_run(request: Run) -> Plan:
    recipe, variants = _read_request(request)
    trial = recipe.trial
    recordings = retrying(lambda: find_recordings(trial))
    if not recordings and not request.may_be_empty:
        patterns = ", ".join(trial.recordings.files)
        raise RequestError(f"{request.trial}: no file matches recordings.files ({patterns})")
    catalogue = Catalogue(Archive.open(request.archive, create=True))
    summary = Summary(catalogue.archive.location)
    jobs = []
    for recording in recordings:
        history = catalogue.history(recording.name)
        job = _job_for(recording, recipe, variants, catalogue.archive.location)
        job = _with_earlier_work(job, history, request)
        jobs += _unfinished(job, history, summary, request.retry_failed)
    unread = [job.source for job in jobs if job.source and not job.basis]
    waiting = retrying(lambda: still_being_written(unread, request.settle_seconds))
    summary.waiting += sorted(waiting)
    return Plan(catalogue, recipe, [job for job in jobs if job.recording not in waiting], summary)


def _job_for(source: RecordingFiles, recipe: Recipe, variants: list[Variant], archive: str) -> Job:
    files = describe_files(source, recipe.trial.folder)
    return Job(
        archive=archive,
        recording=source.name,
        version=digest(files),
        origin=origin_of(source),
        files=files,
        labels=recipe.trial.labels,
        reduction=recipe.reduction,
        variants=variants,
        source=source,
    )


def _with_earlier_work(job: Job, history: History, request: Run) -> Job:
    if not history.results:
        return job
    latest = history.latest
    if latest.version != job.version and latest.origin != job.origin and not request.replace:
        job = replace(job, namesake=latest)
    return replace(job, basis=_basis(history, job.version, job.reduction, request.keep_samples))


def _basis(history: History, version: str, reduction: str, with_samples: bool) -> Result | None:
    """The latest result whose covariances can be used again."""
    for result in reversed(history.results):
        needed = result.covariances + (result.samples if with_samples else [])
        if (result.version, result.reduction) == (version, reduction) and history.is_intact(needed):
            return result
    return None


def _unfinished(job: Job, history: History, summary: Summary, retry_failed: bool) -> list[Job]:
    """The job less what is done or bound to fail again, if anything is left of it."""

    def failed_before(variant: Variant | None) -> bool:
        failure = history.failures.get(variant.analysis.method if variant else None)
        if failure and failure.is_permanent and failure.request == job.request(variant):
            summary.earlier_failures += [] if retry_failed else [failure]
            return not retry_failed
        return False

    def is_done(variant: Variant) -> bool:
        result = history.current.get(variant.analysis.method)
        return (
            result is not None
            and (result.version, result.analysis) == (job.version, variant.id)
            and history.latest.labels == job.labels
            and history.is_intact(result.results)
            and job.basis is not None
            and not (job.source and history.has_failure_for(result.method))
        )

    undone = [variant for variant in job.variants if not is_done(variant)]
    if not undone:
        summary.n_unchanged += 1
    elif not (job.source and failed_before(None)):
        left = [variant for variant in undone if not failed_before(variant)]
        return [replace(job, variants=left)] if left else []
    return []


def _plan_reanalysis(request: Reanalysis) -> Plan:
    selection = Selection.of(
        recording=request.recordings, labels=request.labels, start=request.start, end=request.end
    )
    catalogue = Catalogue.open(request.archive)
    summary = Summary(catalogue.archive.location)
    names = list(dict.fromkeys(result.recording for result in catalogue.results(selection)))
    if not names:
        raise RequestError(f"{request.archive}: no archived recording matches the selection")
    variants: dict[str, list[Variant]] = {}
    jobs = []
    for name in names:
        history = catalogue.history(name)
        latest = history.latest
        if latest.analysis not in variants:
            analysis = Analysis.model_validate(latest.settings)
            variants[latest.analysis] = _variants(
                analysis, request.methods, request.settings, latest.reduction
            )
        job = Job(
            archive=catalogue.archive.location,
            recording=name,
            version=latest.version,
            origin=latest.origin,
            files=latest.files,
            labels=latest.labels,
            reduction=latest.reduction,
            variants=variants[latest.analysis],
            basis=_basis(history, latest.version, latest.reduction, False) or latest,
        )
        jobs += _unfinished(job, history, summary, retry_failed=True)
    return Plan(catalogue, None, jobs, summary)


def _variants(
    analysis: Analysis, methods: list[str], changes: dict[str, Any], reduction: str
) -> list[Variant]:
    if fixed := sorted(changes.keys() & analysis.reduce_keys().keys()):
        raise RequestError(
            f"{fixed[0]} is built into the covariances: change it in the trial file and run again"
        )
    fields = Analysis.model_fields
    changes = {k: fields[k].default if v is None and k in fields else v for k, v in changes.items()}
    if isinstance(options := changes.get("options"), dict):
        merged = {
            method: analysis.options.get(method, {}) | own if isinstance(own, dict) else own
            for method, own in options.items()
        }
        changes = changes | {"options": analysis.options | merged}
    analyses = [analysis.with_overrides(**changes | {"method": method}) for method in methods]
    return list({each.method: Variant.of(each, reduction) for each in analyses}.values())
