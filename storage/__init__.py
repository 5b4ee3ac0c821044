"""File readers, the Zarr stores and the archive. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING, Any

from doaflow.storage.files.errors import DoaflowError

if TYPE_CHECKING:
    from doaflow.storage.archive.dataset import open_results
    from doaflow.storage.trial.calibration import load_calibration

__all__ = ["DoaflowError", "load_calibration", "open_results"]


def __getattr__(name: str) -> Any:
    # On first use, because xarray is slow to import and `doaflow --help` comes through here.
    if name == "open_results":
        from doaflow.storage.archive.dataset import open_results

        return open_results
    if name == "load_calibration":
        from doaflow.storage.trial.calibration import load_calibration

        return load_calibration
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
