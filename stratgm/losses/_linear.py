"""What the losses of linear models share, and least squares.

A vertex's parameter is one run of p coefficients per output. An intercept is the last of them,
and belongs to a last column of ones in the design matrix.
"""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np

from stratgm._memory import require_memory
from stratgm._typing import Array
from stratgm.kernels._groups import grouped_products, grouped_sums
from stratgm.losses._base import Loss
from stratgm.losses._layout import Layout, balancing_factors
from stratgm.losses._vertex_rows import VertexRows

Statistics = dict[str, Any]

NEGLIGIBLE = 1e-14  # an eigenvalue of a Gram matrix that is rounding, relative to the greatest
# The solver judges small gaps against the loss at the start, which a perfect start would make 0.
START_SHARE = 0.99


def linear_statistics(
    kind: str,
    X: Array,
    y: Array,
    vertex: Array,
    n_vertices: int,
    weight: Array | None,
    intercept: bool,
) -> Statistics:
    """Sums per vertex, and the rows unless ``kind`` is "squared". Classes come as indicators."""
    weight = np.ones(len(X)) if weight is None else weight
    if not weight.all():
        X, y, vertex, weight = (a[weight > 0] for a in (X, y, vertex, weight))
    design = np.column_stack([X, np.ones(len(X))]) if intercept else X
    outputs = np.asarray(y if y.ndim == 2 else y[:, None], dtype=float)
    by_vertex = vertex, n_vertices, weight
    statistics: Statistics = {
        "counts": np.bincount(vertex, weight, n_vertices).astype(float),
        "sums": grouped_sums(design, *by_vertex),
        "squares": grouped_sums(design**2, *by_vertex),
        "totals": grouped_sums(outputs, *by_vertex).reshape(n_vertices, *y.shape[1:]),
        "cross": grouped_products(outputs, design, *by_vertex),
    }
    if kind not in ("logistic", "poisson"):
        p = design.shape[1]
        what = f"a Gram matrix of {p:,} features at each of {n_vertices:,} vertices"
        require_memory(24.0 * n_vertices * p * p, what, "Use fewer features or vertices.")
        statistics["gram"] = grouped_products(design, design, *by_vertex)
        statistics["target_squares"] = grouped_sums(outputs**2, *by_vertex)
    if kind != "squared":
        outputs = outputs[:, 1:] if outputs.shape[1] == 2 else outputs
        statistics["rows"] = VertexRows.of(vertex, n_vertices, X=design, y=outputs, weight=weight)
    return statistics


def averages(statistics: Statistics, key: str) -> Array:
    """A statistic per sample; zero at an empty vertex."""
    counts = statistics["counts"]
    return np.ascontiguousarray((statistics[key].T / np.where(counts > 0, counts, 1.0)).T)


def pooled_least_squares(statistics: Statistics, intercept: bool) -> tuple[Array, Array]:
    """One fit to all rows, shape (outputs, p), and the standard deviation of its residuals."""
    total = statistics["counts"].sum()
    gram, cross = (statistics[key].sum(axis=0) / total for key in ("gram", "cross"))
    squares = statistics["target_squares"].sum(axis=0) / total
    n = len(gram) - intercept
    means, level = gram[-1, :n] * intercept, cross[:, -1] * intercept
    covariance = gram[:n, :n] - np.outer(means, means)
    varies = covariance.diagonal() > NEGLIGIBLE * gram.diagonal()[:n]
    units = varies / np.sqrt(np.where(varies, covariance.diagonal(), 1.0))
    correlation = covariance * np.outer(units, units)
    inverse = np.linalg.pinv(correlation, 1e-11, hermitian=True) * np.outer(units, units)
    shared = cross[:, :n] - np.outer(level, means)
    slopes = shared @ inverse
    variance = np.maximum(squares - level**2 - (slopes * shared).sum(axis=1), 0.0)
    variance = np.maximum(variance, NEGLIGIBLE * squares)
    slopes *= START_SHARE
    theta = np.column_stack([slopes, level - slopes @ means]) if intercept else slopes
    return theta, np.sqrt(np.where(variance > 0, variance, 1.0))


def positive_extremes(spectra: Array) -> Array:
    """The least eigenvalue above rounding and the greatest, from ascending rows."""
    greatest = np.maximum(spectra[:, -1:], 0.0)
    least = np.where(spectra > 100 * NEGLIGIBLE * greatest, spectra, greatest).min(axis=1)
    return np.column_stack([least, greatest])


class LinearLoss(Loss):
    """Each coefficient is a link and intercepts are diagonal. ``first_guess`` is (outputs, p)."""

    def __init__(self, statistics: Statistics, first_guess: Array, intercept: bool) -> None:
        outputs, p = first_guess.shape
        self.balance = balancing_factors(statistics["squares"].sum(axis=0))
        layout = Layout(
            np.ones(outputs * p, int),
            diagonal=np.tile(np.arange(p) == p - intercept, outputs),
            metric=np.tile(self.balance, outputs),
        )
        super().__init__(statistics["counts"], layout)
        self.first_guess = first_guess

    def start(self) -> Array:
        return np.tile(self.first_guess.ravel(), (len(self.counts), 1))


class SquaredLoss(LinearLoss):
    """The mean of ``|y - eta|^2 / 2``, from Gram matrices.

    The statistics are those of ``y - origin``, which keeps a large mean out of the squares.
    """

    per_vertex = ("gram", "cross", "target_squares")

    def __init__(self, statistics: Statistics, intercept: bool, origin: Array | float) -> None:
        guess, _ = pooled_least_squares(statistics, intercept)
        self.origin = np.zeros_like(guess)
        self.origin[:, -1] = origin
        super().__init__(statistics, guess + self.origin, intercept)
        self.gram, self.cross = averages(statistics, "gram"), averages(statistics, "cross")
        self.target_squares = averages(statistics, "target_squares")
        self.decomposition: tuple[Array, Array, Array] | None = None

    def take(self, vertices: slice) -> Self:
        block = super().take(vertices)
        block.decomposition = None
        return block

    def mean_squares(self, theta: Array) -> Array:
        """The mean squared residual of each vertex and output."""
        x = theta.reshape(self.cross.shape) - self.origin
        return np.maximum(self.target_squares + (x * (x @ self.gram - 2 * self.cross)).sum(2), 0.0)

    def value(self, theta: Array) -> Array:
        return self.mean_squares(theta).sum(axis=1) / 2

    def gradient(self, theta: Array) -> Array:
        x = theta.reshape(self.cross.shape) - self.origin
        return (x @ self.gram - self.cross).reshape(theta.shape)

    def prox(self, v: Array, step: Array, accuracy: float) -> Array:
        spectra, vectors, cross = self._decomposed()
        root, steps = np.sqrt(self.balance), step[:, None, None]
        rotated = ((v.reshape(cross.shape) - self.origin) * root) @ vectors
        move = steps * (cross - spectra[:, None] * rotated) / (1 + steps * spectra[:, None])
        return v + (move @ vectors.transpose(0, 2, 1) / root).reshape(v.shape)

    def curvature(self, theta: Array) -> Array:
        return positive_extremes(self._decomposed()[0])

    def work(self) -> Array:
        return np.full(len(self.counts), 4.0 * self.layout.size * (len(self.balance) + 5))

    def _decomposed(self) -> tuple[Array, Array, Array]:
        """The balanced Gram matrices' eigenvalues and eigenvectors, and X'y in their basis."""
        if self.decomposition is None:
            root = np.sqrt(self.balance)
            spectra, vectors = np.linalg.eigh(self.gram / np.outer(root, root))
            seen = spectra > NEGLIGIBLE * spectra[:, -1:]
            cross = (self.cross / root) @ vectors * seen[:, None]
            self.decomposition = spectra * seen, vectors, cross
        return self.decomposition


class RowLoss(LinearLoss):
    """A linear model that needs its rows. Only a block's methods read them."""

    per_vertex: ClassVar[tuple[str, ...]] = ("rows",)

    def __init__(self, statistics: Statistics, first_guess: Array, intercept: bool) -> None:
        super().__init__(statistics, first_guess, intercept)
        self.rows: VertexRows = statistics["rows"]

    def arrays(self) -> tuple[Array, Array, Array, Array]:
        arrays = self.rows.arrays
        return arrays["X"], arrays["y"], arrays["weight"], self.rows.offsets

    def divisors(self) -> Array:
        return np.where(self.counts > 0, self.counts, 1.0)

    def work(self) -> Array:
        # Weights may be of any size, so counts stand for rows only when the rows are elsewhere.
        sizes = self.rows.sizes() if isinstance(self.rows, VertexRows) else self.counts
        size = self.layout.size
        return sizes * (8.0 * size + 60.0) + min(size, 200) ** 3 / 3 + 100.0 * size
