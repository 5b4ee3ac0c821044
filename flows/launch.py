"""Run a flow now, on the user's Prefect server or on one started for the occasion."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING

from doaflow.tasks.request import Cluster, Reanalysis, Run
from doaflow.tasks.summary import Summary

if TYPE_CHECKING:
    from doaflow.flows.server import Server


def launch(request: Run | Reanalysis, cluster: Cluster) -> Summary:
    """For the command, whose process is ended if the server is lost."""
    # The command prints the summary or the error itself. The server still gets the whole log.
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    with _ready_server(request) as server:
        from doaflow.flows.pipeline import summary_of
        from doaflow.flows.watch import watching_server

        with watching_server(server):
            return summary_of(request, cluster)


def launch_from_python(request: Run | Reanalysis, cluster: Cluster) -> Summary:
    """Inside another flow it is a subflow, and that flow has chosen the server."""
    from prefect.context import FlowRunContext, TaskRunContext

    is_inside = FlowRunContext.get() or TaskRunContext.get()
    with nullcontext() if is_inside else _ready_server(request):
        from doaflow.flows.pipeline import summary_of

        return summary_of(request, cluster)


@contextmanager
def _ready_server(request: Run | Reanalysis) -> Iterator["Server"]:
    from doaflow.flows.server import prefect_server

    with prefect_server() as server:
        # Imported while the server starts.
        import doaflow.flows.pipeline  # noqa: F401
        from doaflow.tasks.planning.backlog import check_request

        check_request(request)
        server.wait_until_ready()
        yield server
