"""The least-squares loss of a vector autoregression: ``|Y - A H|^2 / (2 N)``."""

from typing import Self

import numpy as np

from stratgm._typing import Array
from stratgm.losses._base import Loss
from stratgm.losses._layout import Layout, balancing_factors

NULL = 1e-13  # times the width: an eigenvalue's share of the greatest that is still rounding


class GrangerLoss(Loss):
    """theta is the (n, w) matrix A, row after row, so all rows share one Gram matrix.

    A row has one run of adjacent columns per source: its lags, which form a link. The first n
    sources are the variables themselves. Any others are inputs, and count as diagonal links.

    Parameters
    ----------
    gram : ndarray of shape (K, w, w)
        ``H H' / N``; zero where there are no samples, like the next two.
    cross : ndarray of shape (K, n, w)
        ``Y H' / N``.
    energy : ndarray of shape (K,)
        ``|Y|^2 / N``.
    counts : ndarray of shape (K,)
    sizes : ndarray of shape (sources,)
        The number of columns of each source.
    zeros : Boolean ndarray of shape (n, sources)
        Links held at zero.
    """

    per_vertex = ("gram", "cross", "energy", "first_guess")

    def __init__(
        self, gram: Array, cross: Array, energy: Array, counts: Array, sizes: Array, zeros: Array
    ) -> None:
        n, sources = zeros.shape
        squares = counts @ np.einsum("kjj->kj", gram)
        metric = balancing_factors(np.add.reduceat(squares, np.cumsum(sizes) - sizes) / sizes)
        diagonal = np.eye(n, sources, dtype=bool) | (np.arange(sources) >= n)
        layout = Layout(
            np.tile(sizes, n),
            diagonal=diagonal.ravel(),
            zeros=zeros.ravel(),
            metric=np.tile(metric, n),
        )
        super().__init__(counts, layout)
        self.gram, self.cross, self.energy = gram, cross, energy
        self.metric = np.repeat(metric, sizes)  # (w,)
        self.first_guess = np.zeros((len(counts), layout.size))
        self._forget()

    def _forget(self) -> None:
        self.eigen: tuple[Array, Array] | None = None
        # The prox is ``v @ linear + constant`` for the steps that it last had.
        self.steps: Array | None = None
        self.linear = self.constant = np.empty(0)

    def take(self, vertices: slice) -> Self:
        block = super().take(vertices)
        block._forget()
        return block

    def value(self, theta: Array) -> Array:
        A = theta.reshape(self.cross.shape)
        return np.einsum("kij,kij->k", A, A @ self.gram - 2 * self.cross) / 2 + self.energy / 2

    def gradient(self, theta: Array) -> Array:
        return (theta.reshape(self.cross.shape) @ self.gram - self.cross).reshape(theta.shape)

    def prox(self, v: Array, step: Array, accuracy: float) -> Array:
        """With M the metric, ``A = (V M + step cross) inv(M + step gram)``."""
        if self.steps is None or not np.array_equal(step, self.steps):
            values, vectors = self._eigen()
            del self.linear  # it is as large as the Gram matrices
            half = vectors / np.sqrt(1 + step[:, None] * values)[:, None, :]
            inverse = half @ half.transpose(0, 2, 1)
            # Through the factors, since a huge step would amplify the inverse's rounding.
            projected = (self.cross @ half) * (step[:, None] * (values > 0))[:, None, :]
            self.constant = projected @ half.transpose(0, 2, 1)
            self.linear = np.multiply(inverse, self.metric[:, None], out=inverse)
            self.steps = step.copy()
        A = v.reshape(self.cross.shape) @ self.linear
        A += self.constant
        return A.reshape(v.shape)

    def start(self) -> Array:
        return self.first_guess

    def curvature(self, theta: Array) -> Array:
        values = self._eigen()[0]
        least = np.where(values > 0, values, values[:, -1:]).min(axis=1)
        return np.column_stack([least, values[:, -1]])

    def work(self) -> Array:
        return np.full(len(self.counts), 2.0 * self.layout.size * len(self.metric))

    def _eigen(self) -> tuple[Array, Array]:
        """L and U with ``U' gram U = diag(L)`` and ``U' M U = I``."""
        if self.eigen is None:
            roots = np.sqrt(self.metric)
            values, vectors = np.linalg.eigh(self.gram / roots / roots[:, None])
            values[values <= np.finfo(float).eps * len(roots) * values[:, -1:]] = 0.0
            self.eigen = values, np.divide(vectors, roots[:, None], out=vectors)
        return self.eigen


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
    layout, (n_vertices, n, width) = loss.layout, loss.cross.shape
    own = layout._per_column(layout.diagonal).reshape(n, width)
    columns = np.nonzero(own)[1].reshape(n, -1)
    free = ~layout._per_column(layout.zeros).reshape(n, width)[own].reshape(n, -1)
    gram = loss.gram[:, columns[:, :, None], columns[:, None, :]]
    gram *= free[:, :, None] & free[:, None, :]
    cross = loss.cross[:, own].reshape(n_vertices, n, 1, -1) * free[:, None, :]
    theta = np.zeros_like(loss.cross)
    theta[:, own] = (least_squares(gram, cross)[:, :, 0] * free).reshape(n_vertices, -1)
    return theta.reshape(n_vertices, -1)
