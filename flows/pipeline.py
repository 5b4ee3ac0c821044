"""The flows: `run` and `reanalyze`."""

import time
from collections.abc import Callable
from itertools import islice
from typing import TypeVar

from prefect import flow, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import TaskRunFilter
from prefect.runtime import flow_run, task_run

from doaflow.flows.artifact import summary_markdown
from doaflow.flows.watch import watching_progress
from doaflow.storage.files.errors import DoaflowError
from doaflow.tasks.pipeline import tidy, working
from doaflow.tasks.planning.backlog import make_plan
from doaflow.tasks.request import Cluster, Reanalysis, Run
from doaflow.tasks.summary import Summary

# A Prefect task costs more than a short recording does, so each covers many, and few are made.
_LEAST_BATCH = 100
_MOST_BATCHES = 200
_RECORDING_SECONDS = 10
Value = TypeVar("Value")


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
    plan = _as_task("plan", lambda: make_plan(request))
    summary = plan.summary
    size = max(_LEAST_BATCH, len(plan.jobs) // _MOST_BATCHES)
    with working(plan, cluster) as outcomes:
        for first in range(0, len(plan.jobs), size):
            title = f"recordings {first + 1} to {min(first + size, len(plan.jobs))}"
            _as_task("process", lambda: summary.add_all(islice(outcomes, size)), title)
    _as_task("tidy", lambda: tidy(plan))
    _await_record(_as_task("summarise", lambda: _publish(summary)))
    if summary.failures:
        raise RecordingsFailedError(summary)
    return summary


def _as_task(name: str, step: Callable[[], Value], title: str | None = None) -> Value:
    """Nothing passes through the task itself: Prefect would walk a plan of any size, twice."""
    values = []

    @task(name=name, task_run_name=title or name, cache_policy=NO_CACHE, persist_result=False)
    def run_step() -> None:
        values.append(step())

    run_step()
    return values[0]


def _publish(summary: Summary) -> str:
    logger = get_run_logger()
    logger.info("%s", summary.headline)
    for line in summary.details():
        logger.warning("%s", line)
    create_markdown_artifact(summary_markdown(summary), "doaflow-summary", summary.headline)
    return task_run.id


def _await_record(task_run_id: str) -> None:
    """The server records task runs a little late, and an embedded one is about to be stopped."""
    finished = TaskRunFilter.model_validate(
        {"id": {"any_": [task_run_id]}, "state": {"type": {"any_": ["COMPLETED"]}}}
    )
    deadline = time.monotonic() + _RECORDING_SECONDS
    with get_client(sync_client=True) as client:
        while not client.read_task_runs(task_run_filter=finished) and time.monotonic() < deadline:
            time.sleep(0.05)
