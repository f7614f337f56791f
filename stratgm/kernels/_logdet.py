"""The proximal operator of -log det, and functions of packed positive definite matrices."""

import numpy as np
from numpy.typing import NDArray

from stratgm.kernels._packing import Packing


class LogDetProx:
    """Minimise -step log det X + ||X - A||^2 / 2 over 0 <= X <= upper I, for a batch."""

    def __init__(self, packing: Packing) -> None:
        self.packing = packing
        self.extremes = np.empty((0, 2))

    def __call__(
        self, A: NDArray, step: NDArray, upper: float = np.inf, accuracy: float = 0.0
    ) -> NDArray:
        values, vectors = np.linalg.eigh(self.packing.unpack(A))
        step = np.broadcast_to(step, len(A))[:, None]
        large = 0.5 * (np.abs(values) + np.sqrt(values * values + 4 * step))
        values = np.where(values >= 0, large, step / np.where(large > 0, large, 1.0))
        values = np.minimum(values, upper)
        self.extremes = values[:, [0, -1]]
        return self.packing.pack((vectors * values[:, None]) @ vectors.conj().swapaxes(1, 2))


def log_det(packing: Packing, X: NDArray) -> NDArray:
    """Return log det of each matrix, or -inf where it is not positive definite."""
    result = np.full(len(X), -np.inf)
    finite = np.flatnonzero(np.isfinite(X).all(axis=1))
    values = np.linalg.eigvalsh(packing.unpack(X[finite]))
    definite = values[:, 0] > 0
    result[finite[definite]] = np.log(values[definite]).sum(axis=1)
    return result


def least_eigenvalue(packing: Packing, X: NDArray) -> NDArray:
    """Return the least eigenvalue of each matrix."""
    return np.linalg.eigvalsh(packing.unpack(X))[:, 0]


def inverse(packing: Packing, X: NDArray) -> NDArray:
    """Return the packed inverses of positive definite matrices."""
    return packing.pack(np.linalg.inv(packing.unpack(X)))
