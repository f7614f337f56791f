"""The logistic, softmax and Poisson losses of a linear predictor."""

from __future__ import annotations

from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._linear import LOGISTIC, POISSON, SOFTMAX, row_sums
from stratgm.losses._descent import Descent, solve_shifted
from stratgm.losses._linear import RowLoss, Statistics, positive_extremes
from stratgm.losses._quasi_newton import LimitedMemory

# With more parameters per vertex than this, Hessians cost more than the steps that they save.
MOST_FOR_NEWTON = 200


class GeneralizedLinearLoss(RowLoss):
    """The start is the pooled model with no slopes."""

    def __init__(self, statistics: Statistics, kind: str, intercept: bool) -> None:
        totals = np.atleast_1d(statistics["totals"].sum(axis=0))
        level = np.log(np.where(totals > 0, totals / statistics["counts"].sum(), 1e-3))
        if kind == "poisson":
            self.family = POISSON
        elif len(totals) == 2:
            self.family, level = LOGISTIC, np.diff(level)
        else:
            self.family, level = SOFTMAX, level - level.mean()
        guess = np.zeros((len(level), statistics["sums"].shape[1]))
        guess[:, -1] = level * intercept
        super().__init__(statistics, guess, intercept)

    def derivatives(
        self, members: Array, theta: Array, hessian: bool = False
    ) -> tuple[Array, Array, Array]:
        """The average loss of some vertices, its gradient and, if asked for, its Hessian."""
        f, g, h = row_sums(self.family, 0.0, self.arrays(), members, theta, hessian)
        counts = self.divisors()[members]
        return f / counts, g / counts[:, None], h / counts[: len(h), None, None]

    def value(self, theta: Array) -> Array:
        return self.derivatives(np.arange(len(theta)), theta)[0]

    def gradient(self, theta: Array) -> Array:
        return self.derivatives(np.arange(len(theta)), theta)[1]

    def prox(self, v: Array, step: Array, accuracy: float) -> Array:
        method = _Newton if self.layout.size <= MOST_FOR_NEWTON else _ManyParameters
        return method.of(self).prox(self, v, step, accuracy)

    def curvature(self, theta: Array) -> Array | None:
        if self.layout.size > MOST_FOR_NEWTON:
            return None
        newton = _Newton.of(self)
        if not newton.started:
            newton.refresh(self, np.arange(len(theta)), theta)
        return positive_extremes(np.linalg.eigvalsh(np.nan_to_num(newton.hessians, posinf=0.0)))


class _OnSomeVertices(Descent):
    def evaluate(self, loss: Any, members: Array, theta: Array) -> tuple[Array, Array]:
        return loss.derivatives(members, theta)[:2]


class _ManyParameters(_OnSomeVertices, LimitedMemory):
    pass


class _Newton(_OnSomeVertices):
    """Keeps each Hessian for as long as its steps converge fast, so most steps cost a gradient."""

    is_newton = True

    def __init__(self, loss: GeneralizedLinearLoss) -> None:
        super().__init__(loss)
        self.hessians = np.zeros((*self.x.shape, self.x.shape[1]))
        self.stale = np.ones(len(self.x), bool)

    def refresh(self, loss: Any, members: Array, theta: Array) -> None:
        hessians = loss.derivatives(members, theta, hessian=True)[2]
        self.hessians[members] = hessians / np.outer(self.root, self.root)

    def learn(self, members: Array, moved: Array, turned: Array, slow: Array) -> None:
        self.stale[members] = slow

    def direction(self, loss: Any, members: Array, step: Array, gradient: Array) -> Array:
        if len(stale := members[self.stale[members]]):
            self.refresh(loss, stale, self.x[stale] / self.root)
            self.stale[stale] = False
        return solve_shifted(self.hessians[members], step, gradient)
