"""Diagonal preconditioners, for dense graphs and expanders.

On such a graph the Laplacian scaled by its diagonal is well conditioned, but for the constant
vector of each component. A factor would fill in, and multigrid would cost more than it saves.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from stratgm.graphs._laplacian._matrix import Pattern, ShiftedLaplacian

_MIN_GAP = 0.1  # of the normalised Laplacian: conjugate gradients then gain a digit in five steps


def is_well_connected(pattern: Pattern) -> bool:
    """Whether a random walk forgets its start quickly, which makes the diagonal enough."""
    if pattern.is_complete:
        return True
    structure, components = pattern.structure(), pattern.components
    degrees = np.maximum(np.diff(structure.indptr), 1)
    x = np.random.default_rng(0).standard_normal(pattern.size)
    x -= (np.bincount(components, degrees * x) / np.bincount(components, degrees))[components]
    for _ in range(60):
        x, previous = (x + structure @ x / degrees) / 2, x
    # What survives the lazy walk is smooth, and decays by half the spectral gap a step.
    return bool(degrees @ x**2 <= (1 - _MIN_GAP / 2) ** 2 * (degrees @ previous**2) + 1e-20)


def diagonal_preconditioner(matrix: ShiftedLaplacian) -> Callable[[np.ndarray], np.ndarray]:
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
