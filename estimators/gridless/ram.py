"""Reweighted atomic norm minimisation (Yang and Xie 2016).

    minimise  log det(T + εI) + tr(X)  subject to  [[X, Zᴴ], [Z, T]] ⪰ 0,  ‖Z_Ω − Y‖ ≤ η

Each step replaces the logarithm by its tangent at the last T, which leaves a weighted atomic
norm with W = (T + εI)⁻¹. The first step, from T = 0, is the plain atomic norm.
"""

import numpy as np
from pydantic import Field

from ..arrays import Complexes, Reals
from ..method import LINES, Method
from ..problem import Problem, Solution
from .backends import solve_program
from .line import Line
from .noise import NoiseOptions, shift_and_radius
from .program import Fit, Program
from .retrieval import toeplitz_solution

# ε starts at the mean sensor power, shrinks by the first with each step and stops at the second.
_SHRINK, _LEAST_EPSILON = 4.0, 4.0**-5


class RamOptions(NoiseOptions):
    steps: int = Field(8, ge=1, le=100)


def reweight(line: Line, radius: Reals, previous: Complexes, epsilon: float) -> Fit:
    """One step from the `previous` T, with the log-det objective that it reaches."""
    ridge = epsilon * np.eye(line.lattice.size)
    inverse = np.linalg.inv(previous + ridge)
    weight = np.asarray((inverse + inverse.conj().swapaxes(1, 2)) / 2, complex)
    program = Program(line.places, line.factor, weight, radius=radius)
    fit = solve_program(program, line.problem.backend)
    trace_x = fit.objective - np.sum(weight.conj() * fit.matrix, axis=(1, 2)).real
    return fit._replace(objective=np.linalg.slogdet(fit.matrix + ridge)[1] + trace_x)


def _solve(problem: Problem, options: RamOptions) -> Solution:
    line = Line(problem)
    _, radius = shift_and_radius(line, "bounded", options.noise_power)
    fit = reweight(line, radius, np.zeros((1, line.lattice.size, line.lattice.size), complex), 1.0)
    for step in range(1, options.steps):
        following = reweight(line, radius, fit.matrix, max(_SHRINK**-step, _LEAST_EPSILON))
        fit = following._replace(converged=fit.converged & following.converged)
    return toeplitz_solution(line, fit, noise_floor=False)


METHOD = Method(
    description="Reweighted atomic norm minimisation: resolves pairs that anm merges",
    family="gridless",
    supports=(*LINES, "one snapshot", "more sources than sensors", "cvxpy"),
    solve=_solve,
    options=RamOptions,
    refine="music",
)
