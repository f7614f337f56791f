"""A regression of log variance under Student's t, with one vertex for each series.

With ``eta = features @ theta``, a row with the square y has the loss
``eta + (df + 1) log(1 + y exp(-eta) / (df - 2))``: twice the negative log-likelihood of a t
variable of variance ``exp(eta)``. It is convex in eta, and its slope is bounded, so that one crash
does not set the coefficients as it would under the Gaussian loss.
"""

import numpy as np
from scipy.special import expit

from stratgm._typing import Array
from stratgm.losses._base import Loss

MAX_STEPS = 50


class VolatilityLoss(Loss):
    """``features`` has shape (K, T, d), and ``squares`` (K, T), with NaN where there is no row."""

    per_vertex = ("features", "logs", "shares", "values", "vectors", "last")

    def __init__(self, features: Array, squares: Array, df: float) -> None:
        seen = ~np.isnan(squares)
        super().__init__(seen.sum(axis=1), features.shape[2])
        self.features, self.df = features, df
        self.shares = seen / np.maximum(self.counts, 1)[:, None]
        self.logs = np.log(np.maximum(np.where(seen, squares, 0) / (df - 2), 1e-300))
        grams = np.array([(F.T * w) @ F for F, w in zip(features, self.shares, strict=True)])
        values, self.vectors = np.linalg.eigh(grams * df / (df + 3))  # the expected Hessians
        self.values = np.maximum(values, 0)
        self.last = np.zeros(values.shape)

    def value(self, theta: Array) -> Array:
        eta = _times(self.features, theta)
        return (self.shares * (eta + (self.df + 1) * np.logaddexp(0, self.logs - eta))).sum(axis=1)

    def gradient(self, theta: Array) -> Array:
        return self._gradient(expit(self.logs - _times(self.features, theta)))

    def prox(self, v: Array, step: Array, accuracy: float) -> Array:
        """Fisher scoring from the last result, with the length of each step set by Newton's rule.

        The loss's third derivative in eta is at most its second. So a Newton step that moves no
        eta by more than m descends once it is shortened by log(1 + m) / m.
        """
        x, step = np.where(step[:, None] > 0, self.last, v), step[:, None]
        eta = _times(self.features, x)
        for _ in range(MAX_STEPS):
            tail = expit(self.logs - eta)
            slope = step * self._gradient(tail) + x - v
            along = _times(self.vectors.transpose(0, 2, 1), slope) / (1 + step * self.values)
            direction = _times(self.vectors, along)
            change = _times(self.features, direction)
            bend = (self.df + 1) * (self.shares * tail * (1 - tail) * change**2).sum(axis=1)
            bend = step[:, 0] * bend + (direction**2).sum(axis=1)
            length = (slope * direction).sum(axis=1) / np.maximum(bend, 1e-300)
            reach = np.maximum(length * np.abs(change).max(axis=1), 1e-12)
            length = (length * np.log1p(reach) / reach)[:, None]
            x, eta = x - length * direction, eta - length * change
            if np.linalg.norm(direction) <= accuracy * np.linalg.norm(x):
                break
        self.last = x
        return x.copy()

    def curvature(self, theta: Array) -> Array:
        greatest = np.maximum(self.values[:, -1:], 1e-3)
        least = np.where(self.values > 1e-6 * greatest, self.values, greatest).min(axis=1)
        return np.column_stack([least, greatest])

    def work(self) -> Array:
        return np.full(len(self.counts), 10.0 * self.features[0].size)

    def _gradient(self, tail: Array) -> Array:
        slopes = self.shares * (1 - (self.df + 1) * tail)
        return (slopes[:, None] @ self.features)[:, 0]


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]
