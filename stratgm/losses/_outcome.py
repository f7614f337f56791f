"""The losses of an outcome with no features: ``A(theta) - mean . theta`` in natural parameters."""

from typing import Any

import numpy as np
from scipy import special

from stratgm._typing import Array
from stratgm.losses._base import Loss
from stratgm.losses._descent import Descent, dots


def expectation(family: str, theta: Array) -> Array:
    """The mean outcome, which is the gradient of A."""
    if family == "categorical":
        return special.softmax(theta, axis=1)
    if family == "bernoulli":
        return special.expit(theta)
    return np.exp(theta) if family == "poisson" else theta


class OutcomeLoss(Loss):
    """``means`` (K, d) are the average outcomes, or the shares of the categories.

    The Gaussian loss is the mean of ``|x - theta|^2 / 2``, which also needs each column's
    variance within each vertex.
    """

    per_vertex = ("means", "variances")

    def __init__(self, family: str, counts: Array, means: Array, variances: Array) -> None:
        super().__init__(counts, means.shape[1])
        self.family, self.means, self.variances = family, means, variances
        pooled = counts @ means / counts.sum()
        if family == "gaussian":
            self.first_guess = pooled
        elif family == "bernoulli":
            self.first_guess = special.logit(pooled.clip(1e-9, 1 - 1e-9))
        else:
            logs = np.log(np.where(pooled > 0, pooled, 1e-3))
            self.first_guess = logs - (family == "categorical") * logs.mean()

    def derivatives(self, members: Array | slice, theta: Array) -> tuple[Array, Array]:
        means = self.means[members]
        gradient = expectation(self.family, theta) - means
        if self.family == "gaussian":
            terms = (gradient**2 + self.variances[members]) / 2
        elif self.family == "poisson":
            terms = np.exp(theta) - means * theta
        elif self.family == "bernoulli":
            terms = ((theta > 0) - means) * theta + np.log1p(np.exp(-np.abs(theta)))
        else:
            terms = -means * special.log_softmax(theta, axis=1)
        return terms.sum(axis=1), gradient

    def value(self, theta: Array) -> Array:
        return self.derivatives(slice(None), theta)[0]

    def gradient(self, theta: Array) -> Array:
        return expectation(self.family, theta) - self.means

    def prox(self, v: Array, step: Array, accuracy: float) -> Array:
        if self.family == "gaussian":
            return v + (step / (1 + step))[:, None] * (self.means - v)
        return _Newton.of(self).prox(self, v, step, accuracy)

    def start(self) -> Array:
        return np.tile(self.first_guess, (len(self.counts), 1))

    def curvature(self, theta: Array) -> Array:
        if self.family == "gaussian":
            return np.ones((len(theta), 2))
        spread = expectation(self.family, theta)
        spread = spread if self.family == "poisson" else spread * (1 - spread)
        return np.column_stack([spread.min(axis=1), spread.max(axis=1)])

    def work(self) -> Array:
        return np.full(len(self.counts), 300.0 * self.layout.size)


class _Newton(Descent):
    """The Hessian is diagonal, less one outer product for categories."""

    is_newton = True

    def evaluate(self, loss: Any, members: Array, theta: Array) -> tuple[Array, Array]:
        return loss.derivatives(members, theta)

    def direction(self, loss: Any, members: Array, step: Array, gradient: Array) -> Array:
        mean = expectation(loss.family, self.x[members])
        bend = step[:, None] * (mean * (1 - mean) if loss.family == "bernoulli" else mean)
        if loss.family == "categorical":  # Sherman and Morrison, with sum(mean) = 1
            share = mean / (1 + bend)
            gradient = gradient + bend * (dots(share, gradient) / share.sum(axis=1))[:, None]
        return -gradient / (1 + bend)
