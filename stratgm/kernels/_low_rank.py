"""Projection on the semidefinite cone, for matrices with few positive eigenvalues.

From one iteration to the next their eigenvectors move little. So a large matrix is not decomposed:
a Chebyshev filter refines the last basis (Zhou, Saad, Tiago and Chelikowsky 2006), and a Cholesky
factorisation proves that no positive eigenvalue lies outside it.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from stratgm.kernels._lanczos import MARGIN, ritz_ends
from stratgm.kernels._lapack import is_definite
from stratgm.kernels._logdet import LogDetProx
from stratgm.kernels._packing import Packing

FEWEST_VARIABLES = 48  # smaller matrices are decomposed, in batches
SPARE = 4  # vectors beyond the positive ones, and a quarter as many again
LARGEST_SHARE = 0.45  # of the dimension, for a basis that is still worth refining
DEGREE, ROUNDS = 6, 4
LARGEST_GROWTH = 1e5  # of one vector over another in a filter, which costs as many digits
SINGLE = 1e-5  # the least relative error for which the filter runs in single precision
_ROUNDING = 1e-14


class PositivePart:
    """It remembers a basis for each row of the batch. A pickled copy starts cold."""

    def __init__(self, packing: Packing) -> None:
        self.packing = packing
        self._small = LogDetProx(packing)
        self._bases: dict[int, NDArray] = {}

    def __reduce__(self) -> tuple:
        return PositivePart, (self.packing,)

    def __call__(self, A: NDArray, error: NDArray) -> NDArray:
        """Packed matrices (B, size), and the Frobenius error allowed in each result (B,)."""
        if self.packing.n < FEWEST_VARIABLES:
            return self._small(A, np.zeros(len(A)))
        result = np.full(A.shape, np.nan)
        for row in np.flatnonzero(np.isfinite(A).all(axis=1)).tolist():
            matrix, basis = self.packing.unpack(A[row]), self._bases.pop(row, None)
            found = None if basis is None else _refined(matrix, basis, error[row])
            values, vectors = found or np.linalg.eigh(matrix)
            rank = np.count_nonzero(values > 0)
            size = rank + rank // 4 + SPARE
            if size <= LARGEST_SHARE * len(matrix):
                self._bases[row] = vectors[:, -size:]
            factor = vectors[:, len(values) - rank :] * np.sqrt(values[len(values) - rank :])
            result[row] = self.packing.pack(factor @ factor.conj().T)
        return result


def _refined(matrix: NDArray, basis: NDArray, error: float) -> tuple[NDArray, NDArray] | None:
    """Ascending Ritz values and their vectors, among them all positive ones; or None."""
    norm = float(np.linalg.norm(matrix))
    if not norm:
        return None
    error, matrix = max(error / norm, _ROUNDING), matrix * (1 / norm)
    single = matrix.astype(np.complex64 if np.iscomplexobj(matrix) else np.float32)
    least, greatest = ritz_ends(single[None])[0].tolist()
    least -= MARGIN * (greatest - least)
    rough = single if error > SINGLE else matrix
    for _ in range(ROUNDS):
        grown = _filtered(rough, basis.astype(rough.dtype, copy=False), least, greatest)
        if grown is None:
            return None
        values, basis, image = _ritz(matrix, grown.astype(matrix.dtype, copy=False), error)
        kept = slice(np.count_nonzero(values <= 0), None)
        positive = basis[:, kept]
        if values[0] < 0 and 2 * np.linalg.norm(image[:, kept] - positive * values[kept]) <= error:
            rest = (positive * (values[kept] + 1)) @ positive.conj().T
            rest -= matrix
            rest.flat[:: len(rest) + 1] += error / 2
            if is_definite(rest):
                return values * norm, basis
    return None


def _ritz(matrix: NDArray, basis: NDArray, accuracy: float) -> tuple[NDArray, NDArray, NDArray]:
    """The Ritz values and vectors in the span of the basis, and the images of the vectors.

    Without a QR factorisation, rounding grows with the square of the basis's condition number. The
    relative ``accuracy`` seldom calls for one.
    """
    basis = basis / np.sqrt(np.einsum("ij,ij->j", basis.conj(), basis).real)
    image, adjoint = matrix @ basis, basis.conj().T
    solve = lapack.zhegv if np.iscomplexobj(matrix) else lapack.dsygv
    values, turn, failed = solve(adjoint @ image, adjoint @ basis)
    if failed or np.abs(turn).max() ** 2 * _ROUNDING > accuracy / 100:
        basis = np.linalg.qr(basis).Q
        image = matrix @ basis
        values, turn = np.linalg.eigh(basis.conj().T @ image)
    return values, basis @ turn, image @ turn


def _filtered(matrix: NDArray, basis: NDArray, low: float, greatest: float) -> NDArray | None:
    """Apply the polynomial that is small below the basis's values, and grows fastest above.

    None if the basis has no negative value, as positive ones may then lie outside it.
    """
    image = matrix @ basis
    high = float(np.vecdot(basis.T, image.T).real.min())
    if not low < high < 0:
        return None
    middle, radius = (low + high) / 2, (high - low) / 2
    growth = np.arccosh(max((greatest - middle) / radius, 1.1))
    older, newer = basis, (image - middle * basis) / radius
    doubled = matrix * (2 / radius)
    doubled.flat[:: len(matrix) + 1] -= 2 * middle / radius
    for _ in range(1, min(DEGREE, int(np.log(LARGEST_GROWTH) / growth))):
        older, newer = newer, doubled @ newer - older
    return newer
