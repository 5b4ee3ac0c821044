"""Array geometry and the direction estimators. Only the names in `__all__` are public."""

from .api import estimate, estimate_from_covariance
from .bounds import cramer_rao_bound
from .criteria import aic, mdl, sorte
from .geometry import SensorArray
from .gridless.vandermonde import vandermonde_decomposition
from .methods import METHODS
from .ongrid.tools import cell_ranks, identifiable_sources, mutual_coherence
from .request import AliasingWarning
from .simulation import simulate

__all__ = [
    "METHODS",
    "AliasingWarning",
    "SensorArray",
    "aic",
    "cell_ranks",
    "cramer_rao_bound",
    "estimate",
    "estimate_from_covariance",
    "identifiable_sources",
    "mdl",
    "mutual_coherence",
    "simulate",
    "sorte",
    "vandermonde_decomposition",
]
