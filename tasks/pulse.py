"""Signs of getting somewhere, so that a run that hangs can be told from a long one."""

import time
from collections.abc import Callable
from contextvars import ContextVar

# Told what share of the present task is done.
listener: ContextVar[Callable[[float], None]] = ContextVar("listener", default=lambda share: None)
_last_beat = time.monotonic()


def beat() -> None:
    global _last_beat
    _last_beat = time.monotonic()


def seconds_since_beat() -> float:
    return time.monotonic() - _last_beat


def tally(total: int) -> Callable[[int], None]:
    """A function to call with how many more of `total` things are done."""
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        listener.get()(done / total)

    return advance
