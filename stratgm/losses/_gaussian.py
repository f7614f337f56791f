"""The Gaussian loss of a precision matrix: ``tr(S theta) - log det theta``."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Self

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._jit import read_only
from stratgm.kernels._logdet import LogDetProx, inverse, log_det, rough_extremes
from stratgm.kernels._mixing import balanced_step
from stratgm.kernels._packing import Packing
from stratgm.losses._base import Loss
from stratgm.losses._layout import Layout, balancing_factors, compact
from stratgm.losses._precision import diagonal_lift, kept_share


class GaussianLoss(Loss):
    """theta is a packed symmetric or Hermitian matrix, whose entries are the links.

    Parameters
    ----------
    covariances : ndarray of shape (K, packing.size)
        The packed S of each vertex; zero where there are no samples.
    counts : ndarray of shape (K,)
    packing : Packing
    variances : ndarray of shape (n,)
        Rough variances D^2 of the variables. The prox works on ``D theta D``, which is better
        conditioned and has the same log det up to a constant.
    first_guess : ndarray of shape (packing.size,), or a function that returns it
        The packed precision from which every vertex starts in ADMM.
    zeros : Boolean ndarray of shape (n, n), optional
        Pairs held at zero.
    """

    per_vertex = ("covariances",)
    axes: Array | None = None  # set by whoever rotated the covariances, to rotate the result back

    def __init__(
        self,
        covariances: Array,
        counts: Array,
        packing: Packing,
        variances: Array,
        first_guess: Array | Callable[[], Array],
        zeros: Array | None = None,
    ) -> None:
        n, is_even = packing.n, np.ptp(variances) == 0
        diagonal = np.zeros(n * (n + 1) // 2, bool)
        diagonal[:n] = True
        layout = Layout(
            np.where(diagonal, 1, 2) if packing.is_complex else np.broadcast_to(1, packing.size),
            diagonal=diagonal,
            weights=np.where(diagonal, 1.0, np.sqrt(2.0)),  # a pair stands for two entries
            zeros=False if zeros is None else _by_link(zeros),
            metric=variances[0] ** 2 if is_even else _by_link(np.outer(variances, variances)),
        )
        super().__init__(counts, layout)
        self.packing, self.covariances, self._guess = packing, covariances, first_guess
        self.kernel: LogDetProx | None = None

    @property
    def first_guess(self) -> Array:
        if callable(self._guess):
            self._guess = self._guess()
        return self._guess

    @first_guess.setter
    def first_guess(self, guess: Array) -> None:
        self._guess = guess

    @cached_property
    def balance(self) -> Array:
        return compact(np.sqrt(self.layout._column_metric))

    def take(self, vertices: slice) -> Self:
        guess = self.first_guess  # once for all blocks
        block = super().take(vertices)
        block.first_guess = guess
        block.kernel = None
        return block

    def value(self, theta: Array) -> Array:
        return np.einsum("kj,kj->k", self.covariances, theta) - log_det(self.packing, theta)

    def gradient(self, theta: Array) -> Array:
        distinct = theta[:1] if (theta == theta[0]).all() else theta
        return self.covariances - inverse(self.packing, distinct)

    @property
    def link_slopes(self) -> Array:
        """The gradient off the diagonal at any diagonal theta, whose inverse is diagonal too."""
        return self.covariances

    def prox(self, v: Array, step: Array, accuracy: float) -> Array:
        self.kernel = self.kernel or LogDetProx(self.packing)
        shifted = balanced_step(
            read_only(v), step, read_only(self.covariances), read_only(self.balance)
        )
        x = self.kernel(shifted, step, accuracy=accuracy)
        return x if (self.layout.metric == 1).all() else np.divide(x, self.balance, out=x)

    def start(self) -> Array:
        return np.tile(self.first_guess, (len(self.counts), 1))

    def curvature(self, theta: Array) -> Array:
        if self.kernel is None:
            distinct = theta[:1] if (theta == theta[0]).all() else theta
            extremes = rough_extremes(self.packing, distinct * self.balance)
            extremes = np.broadcast_to(extremes, (len(theta), 2))
        else:
            extremes = self.kernel.extremes
        with np.errstate(divide="ignore", over="ignore"):
            return extremes[:, ::-1] ** -2.0

    def repair(self, theta: Array) -> Array:
        """Raise the diagonal of the matrices that are not positive definite."""
        bad = np.flatnonzero(~np.isfinite(log_det(self.packing, theta)))
        if not len(bad):
            return theta
        n = self.packing.n
        least_size = 1e-3 * (self.first_guess * self.balance)[:n].min()
        theta = theta.copy()
        theta[bad, :n] += diagonal_lift(self.packing, theta[bad], self.balance, least_size)
        return theta

    def work(self) -> Array:
        return np.full(len(self.counts), 10.0 * self.packing.n**3 * 3**self.packing.is_complex)


def _by_link(matrix: Array) -> Array:
    return np.concatenate([matrix.diagonal(), matrix[~np.tri(len(matrix), dtype=bool)]])


def pooled_guess(
    covariance: Array, packing: Packing, on_diagonal: float, off_diagonal: float, ridge: float
) -> tuple[Array, Callable[[], Array]]:
    """The variances and first guess for `GaussianLoss`, from one packed covariance.

    The guess inverts the covariance after it has moved about as far as the penalties on the
    diagonal, off the diagonal and on the squares move the fitted one. That costs n³, which a
    sparse fit never pays, so it is left until it is needed.
    """
    n, fitted = packing.n, covariance.copy()
    fitted[:n] += on_diagonal
    fitted[:n] = (fitted[:n] + np.sqrt(fitted[:n] ** 2 + 4 * ridge)) / 2
    largest = max(fitted[n:].max(initial=0.0), -fitted[n:].min(initial=0.0)) / np.sqrt(2.0)
    fitted[n:] *= kept_share(largest, off_diagonal)
    deviations = balancing_factors(np.sqrt(fitted[:n]))
    return deviations**2, partial(_one_inverse, packing, fitted)


def _one_inverse(packing: Packing, matrix: Array) -> Array:
    """A matrix with a negative eigenvalue, as pairwise correlations may be, is shrunk first."""
    if not np.isfinite(log_det(packing, matrix[None])[0]):
        roots = np.sqrt(matrix[: packing.n])
        least = np.linalg.eigvalsh(packing.unpack(matrix) / np.outer(roots, roots))[0]
        matrix = np.r_[matrix[: packing.n], matrix[packing.n :] * 0.9 / (1 - least)]
    return inverse(packing, matrix[None])[0]


def principal_axes(covariance: Array, packing: Packing) -> Array | None:
    """The eigenvectors of a packed covariance, if solving along them is safe and worth while.

    Scaling along them whitens the data, where scaling along the variables only standardises it.
    They are not safe when the variables' units differ so much that mixing them loses digits.
    """
    variances = covariance[: packing.n]
    if not variances.min() > 1e-6 * variances.max():
        return None
    values, axes = np.linalg.eigh(packing.unpack(covariance))
    # Fix the signs, on which a checkpoint's meaning depends, whatever LAPACK chose.
    axes = axes * np.sign(np.sqrt(np.arange(2, packing.n + 2)) @ axes + 1e-300).conj()
    return axes if values[-1] > 4 * values[0] else None


def rotate(packed: Array, packing: Packing, axes: Array | None) -> Array:
    """``axes' M axes`` for each packed matrix M."""
    if axes is None:
        return packed
    if packing.size <= min(len(packed), 200):  # one product with the map's own matrix is quicker
        return packed @ packing.pack(axes.conj().T @ packing.unpack(np.eye(packing.size)) @ axes)
    return packing.pack(axes.conj().T @ packing.unpack(packed) @ axes)
