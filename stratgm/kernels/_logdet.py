"""The proximal operator of -log det, and functions of packed positive definite matrices.

This module chooses the route: SIMD kernels on tiles for small matrices, BLAS and LAPACK for large
ones. ``benchmarks/kernels.py`` measures the crossovers. All routes release the GIL.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stratgm.kernels import _cholesky, _lapack
from stratgm.kernels._dense import DenseProx
from stratgm.kernels._jacobi import JacobiProx
from stratgm.kernels._jit import COMPILING
from stratgm.kernels._lanczos import ritz_ends, unit_matrices
from stratgm.kernels._lanes import WIDTH
from stratgm.kernels._packing import Packing
from stratgm.kernels._sparse_inverse import SparseInverse, is_sparse

# The greatest n at which full tiles win, for (real, complex) matrices.
_PROX_CROSSOVER = (56, 44)
_EIGENVALUE_CROSSOVER = (24, 18)
_ELIMINATION_CROSSOVER = (128, 128)
_EPSILON = float(np.finfo(np.float64).eps)


class LogDetProx:
    """Minimise -step log det X + ||X - A||_F^2 / 2 over 0 <= X <= upper I, for a batch.

    The object keeps what it learnt of the last inputs, so calls on nearby inputs are cheap. Use
    one per block of vertices, from one thread at a time. A pickled copy starts cold.
    """

    def __init__(self, packing: Packing) -> None:
        self.packing = packing
        # Each group of rows has its own route, so that the others' warm starts stay in place.
        self._routes: dict[str, JacobiProx | DenseProx] = {}
        self._step = np.empty(0)
        self._upper = np.inf
        self._ends = np.empty((0, 2))  # extreme eigenvalues of the last input
        self._unexamined: tuple[NDArray, NDArray] | None = None  # rows missing from `_ends`

    def __reduce__(self) -> tuple:
        return LogDetProx, (self.packing,)

    def __call__(
        self, A: ArrayLike, step: ArrayLike, upper: float = np.inf, accuracy: float = 0.0
    ) -> NDArray:
        """Map each eigenvalue l of A to min((l + sqrt(l^2 + 4 step)) / 2, upper).

        Parameters
        ----------
        A : ndarray of shape (B, size)
            Packed matrices. One that is not finite gives a result that is not finite.
        step : ndarray of shape (B,)
            Nonnegative. Zero gives the projection; otherwise X is positive definite.
        upper : float
            Bound on the eigenvalues of X.
        accuracy : float
            Relative Frobenius error allowed in each X, beyond rounding of the order of
            eps ||A||.

        Returns
        -------
        X : ndarray of shape (B, size)
        """
        A = _checked(self.packing, A, "A")
        step = np.array(np.broadcast_to(step, len(A)), dtype=np.float64)
        if (step < 0).any():
            row = np.argmax(step < 0)
            raise ValueError(f"step must be nonnegative, but row {row} has {step[row]}.")
        if not upper > 0:
            raise ValueError(f"upper must be positive, not {upper}.")
        accuracy = max(accuracy, _EPSILON)
        X, ends = np.empty(A.shape), np.empty((len(A), 2))
        self._step, self._upper, self._ends, self._unexamined = step, upper, ends, None

        self._solve("barrier", A, step, np.flatnonzero(step), upper, accuracy, X, ends)
        projected = np.flatnonzero(step == 0)
        if len(projected):
            # Most are feasible already, which elimination shows at a fraction of the cost.
            inputs = A.take(projected, axis=0)
            feasible = self._is_feasible(inputs, upper)
            X[projected] = inputs
            self._unexamined = projected, inputs
            self._solve("projection", A, step, projected[~feasible], upper, accuracy, X, ends)
        return X

    @property
    def extremes(self) -> NDArray:
        """The least and greatest eigenvalue of the last X, within a factor of about 1.5: (B, 2)."""
        if self._unexamined is not None:
            rows, inputs = self._unexamined
            self._ends[rows] = self._examine(inputs)
            self._unexamined = None
        return np.minimum(_lapack.map_eigenvalues(self._ends, self._step[:, None]), self._upper)

    def _solve(
        self,
        group: str,
        A: NDArray,
        step: NDArray,
        members: NDArray,
        upper: float,
        accuracy: float,
        X: NDArray,
        ends: NDArray,
    ) -> None:
        if len(members) == 0:
            return
        route = JacobiProx if _is_tiled(self.packing, len(members), _PROX_CROSSOVER) else DenseProx
        if not isinstance(self._routes.get(group), route):
            self._routes[group] = route(self.packing)
        self._routes[group](A, step, members, upper, accuracy, X, ends)

    def _is_feasible(self, A: NDArray, upper: float) -> NDArray:
        feasible = _pivots(self.packing, A)[1]
        if upper < np.inf:
            slack = -A
            slack[:, : self.packing.n] += upper
            feasible &= _pivots(self.packing, slack)[1]
        return feasible

    def _examine(self, A: NDArray) -> NDArray:
        """Estimate the extreme eigenvalues of matrices whose prox needed none."""
        count = len(A)
        if not _is_tiled(self.packing, count, _PROX_CROSSOVER):
            return _lapack.extreme_eigenvalues(self.packing, A)
        ends, unused = np.empty((count, 2)), np.empty(A.shape)
        self._solve("estimate", A, np.zeros(count), np.arange(count), np.inf, 0.1, unused, ends)
        return ends


def log_det(packing: Packing, X: ArrayLike) -> NDArray:
    """Return log det X, or -inf where X is not positive definite: (B, size) -> (B,)."""
    X = _checked(packing, X, "X")
    if is_sparse(packing, X):
        return np.array([SparseInverse(packing.to_sparse(row)).log_det for row in X])
    pivots, definite = _pivots(packing, X)
    pivots[~definite] = 1.0
    return np.where(definite, np.einsum("bi->b", np.log(pivots, out=pivots)), -np.inf)


def least_eigenvalue(packing: Packing, X: ArrayLike) -> NDArray:
    """Return the least eigenvalue, or NaN where X is not finite: (B, size) -> (B,)."""
    X = _checked(packing, X, "X")
    if not _is_tiled(packing, len(X), _EIGENVALUE_CROSSOVER):
        return _lapack.extreme_eigenvalues(packing, X)[:, 0]
    least = np.empty(len(X))
    for rows in _lapack.chunks(packing, np.arange(len(X))):
        part, count = X[rows], len(rows)
        ends, unused = np.empty((count, 2)), np.empty(part.shape)
        JacobiProx(packing)(part, np.zeros(count), np.arange(count), np.inf, 0.0, unused, ends)
        least[rows] = np.where(np.isfinite(part).all(axis=1), ends[:, 0], np.nan)
    return least


def rough_extremes(packing: Packing, X: NDArray) -> NDArray:
    """Return the least and greatest eigenvalue, to about a tenth: (B, size) -> (B, 2)."""
    if packing.n <= _PROX_CROSSOVER[packing.is_complex]:
        return _lapack.extreme_eigenvalues(packing, X)

    def greatest(packed: NDArray) -> NDArray:
        matrices, mean, norm = unit_matrices(packing, packed)
        return (mean + norm * ritz_ends(matrices))[:, 1]

    ends = np.empty((len(X), 2))
    for rows in _lapack.chunks(packing, np.arange(len(X))):
        part = _lapack.take_rows(X, rows)
        # Lanczos errs by a share of the spectrum's width, which may dwarf the least eigenvalue.
        inverses = inverse(packing, part)
        if np.isfinite(inverses).all():
            ends[rows] = np.column_stack([1 / greatest(inverses), greatest(part)])
        else:
            ends[rows] = _lapack.extreme_eigenvalues(packing, part)
    return ends


def inverse(packing: Packing, X: ArrayLike) -> NDArray:
    """Return the inverses, or NaN where X is not positive definite: (B, size) -> (B, size)."""
    X = _checked(packing, X, "X")
    if is_sparse(packing, X):
        inverses = np.empty(X.shape)
        for row, out in zip(X, inverses, strict=True):
            SparseInverse(packing.to_sparse(row)).pack(out)
        return inverses
    route = _cholesky if _is_tiled(packing, len(X), _ELIMINATION_CROSSOVER) else _lapack
    return route.inverse(packing, X)


def _pivots(packing: Packing, X: NDArray) -> tuple[NDArray, NDArray]:
    route = _cholesky if _is_tiled(packing, len(X), _ELIMINATION_CROSSOVER) else _lapack
    return route.pivots(packing, X)


def _is_tiled(packing: Packing, count: int, crossover: tuple[int, int]) -> bool:
    if not COMPILING:  # Lanes exist only in compiled code.
        return False
    # Spare lanes cost as much as full ones, and the tiles' lead shrinks about as 1 / n.
    return packing.n * WIDTH <= crossover[packing.is_complex] * min(count, WIDTH)


def _checked(packing: Packing, packed: ArrayLike, name: str) -> NDArray:
    """Return a contiguous float array. The kernels rely on its shape, as they check no bounds."""
    packed = np.ascontiguousarray(packed, dtype=np.float64)
    if packed.ndim != 2 or packed.shape[1] != packing.size:
        raise ValueError(f"{name} must have shape (B, {packing.size}), not {packed.shape}.")
    return packed
