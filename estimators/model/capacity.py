"""How many sources the data can determine at most."""

import math

from .manifold import Manifold


def most_correlated_sources(manifold: Manifold, n_snapshots: float) -> int:
    """With free signals, the residual needs a degree of freedom left: 2L(M − K) > K·dimension."""
    sensors = manifold.n_sensors
    twice = 2 * min(n_snapshots * len(manifold.space.scales), sensors**2)
    return max(math.ceil(twice * sensors / (twice + manifold.space.dimension)) - 1, 1)


def most_uncorrelated_sources(manifold: Manifold) -> int:
    """Each distinct baseline gives two numbers; each source takes its power and its angles."""
    return 2 * manifold.n_baselines // (manifold.space.dimension + 1)
