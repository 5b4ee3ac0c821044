"""Least squares on a few atoms, and the choice of the next one."""

from typing import NamedTuple

import numpy as np

from ..numerics.array_types import Complexes, Reals
from ..numerics.stacks import adjoints
from .reweighted_step import responses

# An atom with less than this share outside the span of the others adds nothing but rounding.
_LEAST_NEW_SHARE = 1e-9


class Projection(NamedTuple):
    basis: Complexes
    """(bins, M, k): orthonormal columns that span the atoms; zero where these are dependent."""
    rows: Complexes
    """(bins, k, rank): X."""
    residual: Complexes
    """(bins, M, rank): Y − AX."""
    misfit: float
    """‖Y − AX‖²."""


def project(atoms: Complexes, data: Complexes) -> Projection:
    """The least-squares fit of the data by atoms (bins, k, M)."""
    left, values, right = np.linalg.svd(atoms.swapaxes(1, 2), full_matrices=False)
    spanned = values**2 > _LEAST_NEW_SHARE * data.shape[1]
    basis = left * spanned[:, None]
    inside = adjoints(basis) @ data
    rows = adjoints(right) @ (inside / np.where(spanned, values, 1)[..., None])
    residual = data - basis @ inside
    return Projection(basis, rows, residual, np.vdot(residual, residual).real)


def gains(atoms: Complexes, fit: Projection) -> tuple[Reals, Reals]:
    """For each of the atoms (bins, G, M): by how much it would lower the misfit if it joined the
    fit, and the share of its energy that lies outside the fit's span."""
    bins, size, sensors = atoms.shape
    total, novelty = np.zeros(size), np.zeros(size)
    for band in range(bins):
        one = slice(band, band + 1)
        outside = sensors - responses(atoms[one], fit.basis[one])
        caught = responses(atoms[one], fit.residual[one])
        total += np.divide(
            caught, outside, out=np.zeros(size), where=outside > _LEAST_NEW_SHARE * sensors
        )
        novelty += outside
    return total, novelty / (bins * sensors)
