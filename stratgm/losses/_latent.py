"""The loss of a precision that is sparse less low rank: ``f(theta - L)`` with L semidefinite.

Hidden factors add a matrix of low rank to the precision of the observed variables (Chandrasekaran,
Parrilo and Willsky 2012). Column 2j of the parameter is column j of theta, and column 2j + 1 that
of L, so any block of links holds both. The prox alternates between the precision, by the prox of
f, and L, by a projection.
"""

from typing import Self

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._low_rank import PositivePart
from stratgm.losses._base import Loss
from stratgm.losses._gaussian import GaussianLoss
from stratgm.losses._layout import Layout
from stratgm.losses._regrouped import RegroupedLoss

MOST_SWEEPS = 50  # each at least halves the error
ROUNDING = 1e-15
ROUGHER = 5.0  # a single sweep is inexact anyway, so its two steps need less accuracy


def paired(sparse: Array, low_rank: Array) -> Array:
    both = np.empty((*sparse.shape[:-1], 2 * sparse.shape[-1]))
    both[..., ::2], both[..., 1::2] = sparse, low_rank
    return both


class LatentLoss(Loss):
    """``inner`` is f. Its value is taken to be finite only where L is a result of the prox.

    With ``prices`` (K,), the loss includes ``prices * tr L`` and no other term may act on L. The L
    that the prox is given is then the last iterate's, and one sweep from there is enough: the
    iteration becomes ADMM in three blocks, whose fixed points are the same.
    """

    def __init__(self, inner: Loss, prices: Array | None) -> None:
        old = inner.layout
        layout = Layout(
            2 * old.sizes,
            diagonal=old.diagonal,
            weights=old.weights,
            metric=old.metric,
            entry_metric=np.repeat(old.entry_metric, 2),
        )
        super().__init__(inner.counts, layout)
        self.inner, self.prices = inner, prices
        gaussian = inner.inner if isinstance(inner, RegroupedLoss) else inner
        assert isinstance(gaussian, GaussianLoss)
        self.packing, self.balance = gaussian.packing, np.sqrt(old._column_metric)
        self.identity = self._from_packed(1.0 * (np.arange(old.size) < self.packing.n))
        self.positive_part = PositivePart(self.packing)
        self.last: Array | None = None  # the L of the last prox

    def take(self, vertices: slice) -> Self:
        block = super().take(vertices)
        block.inner, block.last = self.inner.take(vertices), None
        block.prices = None if self.prices is None else self.prices[vertices]
        block.positive_part = PositivePart(self.packing)
        return block

    def value(self, theta: Array) -> Array:
        value = self.inner.value(theta[:, ::2] - theta[:, 1::2])
        if self.prices is None:
            return value
        return value + self.prices * (theta[:, 1::2] @ self.identity)

    def gradient(self, theta: Array) -> Array:
        """For the start alone. On L it is zero, as at the solution if nothing else acts there."""
        gradient = self.inner.gradient(theta[:, ::2] - theta[:, 1::2])
        return paired(gradient, np.zeros(gradient.shape))

    def prox(self, v: Array, step: Array, accuracy: float) -> Array:
        target, pull = np.ascontiguousarray(v[:, ::2]), v[:, 1::2]
        accuracy *= 1.0 if self.prices is None else ROUGHER
        error = accuracy * np.linalg.norm(target * self.balance, axis=1)
        if self.prices is not None:
            precision = self.inner.prox(target - pull, step, accuracy)
            rest = (
                target - precision - np.outer(step * self.prices, self.identity / self.balance**2)
            )
            rest[step == 0] = 0.0  # without rows, L would only cost
            low_rank = self._project(rest, error)
        else:
            low_rank = pull if self.last is None else self.last
            for _ in range(MOST_SWEEPS):
                precision = self.inner.prox(target - low_rank, step, accuracy)
                before, low_rank = low_rank, self._project((target - precision + pull) / 2, error)
                change = np.linalg.norm((low_rank - before) * self.balance)
                if change <= max(accuracy, ROUNDING) * np.linalg.norm(target * self.balance):
                    break
        self.last = low_rank
        return paired(precision + low_rank, low_rank)

    def start(self) -> Array:
        start = self.inner.start()
        return paired(start, np.zeros(start.shape))

    def curvature(self, theta: Array) -> Array | None:
        return self.inner.curvature(theta[:, ::2] - theta[:, 1::2])

    def repair(self, theta: Array) -> Array:
        sparse, low_rank = theta[:, ::2], theta[:, 1::2]
        precision = sparse - low_rank
        return paired(sparse + (self.inner.repair(precision) - precision), low_rank)

    def work(self) -> Array:
        return 2 * self.inner.work()

    def _project(self, matrices: Array, error: Array) -> Array:
        """On the semidefinite cone, which balancing the variables leaves as it is."""
        balanced = matrices * self.balance
        if isinstance(self.inner, RegroupedLoss):
            balanced = self.inner.to_inner(balanced)
        return self._from_packed(self.positive_part(balanced, error)) / self.balance

    def _from_packed(self, packed: Array) -> Array:
        return self.inner.from_inner(packed) if isinstance(self.inner, RegroupedLoss) else packed
