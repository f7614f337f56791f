"""What the columns of a packed parameter array stand for."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from stratgm._typing import Array


class Layout:
    """The links of a parameter: runs of adjacent columns that penalties treat as one.

    The link norm of a parameter is ``P = sum(weights[l] * norm(columns of link l))``. Every
    per-link argument may also be one value for all links.

    Parameters
    ----------
    sizes : array of shape (n_links,)
        The number of columns in each link.
    diagonal : Boolean array of shape (n_links,), default False
        Links that are left out of ``P`` unless asked for, such as an intercept.
    weights : array of shape (n_links,), default 1
        The factor on each link's norm.
    zeros : Boolean array of shape (n_links,), default False
        Links held at zero.
    norm : {2, 1, inf}, default 2
        The norm within a link.
    entry_weights : array of shape (size,), default 1
        Factors on the columns inside the norm, for the norms 1 and inf.
    metric : array of shape (n_links,), default 1
        The weight of each link's squared distance in the loss's prox. A loss whose columns
        differ much in curvature uses it as a preconditioner. Each distinct value costs one
        linear system, so round to a few.
    entry_metric : array of shape (size,), default 1
        Further factors on ``metric`` for the columns within a link, for the norm 2.

    Examples
    --------
    >>> Layout([1, 1, 1], diagonal=[False, False, True]).size  # two slopes and an intercept
    3
    """

    def __init__(
        self,
        sizes: Any,
        *,
        diagonal: Any = False,
        weights: Any = 1.0,
        zeros: Any = False,
        norm: float = 2,
        entry_weights: Any = 1.0,
        metric: Any = 1.0,
        entry_metric: Any = 1.0,
    ) -> None:
        self.sizes: Array = np.asarray(sizes, dtype=np.int64)
        if self.sizes.ndim != 1 or not self.sizes.size or (self.sizes < 1).any():
            raise ValueError("sizes must list the positive number of columns of each link")
        if float(norm) not in (1, 2, np.inf):
            raise ValueError(f"norm must be 1, 2 or inf, not {norm!r}")
        self.sizes = compact(self.sizes)
        self.size = int(self.sizes.sum())
        self.norm = float(norm)
        n_links = len(self.sizes)
        self.diagonal = _spread("diagonal", diagonal, n_links, bool)
        self.weights = _spread("weights", weights, n_links, float)
        self.zeros = _spread("zeros", zeros, n_links, bool)
        self.metric = _spread("metric", metric, n_links, float)
        self.entry_weights = _spread("entry_weights", entry_weights, self.size, float)
        if self.norm == 2 and (self.entry_weights != 1).any():
            raise ValueError("entry_weights are for the norms 1 and inf; use weights with norm 2")
        self.entry_metric = _spread("entry_metric", entry_metric, self.size, float)
        self._is_even = bool((self.entry_metric == 1).all())
        if self.norm != 2 and not self._is_even:
            raise ValueError("entry_metric is for the norm 2")
        for name in ("metric", "entry_metric", "entry_weights"):
            if not (getattr(self, name) > 0).all():
                raise ValueError(f"{name} must be positive")

    @cached_property
    def _starts(self) -> Array:
        """The first column of each link, and then the number of columns."""
        return np.concatenate([[0], np.cumsum(self.sizes)])

    @property
    def _column_metric(self) -> Array:
        metric = self._per_column(self.metric)
        return metric if self._is_even else metric * self.entry_metric

    def _per_column(self, per_link: Array) -> Array:
        if len(self.sizes) == self.size:
            return per_link
        if per_link.strides == (0,):
            return np.broadcast_to(per_link[0], self.size)
        return np.repeat(per_link, self.sizes)

    def _penalized(self, diagonal: bool) -> Array:
        """Each link's factor in P, with or without the diagonal links."""
        return self.weights * (diagonal | ~self.diagonal)

    def _columns(self, links: slice) -> slice:
        return slice(int(self.sizes[: links.start].sum()), int(self.sizes[: links.stop].sum()))

    def _columns_of(self, links: Array) -> Array:
        sizes = self.sizes[links]
        offsets = self._starts[links] - (np.cumsum(sizes) - sizes)
        return np.repeat(offsets, sizes) + np.arange(sizes.sum())

    def _take(self, links: slice | Array) -> Layout:
        columns = self._columns(links) if isinstance(links, slice) else self._columns_of(links)
        return Layout(
            self.sizes[links],
            diagonal=self.diagonal[links],
            weights=self.weights[links],
            zeros=self.zeros[links],
            norm=self.norm,
            entry_weights=self.entry_weights[columns],
            metric=self.metric[links],
            entry_metric=self.entry_metric[columns],
        )


def _spread(name: str, value: Any, length: int, dtype: type) -> Array:
    array: Array = np.asarray(value, dtype=dtype)
    if array.shape not in ((), (length,)):
        raise ValueError(f"{name} has shape {array.shape}; give one value or {length} values")
    return compact(np.broadcast_to(array, length))


def compact(values: Array) -> Array:
    """The same vector, taking no memory if it is constant; then it is read-only.

    With a single vertex, every vector of one number per column is as large as the parameter.
    """
    is_constant = values.strides == (0,) or (values == values[0]).all()
    return np.broadcast_to(values[0], len(values)) if is_constant else values


def balancing_factors(variances: Array) -> Array:
    """Powers of two near ``variances`` over their median, from which to build a metric.

    Rounding keeps the distinct values few and makes the scaling exact in floating point.
    """
    positive = variances > 0
    if not positive.any():
        return np.ones_like(variances)
    exponents = np.log2(variances, where=positive, out=np.zeros_like(variances))
    return np.exp2(np.round(exponents - np.median(exponents[positive])) * positive)
