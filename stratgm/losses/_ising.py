"""The pseudo-likelihood of an Ising model: one logistic regression per item, with shared slopes.

With theta symmetric and ``eta_i = theta_ii + sum(theta_ij x_j, j != i)``, a row's loss is
``sum(log(1 + exp(eta_i)) - x_i eta_i)``. Equal rows are merged, and all items of a vertex take one
matrix product. The prox is Newton's method with conjugate gradients, since the Hessian has n^4 / 4
entries but is a sum of n small ones. Items of 0 and 1 are far from centred, which spoils its
conditioning in n directions, so the preconditioner treats those exactly.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy import special

from stratgm._typing import Array
from stratgm.kernels._packing import Packing
from stratgm.losses._base import Loss
from stratgm.losses._descent import Descent
from stratgm.losses._layout import Layout, balancing_factors
from stratgm.losses._linear import positive_extremes
from stratgm.losses._vertex_rows import VertexRows

CG_REDUCTION = 0.03
MOST_CG_STEPS = 100
# The items' own Hessians, n^3 numbers a vertex, stand in for the rows if they are quicker and fit.
ROWS_PER_ITEM = 4
MOST_HESSIAN_ENTRIES = 2**24


def distinct_rows(X: Array, vertex: Array, weight: Array, n_vertices: int) -> VertexRows:
    """Each vertex's distinct rows, as bytes of 0 and 1, with their total weights."""
    X, vertex, weight = X[weight > 0].astype(np.uint8), vertex[weight > 0], weight[weight > 0]
    keys = np.column_stack([vertex.astype(">u4")[:, None].view(np.uint8), np.packbits(X, axis=1)])
    keys = np.ascontiguousarray(keys).view(f"V{keys.shape[1]}").ravel()
    _, first, same = np.unique(keys, return_index=True, return_inverse=True)
    totals = np.bincount(same, weight, len(first)).astype(float)
    return VertexRows.of(vertex[first], n_vertices, X=X[first], weight=totals)


def diagonals(matrices: Array) -> Array:
    """A writable view, shape (..., n)."""
    return np.einsum("...ii->...i", matrices)


class Design:
    """The rows of some vertices, as the linear map from theta to eta and its adjoint."""

    def __init__(self, X: Array, share: Array, offsets: Array) -> None:
        self.X, self.share, self.offsets = X, share, offsets
        self.runs = [(k, slice(*offsets[k : k + 2])) for k in np.flatnonzero(np.diff(offsets))]
        self.vertex = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))

    def rows_of(self, members: Array) -> Array | slice:
        every = len(members) == len(self.offsets) - 1
        return slice(None) if every else np.flatnonzero(np.isin(self.vertex, members))

    def take(self, members: Array) -> Design:
        if isinstance(rows := self.rows_of(members), slice):
            return self
        offsets = np.r_[0, np.cumsum(np.diff(self.offsets)[members])]
        return Design(self.X[rows], self.share[rows], offsets)

    def predictors(self, matrices: Array) -> Array:
        slopes, eta = matrices.copy(), np.empty_like(self.X)
        diagonals(slopes)[:] = 0.0
        for k, rows in self.runs:
            np.dot(self.X[rows], slopes[k], out=eta[rows])
        eta += diagonals(matrices)[self.vertex]
        return eta

    def moments(self, values: Array) -> Array:
        """The sums of ``values[:, i] * x_j`` at [k, i, j], and of ``values[:, i]`` at [k, i, i]."""
        n = self.X.shape[1]
        sums = np.zeros((len(self.offsets) - 1, n, n))
        for k, rows in self.runs:
            np.dot(values[rows].T, self.X[rows], out=sums[k])
        if self.runs:
            seen = np.diff(self.offsets) > 0
            diagonals(sums)[seen] = np.add.reduceat(values, self.offsets[:-1][seen])
        return sums


class IsingLoss(Loss):
    """theta is a packed symmetric matrix, whose entries are the links.

    Parameters
    ----------
    rows : VertexRows
        From `distinct_rows`.
    products : ndarray of shape (K, n, n)
        The sum of ``x x'`` at each vertex.
    counts : ndarray of shape (K,)
    zeros : Boolean ndarray of shape (n, n), optional
        Pairs held at zero.
    """

    per_vertex = ("rows", "moments")

    def __init__(
        self, rows: VertexRows, products: Array, counts: Array, zeros: Array | None = None
    ) -> None:
        self.packing = packing = Packing(products.shape[-1])
        self.rows = rows
        self.moments = products / np.where(counts > 0, counts, 1.0)[:, None, None]
        pooled = diagonals(products).sum(axis=0) / counts.sum()
        self.pooled = np.where((pooled > 1e-12) & (pooled < 1 - 1e-12), pooled, 0.5)
        self.balance = balancing_factors(self.pooled * (1 - self.pooled))
        self.metric = np.outer(self.balance, self.balance)
        diagonals(self.metric)[:] = self.balance
        i, j = packing.rows, packing.cols
        layout = Layout(
            np.ones(packing.size, int),
            diagonal=i == j,
            weights=np.where(i == j, 1.0, np.sqrt(2.0)),  # a pair stands for two entries
            zeros=False if zeros is None else zeros[i, j],
            metric=self.metric[i, j],
        )
        super().__init__(counts, layout)
        self._design: Design | None = None
        self._spectra: Array | None = None

    def take(self, vertices: slice) -> Self:
        block = super().take(vertices)
        block._design = None
        block._spectra = None if self._spectra is None else self._spectra[vertices]
        return block

    def local_rows(self) -> VertexRows:
        """The rows, which outside a worker may have to come from the cluster."""
        rows: Any = self.rows
        return rows if isinstance(rows, VertexRows) else rows.fetch()

    @property
    def design(self) -> Design:
        if self._design is None:
            rows = self.local_rows()
            X, weight = rows.arrays["X"], rows.arrays["weight"]
            rows = distinct_rows(X, rows.vertex(), weight, len(rows))  # also across batches
            share = rows.arrays["weight"] / self.counts[rows.vertex()]
            self._design = Design(rows.arrays["X"].astype(float), share, rows.offsets)
        return self._design

    def derivatives(self, members: Array, theta: Array) -> tuple[Array, Array]:
        """The average loss of some vertices, and its gradient."""
        design = self.design.take(members)
        signs = 1 - 2 * design.X
        against = design.predictors(self.packing.unpack(theta))
        against *= signs  # the log odds of the answer that was not given
        tail = np.exp(-np.abs(against))
        losses = np.log1p(tail).sum(axis=1) + np.maximum(against, 0.0).sum(axis=1)
        residuals = np.maximum(tail, against > 0)
        residuals /= np.add(tail, 1.0, out=tail)
        residuals *= np.multiply(signs, design.share[:, None], out=signs)
        values = np.bincount(design.vertex, design.share * losses, len(members))
        return values, self.packing.pack(_symmetric(design.moments(residuals)))

    def value(self, theta: Array) -> Array:
        return self.derivatives(np.arange(len(theta)), theta)[0]

    def gradient(self, theta: Array) -> Array:
        n = self.packing.n
        if theta[:, n:].any():
            return self.derivatives(np.arange(len(theta)), theta)[1]
        # Without links the moments are enough, so `alpha_max` leaves the rows where they are.
        chances = special.expit(theta[:, :n]) * (self.counts > 0)[:, None]
        expected = chances[:, :, None] * diagonals(self.moments)[:, None, :]
        diagonals(expected)[:] = chances
        return self.packing.pack(_symmetric(expected) - self.moments)

    def prox(self, v: Array, step: Array, accuracy: float) -> Array:
        return _NewtonCG.of(self).prox(self, v, step, accuracy)

    def start(self) -> Array:
        theta = np.zeros((len(self.counts), self.layout.size))
        theta[:, : self.packing.n] = special.logit(self.pooled)
        return theta

    def curvature(self, theta: Array) -> Array:
        """Each item's Hessian is about its mean variance times the Gram matrix of (1, x)."""
        if self._spectra is None:
            n, means = self.packing.n, diagonals(self.moments)
            gram = np.empty((len(means), n + 1, n + 1))
            gram[:, :n, :n], gram[:, n, :n], gram[:, :n, n] = self.moments, means, means
            gram[:, n, n] = self.counts > 0
            root = np.sqrt(np.r_[self.balance, 1.0])
            self._spectra = positive_extremes(np.linalg.eigvalsh(gram / np.outer(root, root)))
        newton = vars(self).get("_descent")
        if newton is not None and newton.owner == id(self):
            variances = diagonals(newton.weighted_moments)
        else:
            chances = special.expit(self.start()[:, : self.packing.n])
            variances = chances * (1 - chances)
        return self._spectra * (variances / self.balance).mean(axis=1, keepdims=True)

    def work(self) -> Array:
        n = self.packing.n
        sizes = self.rows.sizes() if isinstance(self.rows, VertexRows) else self.counts
        return (np.minimum(sizes, 2.0 ** min(n, 60)) + n) * n * (12.0 * n + 150.0)


class _NewtonCG(Descent):
    """Keeps each Hessian for as long as its steps converge fast."""

    is_newton = True

    def __init__(self, loss: IsingLoss) -> None:
        super().__init__(loss)
        count, (n_rows, n) = len(loss.counts), loss.design.X.shape
        self.stale = np.ones(count, bool)
        self.weighted_moments = np.zeros((count, n, n))
        self.by_item = n_rows >= ROWS_PER_ITEM * n * count and count * n**3 <= MOST_HESSIAN_ENTRIES
        # Either the Hessian of each item's regression, or the weights of the rows in them.
        self.hessians = np.zeros((count, n, n, n) if self.by_item else (n_rows, n))

    def evaluate(self, loss: Any, members: Array, theta: Array) -> tuple[Array, Array]:
        return loss.derivatives(members, theta)

    def learn(self, members: Array, moved: Array, turned: Array, slow: Array) -> None:
        self.stale[members] = slow

    def direction(self, loss: Any, members: Array, step: Array, gradient: Array) -> Array:
        if len(stale := members[self.stale[members]]):
            self._refresh(loss, stale)
        steps, hessian = step[:, None, None], self._hessian(loss, members)
        solution = _conjugate_gradients(
            lambda change: steps * _symmetric(hessian(change)) + loss.metric * change,
            _preconditioner(steps * self.weighted_moments[members], loss.metric),
            loss.packing.unpack(-gradient * self.root),
        )
        return loss.packing.pack(solution) * self.root

    def _refresh(self, loss: IsingLoss, members: Array) -> None:
        design = loss.design.take(members)
        tail = np.exp(-np.abs(design.predictors(loss.packing.unpack(self.x[members] / self.root))))
        weights = design.share[:, None] * tail / (1 + tail) ** 2
        self.weighted_moments[members] = moments = design.moments(weights)
        self.stale[members] = False
        if not self.by_item:
            self.hessians[loss.design.rows_of(members)] = weights
            return
        items = np.arange(loss.packing.n)
        for k, rows in design.runs:
            X, own = design.X[rows], self.hessians[members[k]]
            for i, root in enumerate(np.sqrt(weights[rows].T)):
                scaled = X * root[:, None]
                np.dot(scaled.T, scaled, out=own[i])
            own[items, items] = own[items, :, items] = moments[k]  # an item's own column is 1

    def _hessian(self, loss: IsingLoss, members: Array) -> Callable[[Array], Array]:
        """Applies each item's Hessian to its row of a matrix."""
        if self.by_item:
            hessians = self.hessians if len(members) == len(self.x) else self.hessians[members]
            return lambda change: (hessians @ change[..., None])[..., 0]
        design, weights = loss.design.take(members), self.hessians[loss.design.rows_of(members)]
        return lambda change: design.moments(weights * design.predictors(change))


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2


def _preconditioner(moments: Array, metric: Array) -> Callable[[Array], Array]:
    """The exact inverse if the items were uncorrelated: a diagonal and rank n, by Woodbury."""
    totals = diagonals(moments)[:, :, None]
    means = np.clip(moments / np.where(totals > 0, totals, 1.0), 0.0, 1.0)
    diagonal = metric + _symmetric(moments * (1 - means))
    loadings = np.sqrt(totals) * means
    core = loadings * loadings.mT / (2 * diagonal)
    diagonals(core)[:] += 1 + (loadings**2 / (2 * diagonal)).sum(axis=2)
    core = np.linalg.inv(core)

    def apply(residual: Array) -> Array:
        factors = core @ np.einsum("kij,kij->ki", loadings, residual / diagonal)[:, :, None]
        return (residual - _symmetric(factors * loadings)) / diagonal

    return apply


def _conjugate_gradients(
    product: Callable[[Array], Array], precondition: Callable[[Array], Array], residual: Array
) -> Array:
    """One system per vertex. A vertex that has finished stands still."""
    solution, search = np.zeros_like(residual), precondition(residual)
    size, tiny = np.einsum("kij,kij->k", residual, search), np.finfo(float).tiny
    goal = CG_REDUCTION**2 * size
    for _ in range(MOST_CG_STEPS):
        image = product(search)
        length = (size > goal) * size / (np.einsum("kij,kij->k", search, image) + tiny)
        solution += length[:, None, None] * search
        residual -= length[:, None, None] * image
        scaled = precondition(residual)
        previous, size = size, np.einsum("kij,kij->k", residual, scaled)
        if (size <= goal).all():
            break
        search = scaled + ((size > goal) * size / (previous + tiny))[:, None, None] * search
    return solution
