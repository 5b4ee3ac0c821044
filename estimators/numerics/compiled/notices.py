"""What the user is told about a pause."""

import sys

COMPILING = "compiling the solvers (only the first use needs this)"
COMPILING_IN_VAIN = "compiling the solvers (no folder is writable: set NUMBA_CACHE_DIR)"
_said: set[str] = set()


def say_once(text: str) -> None:
    if text not in _said:
        _said.add(text)
        print(f"doaflow: {text}", file=sys.stderr, flush=True)


def expect_compiling() -> None:
    """For a process whose user has asked for it."""
    _said.add(COMPILING)
