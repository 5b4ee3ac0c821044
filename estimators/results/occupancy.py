"""The part of the band that each source fills.

It is the run of bins whose evidence for the source, less a price for each bin, has the largest sum:
the maximum-likelihood change points of a CUSUM chart (Page 1954). A run bridges the gaps between
harmonics, and a bin that noise has lifted does not stretch it.
"""

import numpy as np

from ..model.waves import Waves
from ..numerics.array_types import Reals

# A bin costs half the source's mean evidence, but no more than noise reaches in one bin of 100.
_HIGHEST_PRICE = 6.0
# What a window or an array's errors spread of a loud source is below this share of its peak.
_SKIRT = 2e-3


def occupied_bands(waves: Waves, evidence: Reals) -> tuple[Reals, Reals]:
    """The lowest and highest hertz (blocks, K), from `evidence` (blocks, bins, K)."""
    if waves.frequencies is None:
        return np.full_like(evidence[:, 0], np.nan), np.full_like(evidence[:, 0], np.nan)
    order = np.argsort(waves.frequencies)
    hertz, evidence = np.array(waves.frequencies)[order], np.nan_to_num(evidence[:, order])
    price = np.minimum(evidence.mean(axis=1, keepdims=True) / 2, _HIGHEST_PRICE)
    gains = evidence - np.maximum(price, _SKIRT * evidence.max(axis=1, keepdims=True))
    after = gains.cumsum(axis=1)
    before = after - gains
    last = (after - np.minimum.accumulate(before, axis=1)).argmax(axis=1)
    first = np.where(np.arange(len(hertz))[:, None] <= last[:, None], before, np.inf).argmin(axis=1)
    return np.maximum(hertz[first] - waves.bin_width / 2, 0), hertz[last] + waves.bin_width / 2
