"""Patience with passing faults of disks and networks."""

import time
from collections.abc import Callable
from typing import TypeVar

Value = TypeVar("Value")
PAUSES_SECONDS = (0.2, 1.0, 5.0)


def retrying(attempt: Callable[[], Value]) -> Value:
    """Call `attempt` again after an OSError. Every stage is safe to repeat."""
    for pause in PAUSES_SECONDS:
        try:
            return attempt()
        except PermissionError:
            raise
        except OSError:
            time.sleep(pause)
    return attempt()
