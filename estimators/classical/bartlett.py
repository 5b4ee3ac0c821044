"""The delay-and-sum beamformer: the highest peaks of Σ_bins aᴴRa / M²."""

import numpy as np

from ..fitting.dictionary import GridOptions, dictionary_of
from ..fitting.rank import without_sidelobes
from ..model.declaration import ANY_SEARCH, Method
from ..model.problem import Problem, Solution
from .beams import highest_summits, summed_beams


def _solve(problem: Problem, options: GridOptions) -> Solution:
    manifold, (blocks, bins, sensors, _) = problem.manifold, problem.factor.shape
    grid = dictionary_of(manifold, options.grid_size).grid
    spectra = summed_beams(manifold, grid, problem.factor) / (bins * sensors**2)
    solution = Solution(
        locate=lambda counts: highest_summits(
            manifold, grid, problem.factor, spectra, counts, False
        ),
        converged=np.ones(blocks, bool),
        grid=grid,
        spectrum=spectra,
    )
    return without_sidelobes(problem, solution)


METHOD = Method(
    description="Delay-and-sum beamformer",
    family="classical",
    supports=(*ANY_SEARCH, "one snapshot"),
    solve=_solve,
    options=GridOptions,
)
