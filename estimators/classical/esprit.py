"""Total-least-squares ESPRIT (Roy and Kailath 1989).

E₁ and E₂ are the signal subspace without its last and its first sensor. E₁Ψ ≈ E₂ is solved from the
K least eigenvectors [V₁; V₂] of [E₁ E₂]ᴴ[E₁ E₂], as Ψ = −V₁V₂⁻¹. The angles of its eigenvalues are
the phase steps from sensor to sensor.
"""

import numpy as np

from ..model.declaration import Method
from ..numerics.array_types import Complexes, Reals
from ..numerics.stacks import adjoints
from .rotations import UNIFORM_LINE, from_phase_steps
from .smoothing import SmoothingOptions


def _phase_steps(signal: Complexes, widest: Reals) -> Reals:
    count = signal.shape[2]
    both = np.concatenate([signal[:, :-1], signal[:, 1:]], axis=2)
    least = np.linalg.eigh(adjoints(both) @ both)[1][..., :count]
    # A subspace with no shift structure, as white noise has, gives no direction.
    regular = np.abs(np.linalg.det(least[:, count:])) > 1e-200
    steps = np.full((len(signal), count), np.nan)
    rotation = -np.linalg.solve(least[regular, count:], least[regular, :count])
    steps[regular] = np.angle(np.linalg.eigvals(rotation))
    return steps


METHOD = Method(
    description="ESPRIT: the rotation between two shifted subarrays, by total least squares",
    family="classical",
    supports=UNIFORM_LINE,
    solve=from_phase_steps(_phase_steps),
    options=SmoothingOptions,
    version=2,
)
