"""Preconditioned conjugate gradients on all the columns of a right-hand side at once.

The columns share each pass over the edges. The error is measured in the energy norm, because on a
stiff graph the norm2 of the residual says little about it.
"""

from collections.abc import Callable

import numpy as np

from stratgm._checks import warn
from stratgm.graphs._laplacian._matrix import ShiftedLaplacian
from stratgm.kernels._sparse_iterative import combine

_REDUCTION = 0.1  # of the starting error, whatever accuracy is asked for
_FLOOR = 1e-14  # of the solution's norm: an error this small counts as none


def conjugate_gradients(
    matrix: ShiftedLaplacian,
    precondition: Callable[[np.ndarray], np.ndarray],
    b: np.ndarray,
    start: np.ndarray | None,
    accuracy: float,
) -> tuple[np.ndarray, int]:
    """The solution (K, c), to `accuracy` in the energy norm, and the number of iterations.

    Each column has its own step lengths. A step lowers the squared error by exactly
    step * (residual' M residual), so the error that is left is estimated by continuing that
    series at the rate seen so far.
    """
    image, ones = np.empty_like(b), np.ones(b.shape[1])
    if start is None:
        x, residual, energy = np.zeros_like(b), b.copy(), np.zeros_like(ones)
    else:
        x = np.array(start, dtype=np.float64, order="C")
        energy = _dots(x, matrix.multiply(x, image))
        # On a stiff graph a rough start is far worse than zero, and the rounding in its
        # residual would never leave the solution.
        worse = ~(energy <= 2 * _dots(x, b))
        x[:, worse] = image[:, worse] = energy[worse] = 0.0
        residual = b - image
    direction = precondition(residual)
    norm2 = first_norm2 = _dots(residual, direction)  # residual' M residual
    error_removed, longest_step = np.zeros_like(ones), ones
    active = norm2 > _FLOOR**2 * energy
    if not active.any():
        return x, 0

    for n_iter in range(1, 1000 + 2 * len(b)):
        step = _ratio(norm2, _dots(direction, matrix.multiply(direction, image)), active)
        combine(ones, x, step, direction)
        combine(ones, residual, -step, image)
        error_removed += step * norm2
        longest_step = np.maximum(longest_step, step)

        preconditioned = precondition(residual)
        norm2, previous = _dots(residual, preconditioned), norm2
        rate = _ratio(norm2, first_norm2, active).clip(0) ** (1 / n_iter)
        error = longest_step * norm2 / np.maximum(1 - rate, 0.01)
        active &= error > _FLOOR**2 * (energy + error_removed)
        if error[active].sum() <= min(accuracy**2, _REDUCTION**2 * error_removed.sum()):
            return x, n_iter
        combine(_ratio(norm2, previous, active), direction, ones, preconditioned)
        del preconditioned
    warn(f"a Laplacian system was not solved in {n_iter} iterations", RuntimeWarning)
    return x, n_iter


def _dots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.einsum("kc,kc->c", x, y)


def _ratio(top: np.ndarray, bottom: np.ndarray, where: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=where & (bottom > 0))
