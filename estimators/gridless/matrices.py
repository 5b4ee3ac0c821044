"""Small-matrix kernels for the Newton solver. Each takes real and complex matrices alike."""

import math

import numpy as np

from ..numerics.array_types import Reals
from ..numerics.compiled import kernel


@kernel
def conjugate(matrix: np.ndarray) -> np.ndarray:
    if not np.iscomplexobj(matrix):
        return matrix
    result = np.empty_like(matrix)
    for row in range(matrix.shape[0]):
        for column in range(matrix.shape[1]):
            result[row, column] = np.conj(matrix[row, column])
    return result


@kernel
def inner_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """leftᴴ·right."""
    return np.dot(conjugate(left).T, right)


@kernel
def outer_products(rows: np.ndarray) -> np.ndarray:
    """rows·rowsᴴ."""
    return np.dot(rows, conjugate(rows).T)


@kernel
def overlap(left: np.ndarray, right: np.ndarray) -> float:
    """Re tr(leftᴴ·right)."""
    first, second, total = left.flat, right.flat, 0.0
    for index in range(left.size):
        total += (np.conj(first[index]) * second[index]).real
    return total


@kernel
def add(target: np.ndarray, scale: float, change: np.ndarray) -> None:
    """target += scale·change, for contiguous arrays."""
    first, second = target.flat, change.flat
    for index in range(target.size):
        first[index] += scale * second[index]


@kernel
def superpose(atoms: np.ndarray, weights: Reals, shift: float) -> np.ndarray:
    """atoms·diag(weights)·atomsᴴ + shift·I."""
    scaled = np.empty_like(atoms)
    for row in range(atoms.shape[0]):
        for column in range(atoms.shape[1]):
            scaled[row, column] = np.conj(atoms[row, column]) * weights[column]
    result = np.dot(atoms, scaled.T)
    for row in range(len(result)):
        result[row, row] += shift
    return result


@kernel
def factorise(matrix: np.ndarray) -> bool:
    """Overwrite a Hermitian matrix by its lower Cholesky factor; False if it is not positive."""
    size = len(matrix)
    for column in range(size):
        pivot = matrix[column, column].real
        for inner in range(column):
            pivot -= (matrix[column, inner] * np.conj(matrix[column, inner])).real
        if not pivot > 0:
            return False
        root = math.sqrt(pivot)
        matrix[column, column], stretch = root, 1 / root
        for below in range(size - column - 1):
            row = column + 1 + below
            value = matrix[row, column]
            for inner in range(column):
                value -= matrix[row, inner] * np.conj(matrix[column, inner])
            matrix[row, column], matrix[column, row] = value * stretch, 0.0
    return True


@kernel
def invert_lower(lower: np.ndarray) -> np.ndarray:
    """The inverse of a Cholesky factor."""
    inverse = np.zeros_like(lower)
    for row in range(len(lower)):
        stretch = 1 / lower[row, row].real
        inverse[row, row] = stretch
        for inner in range(row):
            weight = lower[row, inner] * stretch
            for column in range(inner + 1):
                inverse[row, column] -= weight * inverse[inner, column]
    return inverse


@kernel
def solve_factored(lower: Reals, right: Reals) -> Reals:
    """The x with lower·lowerᵀ·x = right."""
    size, solution = len(right), right.copy()
    for row in range(size):
        value = solution[row]
        for column in range(row):
            value -= lower[row, column] * solution[column]
        solution[row] = value / lower[row, row]
    for back in range(size):
        row = size - 1 - back
        value = solution[row] / lower[row, row]
        solution[row] = value
        for column in range(row):
            solution[column] -= value * lower[row, column]
    return solution
