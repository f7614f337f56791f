"""A regression of log variance under Student's t, with one vertex for each series.

With ``eta = features @ theta``, a row with the square y has the loss
``eta + (df + 1) log(1 + y exp(-eta) / (df - 2))``: twice the negative log-likelihood of a t
variable of variance ``exp(eta)``. It is convex in eta, and its slope is bounded, so that one crash
does not set the coefficients as it would under the Gaussian loss.

The prox is Newton's method, and keeps each vertex's quadratic model between calls. The third
derivative in eta is at most the second, which bounds the model's error. So the rows are read again
only once the solver has moved far enough for that error to matter.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from stratgm._typing import Array
from stratgm.losses._base import Loss

MAX_STEPS = 100


class VolatilityLoss(Loss):
    """For each vertex, ``features`` has an array of shape (N, d) and ``squares`` one of (N,)."""

    per_vertex = ("features", "logs", "grams", "anchors", "slopes", "hessians")

    def __init__(self, features: Sequence[Array], squares: Sequence[Array], df: float) -> None:
        n_vertices, d = len(features), features[0].shape[1]
        super().__init__(np.array([len(y) for y in squares]), d)
        logs = (np.log(np.maximum(y / (df - 2), 1e-300)) for y in squares)
        self.features, self.logs, self.df = (
            np.fromiter(features, object),
            np.fromiter(logs, object),
            df,
        )
        self.grams = np.array([F.T @ F / max(len(F), 1) for F in features])
        self.anchors, self.slopes = np.zeros((2, n_vertices, d))
        self.hessians = np.zeros((n_vertices, d, d))
        for k in np.flatnonzero(self.counts).tolist():
            self.slopes[k], self.hessians[k] = self._derivatives(k, self.anchors[k])

    def value(self, theta: Array) -> Array:
        values = np.zeros(len(theta))
        for k in np.flatnonzero(self.counts):
            eta = self.features[k] @ theta[k]
            excess = self.logs[k] - eta
            softplus = np.maximum(excess, 0) + np.log1p(np.exp(-np.abs(excess)))
            values[k] = (eta.sum() + (self.df + 1) * softplus.sum()) / len(eta)
        return values

    def prox(self, v: Array, step: Array, accuracy: float) -> Array:
        identity, step = np.eye(v.shape[1]), step[:, None]
        for _ in range(MAX_STEPS):
            pull = v - self.anchors - step * self.slopes
            moves = np.linalg.solve(identity + step[:, None] * self.hessians, pull[:, :, None])[
                ..., 0
            ]
            x = self.anchors + moves
            errors = self._mean_square(moves) / 2 * (step[:, 0] > 0)
            allowed = max(accuracy, 1e-14) * np.sqrt(self._mean_square(x) + 1e-6)
            if not len(stale := np.flatnonzero(errors > allowed)):
                break
            self._move_anchors(stale, moves)
        return x

    def curvature(self, theta: Array) -> Array:
        values = np.linalg.eigvalsh(self.grams) * self.df / (self.df + 3)  # of expected Hessians
        greatest = np.maximum(values[:, -1:], 1e-3)
        least = np.where(values > 1e-6 * greatest, values, greatest).min(axis=1)
        return np.column_stack([least, greatest])

    def work(self) -> Array:
        return (self.counts + self.layout.size) * self.layout.size**2

    def _mean_square(self, theta: Array) -> Array:
        """Of ``features @ theta``."""
        return np.abs(((self.grams @ theta[:, :, None])[:, :, 0] * theta).sum(axis=1))

    def _move_anchors(self, vertices: Array, moves: Array) -> None:
        """A Newton step that moves eta by at most m descends if shortened by log(1 + m) / m."""
        # Copies, since the blocks that `take` makes are views of one loss.
        anchors, slopes, hessians = self.anchors.copy(), self.slopes.copy(), self.hessians.copy()
        for k in vertices:
            reach = max(np.abs(self.features[k] @ moves[k]).max(), 1e-12)
            anchors[k] += moves[k] * np.log1p(reach) / reach
            slopes[k], hessians[k] = self._derivatives(k, anchors[k])
        self.anchors, self.slopes, self.hessians = anchors, slopes, hessians

    def _derivatives(self, k: int, theta: Array) -> tuple[Array, Array]:
        F = self.features[k]
        tail = expit(self.logs[k] - F @ theta)
        weighted = F.T * np.sqrt((self.df + 1) * tail * (1 - tail))
        return (1 - (self.df + 1) * tail) @ F / len(F), weighted @ weighted.T / len(F)
