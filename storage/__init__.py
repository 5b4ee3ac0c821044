"""File readers, the Zarr stores and the archive. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING, Any

from doaflow.storage.errors import DoaflowError

if TYPE_CHECKING:
    from doaflow.storage.results import open_results

__all__ = ["DoaflowError", "open_results"]


def __getattr__(name: str) -> Any:
    # On first use, because xarray is slow to import and `doaflow --help` comes through here.
    if name == "open_results":
        from doaflow.storage.results import open_results

        return open_results
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
