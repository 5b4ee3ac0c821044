"""Enhanced matrix completion (Chen and Chi 2014), and M-EMaC for several snapshots.

The three forms of `anm`, with the nuclear norm ‖H(Z)‖_* in place of the atomic norm. H(Z) sets the
snapshots' m × n Hankel matrices side by side, m + n = N + 1. Its columns span the steering vectors
of a line of m sensors, in which MUSIC finds the directions.
"""

import math

import numpy as np

from ..model.declaration import LINES, Method
from ..model.problem import Problem, Solution
from ..numerics.stacks import adjoints
from .hankel import HankelProgram, complete_admm
from .line import Line
from .noise import Form, NoiseOptions, noise_levels, shift_and_radius
from .reference import complete_cvxpy
from .retrieval import subspace_solution


class EmacOptions(NoiseOptions):
    form: Form = "equality"


def _solve(problem: Problem, options: EmacOptions) -> Solution:
    line = Line(problem)
    size = line.lattice.size
    solver = complete_cvxpy if problem.backend == "cvxpy" else complete_admm
    shift, radius = shift_and_radius(line, options.form, noise_levels(problem, options.noise_power))
    # m = ⌈N/2⌉ suits K < N/2. For more sources, m = K + 1 is the least that leaves a null space.
    heights = np.clip(problem.counts + 1, max(math.ceil(size / 2), 2), size)
    parts = []
    for height in np.unique(heights).tolist():
        chosen = np.repeat(heights == height, len(line.lattice.spacings))
        # An atom's Hankel matrix has the nuclear norm √(mn), so it costs what it does in `anm`.
        price = shift[chosen] / math.sqrt(height * (size + 1 - height))
        fit = solver(HankelProgram(line.places, line.factor[chosen], height, price, radius[chosen]))
        gram = fit.matrix @ adjoints(fit.matrix)
        parts.append((heights == height, fit._replace(matrix=gram)))
    return subspace_solution(line, parts)


METHOD = Method(
    description="Enhanced matrix completion: the Hankel matrix of least nuclear norm, then MUSIC",
    family="gridless",
    supports=(*LINES, "one snapshot", "cvxpy"),
    solve=_solve,
    options=EmacOptions,
    version=2,
)
