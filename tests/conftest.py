import os
import tempfile
from pathlib import Path

# Set before anything imports Prefect, boto or BLAS: nothing in the tests may call out.
os.environ.update(
    DO_NOT_TRACK="1",
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
    PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS="false",
    AWS_EC2_METADATA_DISABLED="true",
    OPENBLAS_NUM_THREADS="1",
)


def pytest_sessionstart(session):
    """Compile the pipeline's kernels once, before parallel workers each cache their own."""
    if session.config.getoption("numprocesses", None) and not hasattr(
        session.config, "workerinput"
    ):
        from pipeline_kit import run_apart, write_long_trial

        with tempfile.TemporaryDirectory() as folder:
            run_apart(write_long_trial(Path(folder, "trial")), Path(folder, "archive"))
