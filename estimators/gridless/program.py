"""The one semidefinite program that the Toeplitz methods share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Complexes, Flags, Integers, Reals


@dataclass(frozen=True, eq=False)
class Program:
    """A batch of

        minimise  tr(C·T) + tr(X) + ‖Z_Ω − Y‖²/s   subject to   [[X, Zᴴ], [Z, T]] ⪰ 0

    over Hermitian Toeplitz T. Where s = 0, the last term gives way to ‖Z_Ω − Y‖ ≤ η.
    """

    places: Integers
    """Ω, rising from 0 to N − 1."""
    data: Complexes
    """Y, (batch, M, columns)."""
    weight: Complexes
    """C, (batch, N, N) or (1, N, N), with a(f)ᴴ·C·a(f) > 0 at every frequency."""
    shift: Reals | float = 0.0
    """s, for each program or for all."""
    radius: Reals | float = 0.0
    """η, for each program or for all."""
    sensor_noise: bool = False
    """Add diag(σ), σ ≥ 0, to T_Ω in the objective and the constraint. Needs s = η = 0."""

    @property
    def size(self) -> int:
        return int(self.places[-1]) + 1

    def each(self, values: Reals | float) -> Reals:
        """`shift` or `radius`, one for each program."""
        return np.broadcast_to(np.asarray(values, float), len(self.data))


class Fit(NamedTuple):
    """The solutions of a batch of programs."""

    matrix: Complexes
    """(batch, ...): T, or whatever matrix the program solves for. Always finite."""
    objective: Reals
    converged: Flags
