"""NumPy arithmetic on stacks of matrices."""

import numpy as np


def adjoints(matrices: np.ndarray) -> np.ndarray:
    """The conjugate transpose of each matrix in the last two axes."""
    return matrices.conj().swapaxes(-1, -2)
