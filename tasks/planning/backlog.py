"""Compare what is asked for with what the archive holds, and list what is left to do."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from doaflow.storage.archive.catalogue import Catalogue
from doaflow.storage.archive.commits import Archive
from doaflow.storage.archive.objects import ArchiveError
from doaflow.storage.archive.records import Failure, Result
from doaflow.storage.archive.selection import Selection
from doaflow.storage.archive.supersession import Archived
from doaflow.storage.archive.tables import keep_table
from doaflow.storage.files.errors import RequestError
from doaflow.storage.recordings.discovery import find_recordings
from doaflow.storage.trial.calibration import CalibrationTable, load_table
from doaflow.storage.trial.trial_file import Analysis, load_trial
from doaflow.tasks.planning.file_versions import (
    still_being_written,
    without_open_ends,
)
from doaflow.tasks.planning.first_look import early_doubts
from doaflow.tasks.planning.identity import Recogniser
from doaflow.tasks.planning.jobs import Job, Recipe, Variant
from doaflow.tasks.planning.stored_trial import recipe_for
from doaflow.tasks.planning.trial_site import TrialSite
from doaflow.tasks.request import Reanalysis, Run
from doaflow.tasks.retry import retrying

# Setting one key of a group unsets the others.
_ALTERNATIVES = (("band", "bands", "tones", "wavelength"), ("block_seconds", "block_snapshots"))


@dataclass
class PassedOver:
    """The recordings that need no job."""

    n_unchanged: int = 0
    waiting: list[str] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)


@dataclass(frozen=True)
class Plan:
    catalogue: Catalogue
    recipes: dict[str, Recipe]  # by reduction
    jobs: list[Job]
    passed_over: PassedOver
    recogniser: Recogniser | None = None
    before: Sequence[Archived] = ()  # the archive's recordings as a run found them
    doubts: tuple[str, ...] = ()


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
    return recipe, _variants(_analyses(analysis, methods, {}), recipe.reduction)


def _plan_run(request: Run) -> Plan:
    recipe, variants = _read_request(request)
    trial = recipe.trial
    try:
        catalogue = Catalogue.open(request.archive)
    except ArchiveError:  # it is created, or the error met again, once there is work for it
        catalogue = None
    site = TrialSite(recipe, catalogue.histories.values() if catalogue else ())
    recordings = retrying(lambda: find_recordings(trial, site.headers))
    if not recordings and not request.may_be_empty:
        patterns = ", ".join(trial.recordings.files)
        raise RequestError(f"{request.trial}: no file matches recordings.files ({patterns})")
    catalogue = catalogue or Catalogue(Archive.open(request.archive, create=True))
    passed = PassedOver()
    if trial.recordings.join:
        latest = (each.latest for each in catalogue.recordings())
        archived = {file["name"] for each in latest if site.was_here(each) for file in each.files}
        recordings, open_ends = without_open_ends(recordings, archived, request.settle_seconds)
        passed.waiting += sorted(open_ends)
    before = list(catalogue.recordings())
    recogniser = Recogniser(catalogue, site, recordings)
    unseen = [found.source for found in recogniser.found if not found.is_known]
    waiting = retrying(lambda: still_being_written(unseen, request.settle_seconds))
    passed.waiting += sorted(waiting)
    settled = [found for found in recogniser.found if found.source.name not in waiting]
    recogniser.recognise(settled)
    jobs = []
    for found in settled:
        if found.is_copy:
            passed.n_unchanged += 1
            continue
        job = Job(
            archive=catalogue.archive.location,
            recording=found.source.name,
            history=found.history,
            version=found.version,
            origin=found.origin,
            files=found.files,
            labels=trial.labels,
            location=site.location,
            reduction=recipe.reduction,
            variants=variants,
            source=found.source,
            array=site.array,
            trial=site.key,
            unproved=() if request.replace else tuple(recogniser.unproved(found)),
        )
        jobs += _unfinished(job, recipe, passed, request.retry_failed)
    if jobs:
        for name, table in recipe.tables.items():
            retrying(partial(keep_table, catalogue.archive.tables, name, table))
    doubts = early_doubts(trial, jobs[0].source) if jobs and jobs[0].source else ()
    return Plan(catalogue, {recipe.reduction: recipe}, jobs, passed, recogniser, before, doubts)


def _unfinished(
    job: Job, recipe: Recipe | None, passed: PassedOver, retry_failed: bool
) -> list[Job]:
    """The job less what is done or bound to fail again, if anything is left of it."""
    history = job.history

    def failed_before(variant: Variant | None) -> bool:
        failure = history.failures.get(variant.analysis.method if variant else None)
        if failure and failure.is_permanent and failure.request == job.request(variant):
            passed.failures += [] if retry_failed else [failure]
            return not retry_failed
        return False

    def is_done(variant: Variant) -> bool:
        if not (job.earlier and (whole := job.earlier.current.get(variant.analysis.method))):
            return False
        result, latest = whole.within(job.kept), job.earlier.latest
        facts = job.recording, job.origin, job.array, job.labels, job.location
        return (
            (result.version, result.analysis, latest.facts) == (job.version, variant.id, facts)
            and job.can_use(result, result.results + result.headings + result.covariances)
            and job.basis(bool(job.source and recipe and recipe.keep_samples)) is not None
            and not (job.source and history.has_failure_for(result.method))
            and has_the_headings(result, latest)
        )

    def has_the_headings(result: Result, latest: Result) -> bool:
        if not (result.headings and result.survey and latest.survey):
            return True
        if job.source and recipe and recipe.log:
            return recipe.log.agrees_with(result.survey.start_ns, result.headings)
        return result.survey.log == latest.survey.log

    undone = [variant for variant in job.variants if not is_done(variant)]
    if not undone:
        passed.n_unchanged += 1
    elif not (job.source and failed_before(None)):
        left = [variant for variant in undone if not failed_before(variant)]
        return [replace(job, variants=left)] if left else []
    return []


def _plan_reanalysis(request: Reanalysis) -> Plan:
    selection = Selection.of(
        recording=request.recordings, labels=request.labels, start=request.start, end=request.end
    )
    catalogue = Catalogue.open(request.archive)
    passed = PassedOver()
    catalogue.refuse_unknown(selection)
    chosen = [
        each
        for each in sorted(catalogue.recordings(), key=lambda each: each.name)
        if any(selection.takes(catalogue.shown(each, r)) for r in each.version.current.values())
    ]
    if not chosen:
        raise RequestError(f"{request.archive}: no archived recording matches the selection")
    asked: dict[tuple[str, bool], tuple[Recipe | None, list[Variant]]] = {}
    jobs = []
    for each in chosen:
        latest = each.latest.within(each.kept)
        is_damaged = not each.history.is_intact(latest.covariances) and bool(latest.samples)
        if (key := (latest.analysis, is_damaged)) not in asked:
            asked[key] = _reanalysis_of(latest, request, catalogue.archive, is_damaged)
        recipe, variants = asked[key]
        if recipe and not latest.samples:
            raise RequestError(_no_samples(latest, request))
        job = Job(
            archive=catalogue.archive.location,
            recording=latest.recording,
            history=each.history,
            version=latest.version,
            origin=latest.origin,
            files=latest.files,
            labels=latest.labels,
            location=latest.location,
            array=latest.array,
            trial=latest.trial,
            reduction=(recipe or latest).reduction,
            variants=variants,
            kept=each.kept,
        )
        jobs += _unfinished(job, recipe, passed, retry_failed=True)
    return Plan(catalogue, {r.reduction: r for r, _ in asked.values() if r}, jobs, passed)


def _reanalysis_of(
    latest: Result, request: Reanalysis, archive: Archive, is_damaged: bool
) -> tuple[Recipe | None, list[Variant]]:
    """There is a recipe if the samples have to be reduced again."""
    analysis = Analysis.model_validate(latest.settings)
    changes = dict(request.settings)
    location = changes.pop("calibration", None)
    table = None if location is None else load_table(str(location))
    analyses = _analyses(analysis, request.methods, changes)
    if analyses[0].reduce_keys() == analysis.reduce_keys() and not is_damaged:
        return None, _variants(analyses, latest.reduction, table)
    if not latest.samples:
        raise RequestError(_no_samples(latest, request))
    recipe = recipe_for(archive, latest, analyses[0])
    return recipe, _variants(analyses, recipe.reduction, table)


def _no_samples(result: Result, request: Reanalysis) -> str:
    key = min(request.settings.keys() & {"bands", *Analysis().reduce_keys()})
    return (
        f"{key} is built into the covariances, and the archive has no samples of "
        f"{result.recording} to make them again (it was run with --no-samples); change the trial "
        "file and run again"
    )


def _analyses(analysis: Analysis, methods: list[str], changes: dict[str, Any]) -> list[Analysis]:
    fields = Analysis.model_fields
    changes = {k: fields[k].default if v is None and k in fields else v for k, v in changes.items()}
    for group in _ALTERNATIVES:
        if any(changes.get(key) is not None for key in group):
            changes = dict.fromkeys(group) | changes
    if isinstance(options := changes.get("options"), dict):
        merged = {
            method: analysis.options.get(method, {}) | own if isinstance(own, dict) else own
            for method, own in options.items()
        }
        changes = changes | {"options": analysis.options | merged}
    return [analysis.with_overrides(**changes | {"method": method}) for method in methods]


def _variants(
    analyses: list[Analysis], reduction: str, table: CalibrationTable | None = None
) -> list[Variant]:
    return list({each.method: Variant.of(each, reduction, table) for each in analyses}.values())
