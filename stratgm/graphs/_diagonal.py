"""Diagonal preconditioners, for dense graphs and expanders."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from stratgm.graphs._matrix import Matrix


def diagonal_preconditioner(matrix: Matrix) -> Callable[[np.ndarray], np.ndarray]:
    """The inverse of the diagonal, plus a correction along each component's constant vector.

    Those vectors feel only the shifts. On a well-connected graph they are the only ones that
    the diagonal misjudges by much.
    """
    components, size = matrix.pattern.components, matrix.pattern.size
    members = sparse.csr_array((np.ones(size), (components, np.arange(size))))
    missing = 1 / (members @ matrix.shifts) - 1 / (members @ matrix.diagonal)

    def apply(residual: np.ndarray) -> np.ndarray:
        common = missing[:, None] * (members @ residual)
        result = residual / matrix.diagonal[:, None]
        result += common if len(common) == 1 else common[components]
        return result

    return apply


def complete_inverse(weight: float, shifts: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The exact inverse for a complete graph with one weight w: diag(shifts + K w) - w 1 1'."""
    scale = 1 / (shifts + len(shifts) * weight)
    # Sherman and Morrison's denominator 1 - w sum(scale), written without the subtraction.
    gain = weight * scale / np.mean(shifts * scale)

    def solve(b: np.ndarray) -> np.ndarray:
        result = b + gain @ b
        result *= scale[:, None]
        return result

    return solve
