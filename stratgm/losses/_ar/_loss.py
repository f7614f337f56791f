"""The autoregressive loss, as the solver sees it."""

from collections.abc import Iterator
from functools import cached_property
from typing import Self

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._lag_packing import LagPacking, inverse_spectrum
from stratgm.kernels._schur import inverse_root
from stratgm.kernels._spectral_factor import autoregression, spectral_factor, stein
from stratgm.losses._ar._dual import dual_point, primal_point
from stratgm.losses._ar._lifting import factor_of, factor_value, lift_into_cone
from stratgm.losses._ar._prox import VertexSolver
from stratgm.losses._base import Loss
from stratgm.losses._layout import Layout, balancing_factors

MATRIX_ENTRIES = 2**16  # of the stacks that are held at one time


class ARLoss(Loss):
    """theta holds the packed coefficients of the inverse spectrum.

    The methods work on variables divided by their rough deviations, where the parameter is
    ``y = theta * balance`` and the loss is less by a constant.

    Parameters
    ----------
    covariances : ndarray of shape (K, n (p + 1), n (p + 1))
        The C of each vertex; zero where there are no samples.
    counts : ndarray of shape (K,)
    packing : LagPacking
    norm : {1, 2, inf}
    typical : ndarray of shape (n (p + 1), n (p + 1))
        A positive definite C whose fit is the first guess at every vertex.
    zeros : Boolean ndarray of shape (n, n), optional
        Pairs held at zero.
    """

    per_vertex = ("covariances",)

    def __init__(
        self,
        covariances: Array,
        counts: Array,
        packing: LagPacking,
        norm: float,
        typical: Array,
        zeros: Array | None = None,
    ) -> None:
        n, (rows, cols) = packing.n, packing.links()
        guess = primal_point(packing, inverse_root(typical[None], n)[0])
        # Between the variance and the partial variance, which scale the primal and the dual.
        variances = np.sqrt(typical.diagonal()[:n] / guess[0, packing.diagonal])
        variances = balancing_factors(variances) * np.exp2(np.round(np.median(np.log2(variances))))
        # A packed entry of Y_0 is sqrt(2) times each of the two equal entries in its link.
        doubled = {1: np.sqrt(2.0), 2: 1.0, np.inf: np.sqrt(0.5)}[norm]
        layout = Layout(
            packing.link_sizes,
            diagonal=rows == cols,
            zeros=False if zeros is None else zeros[rows, cols],
            norm=norm,
            entry_weights=np.where(packing.is_doubled, doubled, 1.0),
            metric=variances[rows] * variances[cols],
        )
        super().__init__(counts, layout)
        self.packing, self.deviations = packing, np.tile(np.sqrt(variances), packing.lags + 1)
        self.covariances = covariances / self.deviations
        self.covariances /= self.deviations[:, None]
        self.offset = float(np.log(variances).sum())
        self.first_guess = guess
        self._solver: VertexSolver | None = None

    def take(self, vertices: slice) -> Self:
        block = super().take(vertices)
        block._solver = None
        return block

    @cached_property
    def balance(self) -> Array:
        return self.layout._per_column(np.sqrt(self.layout.metric))

    @property
    def solver(self) -> VertexSolver:
        self._solver = self._solver or VertexSolver(self.packing, self.covariances, self.counts > 0)
        return self._solver

    def value(self, theta: Array) -> Array:
        return self._each(theta, 0) + self.offset

    def gradient(self, theta: Array) -> Array:
        return -self._each(theta, 1) * self.balance

    def prox(self, v: Array, step: Array, accuracy: float) -> Array:
        y = v * self.balance
        for rows in self._chunks():
            y[rows] = self.solver.prox(rows, y[rows], step[rows], accuracy)
        return y / self.balance

    def start(self) -> Array:
        return np.tile(self.first_guess, (len(self.counts), 1))

    def curvature(self, theta: Array) -> Array:
        """Where the relaxation is exact, the Hessian is about the mean of S (x) S over angles."""
        packing = self.packing
        angles = np.pi * (np.arange(packing.lags + 1) + 0.5) / (packing.lags + 1)
        extremes = np.empty((len(theta), 2))
        for rows in self._chunks():
            blocks = packing.unpack(theta[rows] * self.balance)
            values = np.linalg.eigvalsh(inverse_spectrum(blocks, angles))
            extremes[rows, 0] = values[:, :, -1].max(axis=1)
            extremes[rows, 1] = np.maximum(values[:, :, 0].min(axis=1), 1e-6 * extremes[rows, 0])
        with np.errstate(divide="ignore", over="ignore"):
            return extremes**-2.0 * (0.5 if packing.lags else 1.0, 1.0)

    def repair(self, theta: Array) -> Array:
        """Raise the diagonal of Y_0 where the polynomial is not positive definite."""
        theta = theta.copy()
        for rows in self._chunks():
            rise = lift_into_cone(self.packing, theta[rows] * self.balance)
            theta[rows] += rise[:, None] * (self.packing.identity / self.balance)
        return theta

    def work(self) -> Array:
        return np.full(len(self.counts), 20.0 * self.packing.order**3)

    def factors(self, theta: Array) -> tuple[Array, Array]:
        """A B with ``D(B'B) = y`` for each vertex, and whether ``B'B`` attains the loss.

        It is the stable factor, unless an unstable one attains the loss.
        """
        return self._each(theta, 2), self._each(theta, 3)

    def _chunks(self) -> Iterator[Array]:
        length = max(1, MATRIX_ENTRIES // self.packing.order**2)
        for first in range(0, len(self.counts), length):
            yield np.arange(first, min(first + length, len(self.counts)))

    def _each(self, theta: Array, part: int) -> Array:
        y = theta * self.balance
        return np.concatenate([self._minimise(rows, y[rows])[part] for rows in self._chunks()])

    def _minimise(self, rows: Array, y: Array) -> tuple[Array, Array, Array, Array]:
        """Solve the problem in X. Return its value, the multiplier z, B, and whether it is exact.

        The stable factor is optimal if the multiplier that goes with it is feasible.
        """
        packing, C = self.packing, self.covariances[rows]
        factor = spectral_factor(packing, y)
        inside = np.isfinite(factor).all(axis=(1, 2))
        value = np.where(inside, factor_value(C, factor), np.inf)
        z, exact = np.zeros_like(y), np.ones(len(y), bool)
        seen = np.flatnonzero(inside & (self.counts[rows] > 0))
        z[seen] = multiplier(packing, C[seen], factor[seen])
        phi, _ = dual_point(packing, C[seen], z[seen])
        if len(hard := seen[np.isnan(phi)]):
            least, z[hard], X = self.solver.value(rows[hard], y[hard])
            factor[hard], exact[hard] = factor_of(X, factor[hard], value[hard] - least)
            value[hard] = np.fmin(value[hard], least)
        return value, z, factor, exact


def multiplier(packing: LagPacking, C: Array, factor: Array) -> Array:
    """The z for which ``C + T(z)`` has this stable model as its least-squares fit."""
    n, width = packing.n, packing.order - packing.n
    coef, noise = autoregression(factor)
    if not width:
        return packing.first_row(noise - C)
    companion = np.tile(np.eye(width, k=-n), (len(C), 1, 1))
    companion[:, :n] = coef
    # V - C is block Toeplitz, so V's leading and trailing blocks differ as those of C do.
    source = C[:, n:, n:] - C[:, :width, :width]
    source[:, :n, :n] += noise
    cross = coef @ stein(companion, source)
    top = np.concatenate([noise + cross @ coef.swapaxes(1, 2), cross], axis=2)
    return packing.first_row(top - C[:, :n])
