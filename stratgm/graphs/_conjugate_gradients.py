"""Preconditioned conjugate gradients on all the columns of a right-hand side at once."""

import warnings
from collections.abc import Callable

import numpy as np

from stratgm.graphs._matrix import Matrix
from stratgm.kernels._sparse_iterative import combine

_EPS = np.finfo(float).eps
_REDUCTION = 0.1  # of the starting error, whatever accuracy is asked for
_FLOOR = 1e-14  # of the solution's norm: an error this small counts as none
_MAX_RESTARTS = 3


def conjugate_gradients(
    matrix: Matrix,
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
    x = np.zeros_like(b) if start is None else np.array(start, dtype=np.float64, order="C")
    residual, image, ones = b.copy(), np.empty_like(b), np.ones(b.shape[1])
    energy = np.zeros_like(ones)  # x' A x, near enough
    target, n_iter, max_iter = np.inf, 0, 1000 + 2 * len(b)

    for restart in range(_MAX_RESTARTS + 1):
        if restart or start is not None:
            np.subtract(b, matrix.multiply(x, image), out=residual)
            energy = np.abs(_dots(x, image))
        direction = precondition(residual)
        size = first_size = _dots(residual, direction)
        gained, longest, n_steps = np.zeros_like(ones), np.ones_like(ones), 0
        active = size > _FLOOR**2 * energy
        while active.any():
            if n_iter == max_iter:
                message = f"a Laplacian system was not solved in {n_iter} iterations"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
                return x, n_iter
            step = _ratio(size, _dots(direction, matrix.multiply(direction, image)), active)
            combine(ones, x, step, direction)
            combine(ones, residual, -step, image)
            gained += step * size
            longest = np.maximum(longest, step)
            n_iter, n_steps = n_iter + 1, n_steps + 1

            preconditioned = precondition(residual)
            size, previous = _dots(residual, preconditioned), size
            rate = _ratio(size, first_size, active).clip(0) ** (1 / n_steps)
            error = active * longest * size / np.maximum(1 - rate, 0.01)
            active &= error > _FLOOR**2 * np.maximum(energy, gained)
            if not restart:
                target = min(accuracy**2, _REDUCTION**2 * gained.sum())
            if error.sum() <= target:
                break
            combine(_ratio(size, previous, active), direction, ones, preconditioned)
            del preconditioned

        # The updated residual drifts from the true one by rounding, and a stiff matrix turns
        # that into a large error. Start again from the true residual if that could matter.
        drift = _EPS**2 * matrix.stiffness * gained.sum()
        if drift <= max(target, _FLOOR**2 * np.abs(_dots(x, b)).sum()):
            break
    return x, n_iter


def _dots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.einsum("kc,kc->c", x, y)


def _ratio(top: np.ndarray, bottom: np.ndarray, where: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=where & (bottom > 0))
