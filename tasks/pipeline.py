"""A whole run or reanalysis. The Prefect flows make the same calls, each inside a task."""

from collections.abc import Iterator
from contextlib import contextmanager

from doaflow.storage.upkeep import clean
from doaflow.tasks import forkserver
from doaflow.tasks.planning import Plan, make_plan
from doaflow.tasks.progress import progress
from doaflow.tasks.request import Cluster, Reanalysis, Run
from doaflow.tasks.retry import retrying
from doaflow.tasks.summary import Outcome, Summary

_SMALL_JOB_BYTES = 2**25


def process(request: Run | Reanalysis, cluster: Cluster) -> Summary:
    plan = make_plan(request)
    with working(plan, cluster) as outcomes:
        plan.summary.add_all(outcomes)
    tidy(plan)
    return plan.summary


@contextmanager
def working(plan: Plan, cluster: Cluster) -> Iterator[Iterator[Outcome]]:
    """The outcomes of the plan's jobs, which go on in the background while they are awaited."""
    # Too little work does not pay for starting processes.
    in_process = not cluster.workers and sum(job.weight for job in plan.jobs) < _SMALL_JOB_BYTES
    if in_process or not plan.jobs:
        forkserver.stop()
    if not plan.jobs:
        yield iter(())
        return
    # Imported here: a run that finds nothing new has no need of Dask.
    from doaflow.tasks.cluster import dask_client
    from doaflow.tasks.dispatch import Dispatcher

    with progress("processing") as advance, dask_client(cluster, in_process=in_process) as client:
        yield Dispatcher(client, plan.recipe).outcomes(plan.jobs, advance)


def tidy(plan: Plan) -> None:
    """Clear away what killed runs left, if this run has been writing anyway."""
    if plan.jobs:
        retrying(plan.catalogue.refresh)
        plan.summary.n_cleaned = retrying(lambda: clean(plan.catalogue))
