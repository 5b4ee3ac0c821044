"""What is known of some blocks besides their covariances."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..numerics.array_types import Reals
from .onsets import Onsets


class Context(NamedTuple):
    heading: Reals | None = None
    """(blocks,): what turns the array's own bearings into true ones; NaN where that is unknown."""
    leakage: Reals | None = None
    """(blocks, bins): the most of each bin's power that other frequencies have leaked into it."""
    constant: Reals | None = None
    """(blocks,): the share of a narrowband factor's first column that is the snapshots' mean."""
    onsets: Sequence[Onsets | None] = ()

    def of_blocks(self, blocks: np.ndarray) -> "Context":
        heading, leakage, constant = (
            None if values is None else values[blocks]
            for values in (self.heading, self.leakage, self.constant)
        )
        return Context(heading, leakage, constant, [self.onsets[n] for n in blocks if self.onsets])
