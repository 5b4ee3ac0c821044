"""Capon's (1969) minimum-variance distortionless response (MVDR): peaks of 1 / aᴴ(R + δI)⁻¹a.

With μ the least eigenvalue of R + δI, the denominator is (M − ‖Bᴴa‖²)/μ for BBᴴ = I − μ(R + δI)⁻¹.
A band takes the geometric mean of its bins' spectra.
"""

import numpy as np
from pydantic import Field

from ..fitting.dictionary import GridOptions, dictionary_of
from ..fitting.rank import without_sidelobes
from ..model.declaration import ANY_SEARCH, Method
from ..model.direction_grid import Grid
from ..model.problem import Problem, Solution
from ..numerics.array_types import Reals
from ..ongrid.per_block import LEAST_NOISE
from .beams import highest_summits, mean_nulls
from .smoothing import SmoothingOptions, Subspace, by_subspace


class CaponOptions(GridOptions, SmoothingOptions):
    loading: float | None = Field(None, ge=0)
    """δ, over the mean sensor power. By default the noise level times M/L."""


def _estimate(group: Subspace, grid: Grid, loading: float | None) -> tuple[Reals, Reals]:
    values, manifold = group.values, group.manifold
    sensors = values.shape[2]
    rank = int(min(group.n_snapshots, sensors))
    noise = values[..., min(group.n_sources, rank - 1) : rank].mean(axis=2, keepdims=True)
    default = noise * sensors / group.n_snapshots
    loaded = values + (default if loading is None else loading) + LEAST_NOISE
    least = loaded[..., -1:]
    beams = group.vectors * np.sqrt(1 - least / loaded)[..., None, :]
    spectra = np.exp(np.log(least).mean(axis=1)) / mean_nulls(manifold, grid, beams)
    counts = np.full(len(values), group.n_sources)
    return highest_summits(manifold, grid, beams, spectra, counts, True), spectra


def _solve(problem: Problem, options: CaponOptions) -> Solution:
    grid = dictionary_of(problem.manifold, options.grid_size).grid
    solution = by_subspace(
        problem, options, lambda group: _estimate(group, grid, options.loading), grid
    )
    return without_sidelobes(problem, solution)


METHOD = Method(
    description="Capon's minimum-variance distortionless response (MVDR) beamformer",
    family="classical",
    supports=(*ANY_SEARCH, "one snapshot"),
    solve=_solve,
    options=CaponOptions,
)
