"""The choice of a solver for the Toeplitz program."""

from ..model.problem import Backend
from .newton import solve_newton
from .program import Fit, Program
from .reference import solve_cvxpy


def solve_program(program: Program, backend: Backend) -> Fit:
    return solve_cvxpy(program) if backend == "cvxpy" else solve_newton(program)
