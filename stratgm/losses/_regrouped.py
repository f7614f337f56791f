"""A loss whose links are unions of another loss's links.

Penalties need each link in adjacent columns, while a loss's kernels need their own order. So this
permutes the columns on the way in and out, which costs little beside a prox.
"""

from typing import Any, Self

import numpy as np

from stratgm._typing import Array
from stratgm.losses._base import Loss
from stratgm.losses._layout import Layout


class RegroupedLoss(Loss):
    """Link l of ``inner`` joins the link ``link_of[l]``, which has the Euclidean norm.

    A joined link is diagonal if any of its members is, and then has their weight. It is held at
    zero if all of them are.
    """

    def __init__(self, inner: Loss, link_of: Array) -> None:
        old = inner.layout
        self.inner, self.link_of = inner, link_of
        self.order = np.argsort(old._per_column(link_of), kind="stable")
        self.back = np.argsort(self.order)
        sizes = np.bincount(link_of, old.sizes).astype(np.int64)
        weights = np.full(len(sizes), np.inf)
        np.minimum.at(weights, link_of, old.weights)
        by_column = old._column_metric[self.order]
        metric = by_column[np.cumsum(sizes) - sizes]
        layout = Layout(
            sizes,
            diagonal=np.bincount(link_of, old.diagonal) > 0,
            weights=weights,
            zeros=np.bincount(link_of, ~old.zeros) == 0,
            metric=metric,
            entry_metric=by_column / np.repeat(metric, sizes),
        )
        super().__init__(inner.counts, layout)
        self.is_finite_at_zero = getattr(inner, "is_finite_at_zero", False)

    def to_inner(self, theta: Array) -> Array:
        return np.take(theta, self.back, axis=-1)

    def from_inner(self, theta: Array) -> Array:
        return np.take(theta, self.order, axis=-1)

    def take(self, vertices: slice) -> Self:
        block = super().take(vertices)
        block.inner = self.inner.take(vertices)
        return block

    def value(self, theta: Array) -> Array:
        return self.inner.value(self.to_inner(theta))

    def gradient(self, theta: Array) -> Array:
        return self.from_inner(self.inner.gradient(self.to_inner(theta)))

    def prox(self, v: Array, step: Array, accuracy: float) -> Array:
        return self.from_inner(self.inner.prox(self.to_inner(v), step, accuracy))

    def start(self) -> Array:
        return self.from_inner(self.inner.start())

    def curvature(self, theta: Array) -> Any:
        return self.inner.curvature(self.to_inner(theta))

    def is_definite(self) -> Array:
        known = getattr(self.inner, "is_definite", None)
        return known() if known else np.zeros(len(self.counts), bool)

    def repair(self, theta: Array) -> Array:
        return self.from_inner(self.inner.repair(self.to_inner(theta)))

    def work(self) -> Array:
        return self.inner.work()
