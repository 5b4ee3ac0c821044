"""Serve a deployment of the `run` flow on a schedule."""

import asyncio
import re
import sys
from datetime import timedelta
from pathlib import Path

from prefect.client.orchestration import get_client
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.deployments.runner import EntrypointType, RunnerDeployment
from prefect.runner import Runner
from prefect.schedules import Cron, Interval, Schedule

from doaflow.flows.pipeline import run
from doaflow.flows.server import Server, prefect_server
from doaflow.storage.archive import Archive
from doaflow.storage.errors import RequestError
from doaflow.storage.journal import digest
from doaflow.tasks.planning import check_request
from doaflow.tasks.request import Cluster, Run

_POLL_SECONDS = 10.0


def timetable(cron: str | None, every_seconds: float | None, timezone: str) -> Schedule:
    try:
        if cron is not None:
            return Cron(cron, timezone=timezone)
        return Interval(timedelta(seconds=every_seconds or 0), timezone=timezone)
    except (ValueError, OverflowError) as error:
        raise RequestError(f"unusable schedule: {error}") from error


def serve_schedule(request: Run, cluster: Cluster, schedule: Schedule, port: int) -> None:
    """Returns when it is told to stop."""
    check_request(request)
    folder = re.sub("[^A-Za-z0-9]+", "-", Path(request.trial).parent.name)[:40]
    name = f"{folder}-{digest(request.trial, request.archive)[:8]}"
    try:
        deployment = RunnerDeployment.from_flow(
            run,
            name,
            schedule=schedule,
            parameters={"request": request.model_dump(), "cluster": cluster.model_dump()},
            # A run that falls due while another is going is dropped: the next one does its work.
            concurrency_limit=ConcurrencyLimitConfig(
                limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW
            ),
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
    except ValueError as error:
        raise RequestError(f"unusable schedule: {error}") from error
    Archive.open(request.archive, create=True)
    with prefect_server(f"schedule-{name}", port) as server:
        server.wait_until_ready()
        interval = schedule.interval.total_seconds() if schedule.interval else _POLL_SECONDS
        asyncio.run(_serve(deployment, server, min(_POLL_SECONDS, interval)))


async def _serve(deployment: RunnerDeployment, server: Server, poll_seconds: float) -> None:
    # With a limit of its own, the runner would let late runs pile up instead of dropping them.
    runner = Runner(deployment.name, query_seconds=poll_seconds, prefetch_seconds=0, limit=None)
    deployment_id = await runner.aadd_deployment(deployment)
    if server.process:
        # An embedded server forgets its leases: a run killed with it would keep the slot for good.
        async with get_client() as client:
            limit = (await client.read_deployment(deployment_id)).global_concurrency_limit
            assert limit
            update = GlobalConcurrencyLimitUpdate(active_slots=0)
            await client.update_global_concurrency_limit(limit.name, update)
    print(
        f"Serving doaflow-run/{deployment.name} at {server.address}. Ctrl-C stops it.",
        file=sys.stderr,
        flush=True,
    )
    await runner.start()
