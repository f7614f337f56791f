"""The least-squares loss of a vector autoregression: ``|Y - A H|^2 / (2 N)``."""

from typing import Self

import numpy as np
from scipy.linalg import lapack

from stratgm._typing import Array
from stratgm.losses._base import Loss
from stratgm.losses._lagged_moments import LaggedMoments
from stratgm.losses._layout import Layout, balancing_factors

NULL = 1e-13  # times the width: an eigenvalue's share of the greatest that is still rounding
MOST_CONDITION = 1e5  # of a prox's system, up to which its plain inverse is accurate enough
PANEL = 64  # columns of the Gram matrix that the value unpacks at one time
KEPT_ENTRIES = 2**18  # up to which the Gram matrices are unpacked only once
LARGEST_BATCHED = 16  # above this width a LAPACK call per vertex is faster than one for all


class GrangerLoss(Loss):
    """theta is the (n, w) matrix A, row after row, so all rows share one Gram matrix.

    A row has one run of adjacent columns per source: its lags, which form a link. The first n
    sources are the variables themselves. Any others are inputs, and count as diagonal links.

    Parameters
    ----------
    moments : LaggedMoments
        Of the lagged rows h. They give ``gram = H H' / N`` and ``cross = Y H' / N``.
    targets, regressors : ndarray of shape (n,) and (w,)
        The positions in h of the rows of Y and of H.
    sizes : ndarray of shape (sources,)
        The number of columns of each source.
    zeros : Boolean ndarray of shape (n, sources)
        Links held at zero.
    """

    per_vertex = ("moments", "energy")
    is_finite_at_zero = True

    def __init__(
        self, moments: LaggedMoments, targets: Array, regressors: Array, sizes: Array, zeros: Array
    ) -> None:
        n, sources = zeros.shape
        squares = moments.counts @ moments.entries(regressors, regressors)
        metric = balancing_factors(np.add.reduceat(squares, np.cumsum(sizes) - sizes) / sizes)
        diagonal = np.eye(n, sources, dtype=bool) | (np.arange(sources) >= n)
        layout = Layout(
            np.tile(sizes, n),
            diagonal=diagonal.ravel(),
            zeros=zeros.ravel(),
            metric=np.tile(metric, n),
        )
        super().__init__(moments.counts, layout)
        self.moments, self.targets, self.regressors = moments, targets, regressors
        self.energy = moments.entries(targets, targets).sum(axis=1)
        self.metric = np.repeat(metric, sizes)  # (w,)
        # The start: each vertex's fit of its "diagonal" links or of "all", or one row for all.
        self.first_guess: str | Array = "diagonal"
        self._forget()

    def _forget(self) -> None:
        self.spectrum: Array | None = None
        self.unpacked: tuple[Array, Array] | None = None
        # The prox is ``v @ linear + constant`` for the steps that it last had.
        self.steps = np.full(len(self.counts), np.nan)
        self.linear = self.constant = np.empty(0)

    def take(self, vertices: slice) -> Self:
        block = super().take(vertices)
        block._forget()
        return block

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.counts), len(self.targets), len(self.regressors)

    def gram(self, vertices: slice, out: Array | None = None) -> Array:
        if kept := self._kept():
            return np.positive(kept[0][vertices], out=out)
        return self.moments[vertices].block(self.regressors, self.regressors, out)

    def cross(self, vertices: slice) -> Array:
        if kept := self._kept():
            return kept[1][vertices].copy()
        return self.moments[vertices].block(self.targets, self.regressors)

    def _kept(self) -> tuple[Array, Array] | None:
        """`gram` and `cross` of all vertices, if they are small."""
        count, _, width = self.shape
        if self.unpacked is None and count * width**2 <= KEPT_ENTRIES:
            gram = self.moments.block(self.regressors, self.regressors)
            self.unpacked = gram, self.moments.block(self.targets, self.regressors)
        return self.unpacked

    def value(self, theta: Array) -> Array:
        A, values = theta.reshape(self.shape), self.energy / 2
        if kept := self._kept():
            return values + np.einsum("kij,kij->k", A, A @ kept[0] / 2 - kept[1])
        for k in self.moments.chunks():
            moments = self.moments[k]
            # By symmetry, the part above a panel's diagonal block stands for that beside it too.
            for first in range(0, len(self.regressors), PANEL):
                end, columns = first + PANEL, self.regressors[first : first + PANEL]
                panel = moments.block(self.regressors[:end], columns)
                panel[:, first:] *= 0.5
                slope = A[k, :, :end] @ panel
                slope -= moments.block(self.targets, columns)
                values[k] += np.einsum("kij,kij->k", A[k, :, first:end], slope)
        return values

    def gradient(self, theta: Array) -> Array:
        A, gradient = theta.reshape(self.shape), np.empty(self.shape)
        for k in self.moments.chunks():
            gradient[k] = A[k] @ self.gram(k) - self.cross(k)
        return gradient.reshape(theta.shape)

    def prox(self, v: Array, step: Array, accuracy: float) -> Array:
        """With M the metric, ``A = (V M + step cross) inv(M + step gram)``."""
        if (changed := step != self.steps).any():
            count, _, width = self.shape
            if not self.linear.size:
                self.linear, self.constant = np.empty((count, width, width)), np.empty(self.shape)
            least, _, greatest = self._spectrum().T
            is_mild = 1 + step * greatest <= MOST_CONDITION * (1 + step * least)
            for k in self.moments.chunks():
                if changed[k].any():
                    prepare = self._invert if is_mild[k].all() else self._decompose
                    prepare(k, step[k, None, None])
                    self.linear[k] *= self.metric[:, None]
            self.steps = step.copy()
        A = v.reshape(self.shape) @ self.linear
        A += self.constant
        return A.reshape(v.shape)

    def start(self) -> Array:
        if not isinstance(self.first_guess, str):
            return np.tile(self.first_guess, (len(self.counts), 1))
        if self.first_guess == "diagonal":
            return diagonal_fit(self)
        fits = [least_squares(self.gram(k), self.cross(k)) for k in self.moments.chunks()]
        return np.concatenate(fits).reshape(len(self.counts), -1)

    def curvature(self, theta: Array) -> Array:
        return self._spectrum()[:, 1:]

    def is_definite(self) -> Array:
        """Where the least `curvature` holds in every direction, which lets a fit prove its gap."""
        return self._spectrum()[:, 0] > 0

    def inverse_energy(self, residual: Array) -> Array:
        """``r' inv(Hessian) r`` for rows r in the metric; infinite unless well conditioned."""
        least, _, greatest = self._spectrum().T
        rows, energies = residual.reshape(self.shape), np.full(len(least), np.inf)
        for k in self.moments.chunks():
            if not (greatest[k] < MOST_CONDITION**2 * least[k]).all():
                continue
            grams, whitened = self._balanced_gram(k), rows[k].copy()
            if len(self.metric) <= LARGEST_BATCHED:
                whitened = np.linalg.solve(np.linalg.cholesky(grams), whitened.mT)
            else:
                for gram, own in zip(grams, whitened, strict=True):
                    lapack.dpotrf(gram.T, lower=1, clean=0, overwrite_a=1)
                    lapack.dtrtrs(gram.T, own.T, lower=1, overwrite_b=1)
            energies[k] = np.einsum("kij,kij->k", whitened, whitened)
        return energies

    def work(self) -> Array:
        # One matrix product, whose operations are some eight times as quick as others.
        return np.full(len(self.counts), self.layout.size * (2.0 + len(self.metric) / 4))

    def _invert(self, k: slice, step: Array) -> None:
        """Set ``linear`` to the inverse of ``M + step gram``, and ``constant``."""
        inverse = self.gram(k, self.linear[k])
        inverse *= step
        np.einsum("kjj->kj", inverse)[:] += self.metric
        if len(self.metric) <= LARGEST_BATCHED:
            inverse[:] = np.linalg.inv(inverse)
        else:
            above = ~np.tri(len(self.metric), dtype=bool)
            for matrix in inverse:
                lapack.dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1)
                lapack.dpotri(matrix.T, lower=1, overwrite_c=1)
                matrix.T[above] = matrix[above]
        np.matmul(step * self.cross(k), inverse, out=self.constant[k])

    def _decompose(self, k: slice, step: Array) -> None:
        """The same through eigenvectors, where a huge step would amplify the inverse's rounding."""
        values, half = np.linalg.eigh(self._balanced_gram(k))
        values = _without_rounding(values)[:, None, :]
        half /= np.sqrt(self.metric)[:, None]
        half /= np.sqrt(1 + step * values)
        np.matmul(half, half.mT, out=self.linear[k])
        np.matmul((self.cross(k) @ half) * (step * (values > 0)), half.mT, out=self.constant[k])

    def _balanced_gram(self, k: slice) -> Array:
        gram, roots = self.gram(k), np.sqrt(self.metric)
        gram /= roots
        gram /= roots[:, None]
        return gram

    def _spectrum(self) -> Array:
        """The least, the least positive and the greatest eigenvalue in the metric, (K, 3)."""
        if self.spectrum is None:
            parts = [np.linalg.eigvalsh(self._balanced_gram(k)) for k in self.moments.chunks()]
            values = _without_rounding(np.concatenate(parts))
            positive = np.where(values > 0, values, values[:, -1:]).min(axis=1)
            self.spectrum = np.column_stack([values[:, 0], positive, values[:, -1]])
        return self.spectrum


def _without_rounding(values: Array) -> Array:
    """Rows of rising eigenvalues, with zeros for those that are lost in rounding."""
    return np.where(values > np.finfo(float).eps * values.shape[1] * values[:, -1:], values, 0.0)


def is_singular(gram: Array) -> Array:
    """Which Gram matrices (..., w, w) are singular up to rounding, whatever the columns' units."""
    if not gram.shape[-1]:
        return np.zeros(gram.shape[:-2], bool)
    roots = np.sqrt(np.maximum(np.einsum("...jj->...j", gram), np.finfo(float).tiny))
    correlations = gram / roots[..., :, None] / roots[..., None, :]
    return np.linalg.eigvalsh(correlations)[..., 0] <= NULL * gram.shape[-1]


def least_squares(gram: Array, cross: Array) -> Array:
    """``cross @ inv(gram)``, or a solution of small norm where gram is singular."""
    roots = np.sqrt(np.einsum("...jj->...j", gram).clip(0))
    roots = np.where(roots > 0, roots, 1.0)[..., None, :]
    values, vectors = np.linalg.eigh(gram / roots / roots.swapaxes(-1, -2))
    values = np.where(values > NULL * gram.shape[-1], values, np.inf)[..., None, :]
    return (cross / roots) @ vectors / values @ vectors.swapaxes(-1, -2) / roots


def diagonal_fit(loss: GrangerLoss) -> Array:
    """Each vertex's least-squares theta with the diagonal links alone."""
    layout, (n_vertices, n, width) = loss.layout, loss.shape
    own = layout._per_column(layout.diagonal).reshape(n, width)
    columns = loss.regressors[np.nonzero(own)[1].reshape(n, -1)]
    free = ~layout._per_column(layout.zeros).reshape(n, width)[own].reshape(n, -1)
    gram = loss.moments.entries(columns[:, :, None], columns[:, None, :])
    gram *= free[:, :, None] & free[:, None, :]
    cross = (loss.moments.entries(loss.targets[:, None], columns) * free)[:, :, None]
    theta = np.zeros(loss.shape)
    theta[:, own] = (least_squares(gram, cross)[:, :, 0] * free).reshape(n_vertices, -1)
    return theta.reshape(n_vertices, -1)
