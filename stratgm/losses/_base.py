"""The interface between a vertex type and the solver."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np

from stratgm._typing import Array
from stratgm.losses._layout import Layout
from stratgm.losses._quasi_newton import prox_from_gradient


class Loss(ABC):
    """The average loss of every vertex, as a convex function of a packed real parameter.

    A parameter array ``theta`` has shape (K, d): one row per vertex. A subclass calls
    ``super().__init__``, names its per-vertex attributes in ``per_vertex``, and defines `value`
    and either `prox` or `gradient`. The other methods are optional and only make the solver
    faster. Each worker gets its own copy from `take`, on which it may keep state between
    calls. The arrays that the methods receive may be read-only.

    Parameters
    ----------
    counts : array of shape (K,)
        The number of samples at each vertex.
    layout : int or Layout
        The number of columns d, each of which is then a link, or their grouping into links.
    """

    per_vertex: ClassVar[tuple[str, ...]] = ()
    """Names of the attributes, besides ``counts``, that are sliced along the vertices."""

    def __init__(self, counts: Array, layout: int | Layout) -> None:
        self.counts: Array = np.asarray(counts, dtype=float)
        if self.counts.ndim != 1 or not (np.isfinite(self.counts) & (self.counts >= 0)).all():
            raise ValueError("counts must hold one non-negative number per vertex")
        self.layout = layout if isinstance(layout, Layout) else Layout(np.ones(layout, int))

    @abstractmethod
    def value(self, theta: Array) -> Array:
        """The average loss of each vertex, shape (K,); infinite outside the domain.

        At a vertex with no samples, only whether the value is infinite matters.
        """

    def gradient(self, theta: Array) -> Array:
        """The gradient of `value`, shape (K, d)."""
        raise NotImplementedError

    def prox(self, v: Array, step: Array, accuracy: float) -> Array:
        """Row by row, the x that minimises ``step * value(x) + |x - v|^2 / 2``.

        ``step`` has shape (K,). It is 0 at a vertex with no samples, where the prox projects on
        the closure of the domain. Squared distances are weighted by the layout's metric.
        ``accuracy`` is the relative error allowed in x, which an iterative prox may use.

        By default it is found from `value` and `gradient` by a quasi-Newton method.
        """
        return prox_from_gradient(self, v, step, accuracy)

    def start(self) -> Array:
        """A first guess inside the domain, shape (K, d). The pooled fit is a good one."""
        return np.zeros((len(self.counts), self.layout.size))

    def curvature(self, theta: Array) -> Array | None:
        """Estimates of the least and greatest eigenvalue of each Hessian, shape (K, 2).

        ``theta`` is the start, or the result of the last `prox`. Eigenvalues are relative to
        ``layout.metric``. Where a Hessian is singular, give its least positive eigenvalue. The
        solver takes its first step sizes from them and guards its stopping rule with the least.
        """
        return None

    def repair(self, theta: Array) -> Array:
        """Move rows that are just outside the domain into it, keeping links that are zero."""
        return theta

    def work(self) -> Array:
        """A rough count of the arithmetic in one `prox` of each vertex, shape (K,)."""
        return np.full(len(self.counts), 20.0 * self.layout.size)

    def take(self, vertices: slice) -> Self:
        """The same loss for a range of vertices."""
        block = copy.copy(self)
        vars(block).pop("_descent", None)  # the warm start of the default prox
        for name in {"counts", *self.per_vertex}:
            setattr(block, name, getattr(self, name)[vertices])
        return block


def takes_any_vertices(loss: Loss) -> bool:
    """Whether `take` also accepts an array of vertices, which a user's own need not."""
    if type(loss).__module__.startswith("stratgm."):
        return True
    is_plain = all(isinstance(getattr(loss, name), np.ndarray) for name in loss.per_vertex)
    return is_plain and not defines(loss, "take")


def defines(loss: Loss, method: str) -> bool:
    """Whether the loss's class has its own version of an optional method."""
    return getattr(type(loss), method) is not getattr(Loss, method)


def typical_curvature(loss: Loss, theta: Array) -> Array:
    """The geometric mean of the extreme curvatures of each vertex, relative to the metric."""
    extremes = loss.take(slice(None)).curvature(theta)
    if extremes is None:
        return np.ones(len(theta))
    middle = np.sqrt(np.abs(extremes)).prod(axis=1)
    known = np.isfinite(middle) & (middle > 0)
    return np.where(known, middle, np.median(middle[known]) if known.any() else 1.0)
