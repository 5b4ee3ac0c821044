"""Turn what a recording's stages returned or raised into its outcome, and record the failures."""

import os
import traceback
from collections.abc import Sequence

from distributed import KilledWorker

from doaflow.storage.archive.commits import Archive
from doaflow.storage.archive.history import commit_entry
from doaflow.storage.archive.objects import ArchiveError
from doaflow.storage.archive.records import Failure, Result
from doaflow.storage.archive.store import DamageError, FreedError
from doaflow.storage.files.errors import DoaflowError, PassingError, RecordingError
from doaflow.tasks.planning.file_versions import has_changed
from doaflow.tasks.planning.jobs import Job, Variant
from doaflow.tasks.retry import retrying
from doaflow.tasks.summary import Outcome

# What other recordings or other processes can bring upon a sound recording.
_SETBACKS = (KilledWorker, FreedError)


def conclude(
    job: Job, results: Sequence[Result], errors: Sequence[tuple[Variant | None, BaseException]]
) -> Outcome:
    """Raises ArchiveError, which is the whole run's problem and not this recording's."""
    for _, error in errors:
        if isinstance(error, ArchiveError):
            raise error
    outcome = Outcome(
        job.recording,
        n_blocks=results[0].n_blocks if results else 0,
        n_detections=sum(result.n_detections for result in results),
        n_unexplained=max(map(_n_unexplained, results), default=0),
        methods=[result.method for result in results],
        warnings=[text for result in results for text in result.warnings],
    )
    if job.may_repeat and any(isinstance(error, _SETBACKS) for _, error in errors):
        outcome.setback = next(error for _, error in errors if isinstance(error, _SETBACKS))
    elif errors and _is_being_written(job):
        outcome.is_waiting = True
    elif errors:
        outcome.failures = [_failure(job, variant, error) for variant, error in errors]
        try:
            for failure in outcome.failures:
                _record(job, failure)
        except OSError as error:
            raise ArchiveError(f"{job.archive}: cannot write the archive: {error}") from error
    return outcome


def _n_unexplained(result: Result) -> int:
    return sum(each.summary.statuses.get("unexplained", 0) for each in result.results)


def _record(job: Job, failure: Failure) -> None:
    retrying(lambda: commit_entry(Archive.open(job.archive), job.history, failure))


def _is_being_written(job: Job) -> bool:
    try:
        return job.source is not None and has_changed(job.source)
    except OSError:
        return False  # out of reach, which the stage's own error already says


def _failure(job: Job, variant: Variant | None, error: BaseException) -> Failure:
    if isinstance(error, DamageError):
        reason = f"{str(error).removeprefix(job.archive + '/')}; run `doaflow verify --repair`"
    elif isinstance(error, FreedError):
        reason = "`doaflow clean --superseded` kept freeing what it was about to use"
    elif isinstance(error, DoaflowError):
        reason = str(error).removeprefix(f"{job.recording}: ")
    elif isinstance(error, OSError):
        name = os.path.basename(str(error.filename or ""))
        reason = f"input or output error: {error.strerror or error}" + (
            f" ({name})" if name else ""
        )
    elif isinstance(error, KilledWorker):
        reason = "every worker that took it died; they may be short of memory"
    else:
        frames = traceback.extract_tb(error.__traceback__)
        where = f" in {os.path.basename(frames[-1].filename)}:{frames[-1].lineno}" if frames else ""
        reason = f"unexpected {type(error).__name__}{where}: {error}"
    is_permanent = isinstance(error, RecordingError) and not isinstance(error, PassingError)
    return job.failure(variant, reason, is_permanent=is_permanent)
