"""How a recording's stages depend on one another, written once for two ways of running them.

`call(stage, *arguments)` either runs the stage now, for a short recording on one worker, or
submits it to Dask and gives a future, for a long one.
"""

import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from threadpoolctl import threadpool_limits

from doaflow.estimators import AliasingWarning
from doaflow.storage.records import Result
from doaflow.tasks import stages
from doaflow.tasks.jobs import Job, Recipe, Variant
from doaflow.tasks.outcomes import conclude
from doaflow.tasks.retry import retrying
from doaflow.tasks.summary import Outcome
from doaflow.tasks.work import SEGMENT_BYTES, Span, Work

Call = Callable[..., Any]


@dataclass(frozen=True)
class Reduced:
    """What all analyses of a recording share, as values or as futures."""

    files: Any
    samples: list[Any]
    covariances: list[Any]


def run_stage(stage: Callable[..., Any], *arguments: Any) -> Any:
    _hold_blas_to_one_thread()
    # Its text is kept with the result, and shown once for each recording.
    warnings.simplefilter("ignore", AliasingWarning)
    return retrying(lambda: stage(*arguments))


def begin(job: Job, recipe: Recipe | None, call: Call = run_stage) -> Outcome | Work:
    """Do all of a short recording, or return the work that a long one needs."""
    errors: list[tuple[Variant | None, BaseException]] = []
    results: list[Result] = []
    try:
        work = call(Work.survey, job, recipe)
        if not work.is_short:
            return work
        reduced = reduce_all(work, work, call)
    except Exception as error:  # noqa: BLE001 - `conclude` reports it or raises it again
        return conclude(job, [], [(None, error)])
    for variant in job.variants:
        try:
            results.append(analyse(work, variant, reduced, call)[1])
        except Exception as error:  # noqa: BLE001
            errors.append((variant, error))
    return conclude(job, results, errors)


def reduce_all(work: Work, handle: Any, call: Call) -> Reduced:
    """`handle` is `work` as the stages are to be given it: itself, or its future."""
    if basis := work.job.basis:
        return Reduced(basis.files, basis.samples, basis.covariances)
    checksums = [call(stages.checksum, handle, span) for span in _file_spans(work.job)]
    files = call(stages.gather_files, *checksums)
    starts = [start for start, _ in work.sample_spans]
    samples: list[Any] = []

    def ingest_up_to(count: int) -> None:
        samples.extend(
            call(stages.ingest, handle, s) for s in work.sample_spans[len(samples) : count]
        )

    covariances = []
    # Interleaved, so that samples are reduced while they are still in the page cache.
    for span, (start, stop) in zip(work.block_spans, work.needs, strict=True):
        first, last = max(0, bisect_right(starts, start) - 1), bisect_left(starts, stop)
        ingest_up_to(last)
        covariances.append(call(stages.reduce, handle, span, samples[first:last]))
    ingest_up_to(len(starts))
    return Reduced(files, samples, covariances)


def analyse(handle: Any, variant: Variant, reduced: Reduced, call: Call) -> tuple[list[Any], Any]:
    """The result's segments, and the committed result."""
    files, samples, covariances = reduced.files, reduced.samples, reduced.covariances
    results = [call(stages.estimate, handle, variant, each, files) for each in covariances]
    return results, call(stages.archive, handle, variant, files, samples, covariances, results)


def _file_spans(job: Job) -> list[Span]:
    """Runs of files that are worth a task each."""
    spans, start, size = [], 0, 0
    for stop, file in enumerate(job.files, 1):
        size += file["size"]
        if size >= SEGMENT_BYTES or stop == len(job.files):
            spans.append((start, stop))
            start, size = stop, 0
    return spans


@cache
def _hold_blas_to_one_thread() -> None:
    threadpool_limits(1)  # the workers already use every core
