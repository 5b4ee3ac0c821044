"""Array geometry and the direction estimators. Only the names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api import estimate, estimate_from_covariance
    from .beamforming import recover_signals, spectrum_2d
    from .fitting.eigenvalue_rules import aic, mdl, sorte
    from .fixes.table import locate
    from .gridless.vandermonde import vandermonde_decomposition
    from .methods import METHODS
    from .model.calibration import Calibration
    from .model.sensor_array import SensorArray
    from .ongrid.tools import cell_ranks, identifiable_sources, mutual_coherence
    from .request import AliasingWarning
    from .theory.bounds import cramer_rao_bound
    from .theory.simulation import simulate
    from .tracks.table import track

__all__ = [
    "METHODS",
    "AliasingWarning",
    "Calibration",
    "SensorArray",
    "aic",
    "cell_ranks",
    "cramer_rao_bound",
    "estimate",
    "estimate_from_covariance",
    "identifiable_sources",
    "locate",
    "mdl",
    "mutual_coherence",
    "recover_signals",
    "simulate",
    "sorte",
    "spectrum_2d",
    "track",
    "vandermonde_decomposition",
]
_HOMES = {
    "api": ("estimate", "estimate_from_covariance"),
    "beamforming": ("recover_signals", "spectrum_2d"),
    "fitting.eigenvalue_rules": ("aic", "mdl", "sorte"),
    "fixes.table": ("locate",),
    "gridless.vandermonde": ("vandermonde_decomposition",),
    "methods": ("METHODS",),
    "model.calibration": ("Calibration",),
    "model.sensor_array": ("SensorArray",),
    "ongrid.tools": ("cell_ranks", "identifiable_sources", "mutual_coherence"),
    "request": ("AliasingWarning",),
    "theory.bounds": ("cramer_rao_bound",),
    "theory.simulation": ("simulate",),
    "tracks.table": ("track",),
}


def __getattr__(name: str) -> Any:
    # On first use, so that following tracks does not pay for importing every method.
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
