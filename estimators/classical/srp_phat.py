"""SRP-PHAT, the steered response power with the phase transform (DiBiase 2000): the peaks of

    Σ_bins aᴴΦa / M²,   Φᵢⱼ = the mean over frames of yᵢ·ȳⱼ / |yᵢ·yⱼ|

An archive keeps covariances and not frames, so Φ is what Gaussian frames would give on average.
With ρ two sensors' complex coherence, that is the band-pass limiter's form of the arcsine law,

    Φᵢⱼ = (π/4)·ρ·₂F₁(½, ½; 2; |ρ|²)

For one frame |ρ| is 1, and this is exact.
"""

import numpy as np
from scipy.special import ellipe, ellipk

from ..fitting.dictionary import GridOptions
from ..model.declaration import ANY_SEARCH, Method
from ..model.problem import Problem, Solution, descending_eigenpairs
from ..numerics.array_types import Complexes
from .bartlett import beamformed


def phase_transformed(covariance: Complexes) -> Complexes:
    """Φ. The series is summed by way of the complete elliptic integrals, which is far quicker."""
    levels = np.sqrt(np.einsum("...ii->...i", covariance).real + 1e-300)
    coherence = covariance / levels[..., None] / levels[..., None, :]
    square = np.square(np.abs(coherence)).clip(1e-8, 1 - 1e-15)
    return coherence * (ellipe(square) - (1 - square) * ellipk(square)) / square


def _solve(problem: Problem, options: GridOptions) -> Solution:
    values, vectors = descending_eigenpairs(phase_transformed(problem.covariance))
    return beamformed(problem, options, vectors * np.sqrt(values)[..., None, :])


METHOD = Method(
    description="Steered response power with the phase transform",
    family="classical",
    supports=(*ANY_SEARCH, "one snapshot"),
    solve=_solve,
    options=GridOptions,
)
