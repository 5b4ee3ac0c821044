"""Inner loops: compiled with Numba when they are first needed, and kept on disk."""

import warnings

import numba

try:
    from .dispatcher import kernel
    from .store import writable_folder
    from .target import portable_environment
except (ImportError, AttributeError) as error:
    warnings.warn(
        f"Numba {numba.__version__} lacks what doaflow's store of machine code needs ({error}), so "
        "the solvers are compiled into Numba's own cache",
        RuntimeWarning,
        stacklevel=2,
    )
    from .fallback import kernel, portable_environment, writable_folder  # type: ignore[assignment]

__all__ = ["kernel", "portable_environment", "writable_folder"]
