"""A whole run or reanalysis. The Prefect flows make the same calls, each inside a task."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from doaflow.storage.archive.upkeep import clean
from doaflow.tasks.planning.backlog import Plan, make_plan
from doaflow.tasks.planning.remarks import remarks
from doaflow.tasks.request import Cluster, Reanalysis, Run
from doaflow.tasks.retry import retrying
from doaflow.tasks.running import forkserver
from doaflow.tasks.running.dask_errors import dask_errors
from doaflow.tasks.running.progress import progress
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
    for doubt in plan.summary.doubts:
        print(f"warning: {doubt}", file=sys.stderr, flush=True)
    # Too little work does not pay for starting processes.
    in_process = not cluster.workers and sum(job.weight for job in plan.jobs) < _SMALL_JOB_BYTES
    if in_process or not plan.jobs:
        forkserver.stop()
    if not plan.jobs:
        yield iter(())
        return
    # Imported here: a run that finds nothing new has no need of Dask.
    with dask_errors("Dask's configuration is unusable"):
        import distributed  # noqa: F401
    from doaflow.tasks.running.cluster import dask_client
    from doaflow.tasks.running.dispatch import Dispatcher

    with progress("processing") as advance, dask_client(cluster, in_process=in_process) as client:
        yield Dispatcher(client, plan.recipes).outcomes(plan.jobs, advance)


def tidy(plan: Plan) -> None:
    """Count copies once, say what came of it all, and clear away what killed runs left."""
    catalogue, recogniser, warnings = plan.catalogue, plan.recogniser, plan.summary.warnings
    if plan.jobs or (recogniser and recogniser.has_written):
        retrying(catalogue.refresh)
    if plan.jobs:
        plan.summary.n_cleaned = retrying(lambda: clean(catalogue))
    if not recogniser:
        return
    if retrying(recogniser.merge_copies):
        retrying(catalogue.refresh)
    for copy, original in recogniser.copies.items():
        warnings.setdefault(f"a copy of {original}, and counted as that recording", []).append(copy)
    listed = {found.history.key for found in recogniser.found}
    for name, text in remarks(recogniser.site, listed, plan.before, catalogue.recordings()):
        warnings.setdefault(text, []).append(name)
