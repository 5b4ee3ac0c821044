"""What the fork server imports on behalf of all local workers."""

from contextlib import suppress

# Dask raises at import if its configuration is malformed. The command meets that too, and says so.
with suppress(Exception):
    import dask.array  # noqa: F401
    import distributed  # noqa: F401

    import doaflow.tasks.stages.graph  # noqa: F401
