"""The flows `run` and `reanalyze`: plan → ingest and reduce → estimate → archive → summarise.

The three tasks in the middle are run for each batch of recordings, and batches overlap. Each
submits its stage's work to Dask and waits for it.
"""

from typing import Any

from prefect import allow_failure, flow, task
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run

from doaflow.flows.artifact import await_record, publish, showing_progress
from doaflow.flows.watch import watching_progress
from doaflow.storage.files.errors import DoaflowError
from doaflow.tasks.pipeline import Pipeline
from doaflow.tasks.request import Cluster, Reanalysis, Run
from doaflow.tasks.running.batch import Batch
from doaflow.tasks.summary import Summary, capped


class BatchFailedError(DoaflowError):
    """Fails the task that holds bad recordings. The next task carries on with the others."""

    def __init__(self, batch: Batch) -> None:
        super().__init__("; ".join(capped(list(batch.failures), "failed")))
        self.batch = batch


class RecordingsFailedError(DoaflowError):
    """Fails the flow run, so that Prefect's automations can tell somebody. The rest is archived."""

    def __init__(self, summary: Summary) -> None:
        super().__init__(summary)
        self.summary = summary

    def __str__(self) -> str:
        return self.summary.headline


@flow(name="doaflow-run", persist_result=False)
def run(request: Run, cluster: Cluster = Cluster()) -> Summary:  # noqa: B008 - it is frozen
    """Archive the directions in a trial's new and changed recordings."""
    with watching_progress(flow_run.id, request.hang_seconds):
        return _process(request, cluster)


@flow(name="doaflow-reanalyze", persist_result=False)
def reanalyze(request: Reanalysis, cluster: Cluster = Cluster()) -> Summary:  # noqa: B008
    """Estimate again from an archive's covariances."""
    return _process(request, cluster)


def _process(request: Run | Reanalysis, cluster: Cluster) -> Summary:
    pipeline = plan(request)

    def carry(batch: Batch) -> Any:
        reduced = _handed_on(batch.title, ingest_and_reduce, pipeline, batch)
        estimated = _handed_on(batch.title, estimate, reduced)
        return _handed_on(batch.title, archive, estimated)

    with showing_progress(pipeline):
        archived = pipeline.carry_out(cluster, carry)
    state = summarise(pipeline, archived, return_state=True)
    summary = state.result()
    await_record(state.state_details.task_run_id)
    if summary.failures:
        raise RecordingsFailedError(summary)
    return summary


# A run resumes from the archive, and not from Prefect's cache.
_UNCACHED: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False}


@task(name="plan", task_run_name="plan", **_UNCACHED)
def plan(request: Run | Reanalysis) -> Pipeline:
    """Compare what is asked for with what the archive holds."""
    return Pipeline(request)


@task(name="ingest and reduce", **_UNCACHED)
def ingest_and_reduce(pipeline: Pipeline, batch: Batch) -> Batch:
    """Read the files once, keep their samples, and reduce each block to its covariances."""
    return _checked(batch.reduced())


@task(name="estimate", **_UNCACHED)
def estimate(batch: Batch | BatchFailedError) -> Batch:
    """Find the directions in the covariances, with each method."""
    return _checked(_batch_in(batch).estimated())


@task(name="archive", **_UNCACHED)
def archive(batch: Batch | BatchFailedError) -> Batch:
    """Commit each recording's results, all at once, and record the failures."""
    return _checked(_batch_in(batch).archived())


@task(name="summarise", task_run_name="summarise", **_UNCACHED)
def summarise(pipeline: Pipeline, archived: list[Batch | BatchFailedError]) -> Summary:
    """Tidy the archive, and say what became of each recording."""
    publish(summary := pipeline.summarised())
    return summary


def summary_of(request: Run | Reanalysis, cluster: Cluster) -> Summary:
    """Run the flow that fits. Failed recordings fail the flow run, and are no error here."""
    try:
        return run(request, cluster) if isinstance(request, Run) else reanalyze(request, cluster)
    except RecordingsFailedError as error:
        return error.summary


def _handed_on(title: str, stage: Any, *inputs: Any) -> Any:
    """Run a task. Its state is the next one's input even if some of its recordings failed."""
    name = f"{stage.name} {title}".replace("{", "{{").replace("}", "}}")  # Prefect formats it
    state = stage.with_options(task_run_name=name)(*inputs, return_state=True)
    if not isinstance(state.result(raise_on_failure=False), BatchFailedError):
        state.result()  # raises what concerns the whole run
    return allow_failure(state)


def _checked(batch: Batch) -> Batch:
    if batch.failures:
        raise BatchFailedError(batch)
    return batch


def _batch_in(value: Batch | BatchFailedError) -> Batch:
    return value.batch if isinstance(value, BatchFailedError) else value
