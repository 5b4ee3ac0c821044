"""The convex grid methods in their original variables, for CVXPY and SCS."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..numerics.array_types import Complexes

_ACCURACY = 1e-6
# Beside the strongest row, what the solver leaves in a row that is zero at the optimum.
_ZERO_ROW = 1e-5


class Terms(NamedTuple):
    """CVXPY expressions."""

    norms: Any
    """(G,): ‖Xₙ‖."""
    residual: Any
    """(M, bins · rank): Y − AX, the bins side by side."""


class ConicOptimum(NamedTuple):
    rows: Complexes
    """(bins, G · width, rank): X."""
    objective: float
    converged: bool


def solve_conic(
    atoms: Complexes, data: Complexes, pose: Callable[[Any, Terms], Any], width: int = 1
) -> ConicOptimum:
    """Solve the problem that `pose` builds from the `cvxpy` module and the terms.

    Each `width` consecutive atoms share one norm.
    """
    import cvxpy

    bins, size, _ = atoms.shape
    unknowns = [cvxpy.Variable((size, data.shape[2]), complex=True) for _ in range(bins)]
    grouped = cvxpy.hstack([x[first::width] for x in unknowns for first in range(width)])
    norms = cvxpy.norm(cvxpy.hstack([cvxpy.real(grouped), cvxpy.imag(grouped)]), 2, axis=1)
    residual = cvxpy.hstack([y - a.T @ x for a, y, x in zip(atoms, data, unknowns, strict=True)])
    problem = pose(cvxpy, Terms(norms, residual))
    problem.solve(solver=cvxpy.SCS, eps_abs=_ACCURACY, eps_rel=_ACCURACY)
    if problem.status not in cvxpy.settings.SOLUTION_PRESENT:
        return ConicOptimum(np.zeros((bins, size, data.shape[2]), complex), np.nan, False)
    kept = np.repeat(norms.value > _ZERO_ROW * norms.value.max(), width)
    rows = np.array([x.value for x in unknowns]) * kept[:, None]
    return ConicOptimum(rows, problem.value, problem.status == cvxpy.OPTIMAL)
