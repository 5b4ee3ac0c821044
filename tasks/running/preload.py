"""What the fork server imports on behalf of all local workers."""

import gc
from contextlib import suppress

# The libraries' objects last for good, so no worker need ever search them for garbage.
gc.disable()
# Dask raises at import if its configuration is malformed. The command meets that too, and says so.
with suppress(Exception):
    import dask.array  # noqa: F401
    import distributed  # noqa: F401

    import doaflow.tasks.stages.graph  # noqa: F401
gc.freeze()
gc.enable()
