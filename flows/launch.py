"""Run a flow now, from the command line."""

import os

from doaflow.tasks.request import Cluster, Reanalysis, Run
from doaflow.tasks.summary import Summary


def launch(request: Run | Reanalysis, cluster: Cluster) -> Summary:
    # The command prints the summary or the error itself. The server still gets the whole log.
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    from doaflow.flows.server import prefect_server

    with prefect_server() as server:
        # Imported while the server starts.
        from doaflow.flows import pipeline
        from doaflow.flows.watch import watching_server
        from doaflow.tasks.planning.backlog import check_request

        check_request(request)
        server.wait_until_ready()
        with watching_server(server):
            try:
                if isinstance(request, Run):
                    return pipeline.run(request, cluster)
                return pipeline.reanalyze(request, cluster)
            except pipeline.RecordingsFailedError as error:
                return error.summary
