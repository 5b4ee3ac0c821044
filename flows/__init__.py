"""Prefect flows, schedules and the embedded server. Only the names in `__all__` are public."""

import os

from doaflow.flows.api import reanalyze, run

# Prefect reports usage unless told otherwise, and reads these when it is first imported.
os.environ.setdefault("DO_NOT_TRACK", "1")
os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
os.environ.setdefault("PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY", "false")
os.environ.setdefault("PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS", "false")

__all__ = ["reanalyze", "run"]
