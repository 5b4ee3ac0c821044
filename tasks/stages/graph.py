"""How a recording's stages depend on one another, written once for two ways of running them.

`call(stage, *arguments)` either runs the stage now, for a short recording on one worker, or
submits it to Dask and gives a future, for a long one.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

from threadpoolctl import threadpool_limits

from doaflow.estimators import AliasingWarning
from doaflow.storage.archive.records import Result
from doaflow.tasks.planning.jobs import Job, Recipe, Variant
from doaflow.tasks.planning.segments import SEGMENT_BYTES, Work
from doaflow.tasks.retry import retrying
from doaflow.tasks.stages import steps
from doaflow.tasks.stages.outcomes import conclude
from doaflow.tasks.summary import Outcome

Call = Callable[..., Any]


@dataclass(frozen=True)
class Shared:
    """What is made once for all analyses of a recording, as values or as futures."""

    checksums: Any
    reduced: dict[int, Any]  # by piece
    headings: dict[int, Any]  # by part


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
        work = call(Work.of, job, recipe)
        if not work.is_short:
            return work
        shared = reduce_all(work, work, call)
    except Exception as error:  # noqa: BLE001 - `conclude` reports it or raises it again
        return conclude(job, [], [(None, error)])
    for variant in job.variants:
        try:
            results.append(analyse(work, work, variant, shared, call)[1])
        except Exception as error:  # noqa: BLE001
            errors.append((variant, error))
    return conclude(job, results, errors)


def reduce_all(work: Work, handle: Any, call: Call) -> Shared:
    """`handle` is `work` as the stages are to be given it: itself, or its future."""
    inside = {n: work.files_inside(p) for n, p in enumerate(work.pieces) if work.is_left(p)}
    others = _unread_files(work, set().union(*inside.values()))
    checksums = [call(steps.checksum, handle, numbers) for numbers in others]
    reduced = {n: call(steps.reduce, handle, n) for n in inside}
    return Shared(
        call(steps.gather_checksums, checksums, [reduced[n] for n in inside if inside[n]]),
        reduced,
        {
            n: call(steps.headings, handle, n)
            for n, part in enumerate(work.parts)
            if part.headings_key and not part.headings
        },
    )


def analyse(
    work: Work, handle: Any, variant: Variant, shared: Shared, call: Call
) -> tuple[list[Any], Any]:
    """The result's new segments, and the committed result."""
    checksums, reduced, headings = shared.checksums, shared.reduced, shared.headings
    made_in = {n: reduced[piece] for piece in reduced for n in work.pieces[piece].parts}
    results = {
        n: call(steps.estimate, handle, variant, n, made_in.get(n), headings.get(n), checksums)
        for n, part in enumerate(work.parts)
        if not work.finished(variant, part)
    }
    result = call(steps.archive, handle, variant, checksums, reduced, headings, results)
    return list(results.values()), result


def _unread_files(work: Work, taken: set[int]) -> Iterator[list[int]]:
    """Those without a checksum, in batches that are worth a task each."""
    batch, size = [], 0
    for number, file in enumerate(work.files):
        if "sha256" not in file and number not in taken:
            batch.append(number)
            size += file["size"]
        if batch and (size >= SEGMENT_BYTES or number == len(work.files) - 1):
            yield batch
            batch, size = [], 0


@cache
def _hold_blas_to_one_thread() -> None:
    threadpool_limits(1)  # the workers already use every core
