"""How common false alarms are, as the detections themselves show it."""

import numpy as np

from ..numerics.compiled import kernel
from .linking import Detections, Singles
from .motion import turn

# A detection is lone if none lies within so many degrees and blocks of it.
_NEAR_DEGREES, _NEAR_BLOCKS = 5.0, 2
# The window looks only a little way ahead, so that new blocks leave finished tracks as they are.
_BEHIND, _AHEAD, _FEWEST_BLOCKS = 200, 30, 20
_LEAST_PER_BLOCK = 0.02


@kernel
def clutter_of(found: Detections) -> Singles:
    """For each block, the false alarms per degree."""
    count, n_blocks = len(found.block), len(found.steps)
    lone = np.zeros(n_blocks + 1, np.int32)
    first = 0
    for index in range(count):
        block, is_lone = found.block[index], True
        while found.block[first] < block - _NEAR_BLOCKS:
            first += 1
        for other in range(first, count):
            if found.block[other] > block + _NEAR_BLOCKS or not is_lone:
                break
            away = abs(turn(found.values[other, 0] - found.values[index, 0]))
            is_lone = found.block[other] == block or away > _NEAR_DEGREES
        lone[block + 1] += is_lone
    for block in range(n_blocks):
        lone[block + 1] += lone[block]
    clutter = np.empty(n_blocks, np.float32)
    for block in range(n_blocks):
        start, stop = max(block - _BEHIND, 0), min(block + _AHEAD, n_blocks)
        rate = (lone[stop] - lone[start]) / max(stop - start, _FEWEST_BLOCKS)
        clutter[block] = max(rate, _LEAST_PER_BLOCK) / (180.0 if len(found.line) else 360.0)
    return clutter
