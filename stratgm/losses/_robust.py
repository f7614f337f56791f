"""The Huber and quantile losses of a linear predictor."""

from __future__ import annotations

from typing import Self

import numpy as np
from scipy import special

from stratgm._typing import Array
from stratgm.kernels._linear import HUBER, QUANTILE, row_sums
from stratgm.kernels._piecewise import piecewise_prox
from stratgm.losses._linear import (
    RowLoss,
    Statistics,
    averages,
    pooled_least_squares,
    positive_extremes,
)


def normal_density_at_quantile(quantile: float) -> float:
    return float(np.exp(-(special.ndtri(quantile) ** 2) / 2) / np.sqrt(2 * np.pi))


class RobustLoss(RowLoss):
    """``shape`` is Huber's delta, or the quantile. The statistics are of ``y - origin``.

    The start and the curvature are those that normal residuals around the pooled least-squares
    fit would give, since the quantile loss itself has no curvature.
    """

    per_vertex = ("rows", "gram")

    def __init__(
        self,
        statistics: Statistics,
        kind: str,
        shape: float,
        intercept: bool,
        origin: Array | float,
    ) -> None:
        guess, (self.noise_scale,) = pooled_least_squares(statistics, intercept)
        if kind == "huber":
            self.family, self.bounds = HUBER, (-shape, shape)
            self.bend = special.erf(shape / self.noise_scale / np.sqrt(2))
        else:
            self.family, self.bounds = QUANTILE, (shape - 1, shape)
            # Residuals far below the fit itself say that the data is exact, not that it is stiff.
            spread = np.sqrt(statistics["target_squares"].sum() / statistics["counts"].sum())
            self.bend = normal_density_at_quantile(shape) / max(self.noise_scale, 1e-3 * spread)
            guess[:, -1] += intercept * self.noise_scale * special.ndtri(shape)
        self.origin = np.zeros_like(guess)
        self.origin[:, -1] = origin
        super().__init__(statistics, guess + self.origin, intercept)
        self.shape, self.gram = shape, averages(statistics, "gram")
        self.state: tuple[Array, Array, Array | None] | None = None  # v, x and the multipliers
        self.extremes: Array | None = None

    def take(self, vertices: slice) -> Self:
        block = super().take(vertices)
        block.state = block.extremes = None
        return block

    def value(self, theta: Array) -> Array:
        return self._sums(theta)[0] / self.divisors()

    def gradient(self, theta: Array) -> Array:
        return self._sums(theta)[1] / self.divisors()[:, None]

    def prox(self, v: Array, step: Array, accuracy: float) -> Array:
        X, y, weight, offsets = self.arrays()
        v = v - self.origin
        if self.state is None:
            anchors = np.zeros(len(y)) if self.family == QUANTILE else None
            self.state = np.full(v.shape, np.inf), np.array(v, order="C"), anchors
        previous, x, anchors = self.state
        movement = np.sqrt((v - previous) ** 2 @ self.balance)
        rows, steps = (X, y[:, 0], weight, offsets), step / self.divisors()
        piecewise_prox(rows, self.bounds, v, steps, self.balance, x, anchors, movement, accuracy)
        previous[:] = v
        return x + self.origin

    def curvature(self, theta: Array) -> Array:
        if self.extremes is None:
            balanced = self.gram / np.sqrt(np.outer(self.balance, self.balance))
            self.extremes = self.bend * positive_extremes(np.linalg.eigvalsh(balanced))
        return self.extremes

    def _sums(self, theta: Array) -> tuple[Array, Array, Array]:
        members = np.arange(len(theta))
        return row_sums(self.family, self.shape, self.arrays(), members, theta - self.origin)
