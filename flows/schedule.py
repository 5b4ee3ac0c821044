"""Serve a deployment of the `run` flow on a schedule."""

import asyncio
import re
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

from prefect.client.orchestration import get_client
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.deployments.runner import EntrypointType, RunnerDeployment
from prefect.runner import Runner
from prefect.schedules import Cron, Interval, Schedule

from doaflow.flows.pipeline import run
from doaflow.flows.server import Server, prefect_server
from doaflow.flows.watch import watching_server
from doaflow.storage.archive.commits import Archive
from doaflow.storage.archive.journal import digest
from doaflow.storage.files.errors import RequestError
from doaflow.tasks.planning.backlog import check_request
from doaflow.tasks.request import Cluster, Run

_POLL_SECONDS = 10.0
# Left to itself Prefect counts intervals from each start, so restarts would put runs off.
_ANCHOR = datetime(2024, 1, 1, tzinfo=UTC)


def timetable(cron: str | None, every_seconds: float | None, timezone: str) -> Schedule:
    try:
        if cron is not None:
            return Cron(cron, timezone=timezone)
        return Interval(timedelta(seconds=every_seconds or 0), anchor_date=_ANCHOR, timezone="UTC")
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
        with watching_server(server):
            asyncio.run(_serve(deployment, server, schedule.interval))


async def _serve(deployment: RunnerDeployment, server: Server, interval: timedelta | None) -> None:
    poll_seconds = min(_POLL_SECONDS, interval.total_seconds()) if interval else _POLL_SECONDS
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
    if interval:
        async with get_client() as client:
            await client.create_flow_run_from_deployment(deployment_id)
    print(
        f"Serving doaflow-run/{deployment.name} at {server.address}. Ctrl-C stops it.",
        file=sys.stderr,
        flush=True,
    )
    await runner.start()
