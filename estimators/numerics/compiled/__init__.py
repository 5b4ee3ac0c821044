"""Inner loops: compiled with Numba, kept on disk, and interpreted while a small job would wait."""

from .dispatcher import kernel
from .interpreter import without_waiting

__all__ = ["kernel", "without_waiting"]
