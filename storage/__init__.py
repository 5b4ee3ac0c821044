"""File readers, the Zarr stores and the archive. Only the names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from doaflow.storage.files.errors import DoaflowError

if TYPE_CHECKING:
    from doaflow.storage.archive.dataset import open_results
    from doaflow.storage.archive.inputs import open_covariances, open_samples
    from doaflow.storage.trial.calibration import load_calibration

__all__ = ["DoaflowError", "load_calibration", "open_covariances", "open_results", "open_samples"]
_MODULES = {
    "load_calibration": "trial.calibration",
    "open_covariances": "archive.inputs",
    "open_results": "archive.dataset",
    "open_samples": "archive.inputs",
}


def __getattr__(name: str) -> Any:
    # On first use, because xarray is slow to import and `doaflow --help` comes through here.
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
