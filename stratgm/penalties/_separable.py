"""Local penalties that split by link, which the consensus step applies directly."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from stratgm._checks import non_negative
from stratgm._typing import Array
from stratgm.kernels._jit import read_only
from stratgm.kernels._links import (
    euclidean_norms,
    shrink_entries,
    shrink_euclidean,
    shrink_maximum,
    solve_group,
)
from stratgm.losses._layout import Layout, compact


@dataclass
class LinkTerms:
    """``sum(thresholds * norm(link) + ridge * |link|^2 / 2) + linear . theta``, per vertex."""

    # (n_links,), or (K, n_links) if they differ by vertex; infinite where a link is held at zero
    thresholds: Array
    ridge: Array  # (n_links,)
    linear: Array  # (d,)
    # Facts about all links, on which the blocks of columns must agree.
    sparse: bool = False  # some link has a threshold
    by_entry: bool = False  # the link norm is a sum over the columns
    is_even: bool = True  # the metric is constant within each link
    is_euclidean: bool = False  # the link norm is
    has_ridge: bool = False
    typical_metric: float = 1.0

    @classmethod
    def of(cls, layout: Layout, penalties: list[SeparablePenalty]) -> LinkTerms:
        held = np.where(layout.zeros, np.inf, 0.0)
        terms = cls(held, np.zeros(len(held)), np.zeros(layout.size))
        for penalty in penalties:
            penalty._add_to(terms, layout)
        metric = layout._column_metric
        terms.typical_metric = float(metric[0] if metric.strides == (0,) else np.median(metric))
        terms.is_even, terms.is_euclidean = layout._is_even, layout.norm == 2
        terms.has_ridge = bool(terms.ridge.any())
        terms.ridge, terms.linear = compact(terms.ridge), compact(terms.linear)
        terms.by_entry = layout.norm == 1 or len(layout.sizes) == layout.size
        terms.sparse = bool(terms.thresholds.any())
        return terms

    def take(self, links: slice | Array, columns: slice | Array) -> LinkTerms:
        return replace(
            self,
            thresholds=self.thresholds[..., links],
            ridge=self.ridge[links],
            linear=self.linear[columns],
        )

    def smooth_value(self, theta: Array, layout: Layout) -> float:
        value = theta.sum(axis=0) @ self.linear if self.linear.any() else 0.0
        if self.ridge.any():
            value += np.einsum("kj,kj->j", theta, theta) @ layout._per_column(self.ridge) / 2
        return float(value)


class SeparablePenalty(ABC):
    """A local penalty that is a sum of `LinkTerms`."""

    @abstractmethod
    def _add_to(self, terms: LinkTerms, layout: Layout) -> None: ...

    def _splits_by_link(self, layout: Layout) -> bool:
        """If not, it must be a `Penalty` too, and the vertex step takes it."""
        return True


class LinkNorm(SeparablePenalty):
    """``alpha`` times the sum of the norms of the loss's links, which makes networks sparse.

    Parameters
    ----------
    alpha : float
        The weight of the penalty.
    diagonal : bool, default False
        Whether diagonal links are penalised too.
    """

    def __init__(self, alpha: float, *, diagonal: bool = False) -> None:
        self.alpha = non_negative("alpha", alpha)
        self.diagonal = diagonal

    def _add_to(self, terms: LinkTerms, layout: Layout) -> None:
        terms.thresholds += self.alpha * layout._penalized(self.diagonal)


@dataclass
class SmoothTerms(SeparablePenalty):
    """A model's own terms: ``ridge`` per link and ``linear`` per column, or one for all."""

    ridge: Array | float = 0.0
    linear: Array | float = 0.0

    def _add_to(self, terms: LinkTerms, layout: Layout) -> None:
        if np.any(self.ridge):  # zeros that are never written take no memory
            terms.ridge += self.ridge
        if np.any(self.linear):
            terms.linear += self.linear


def link_norms(theta: Array, layout: Layout) -> Array:
    """The unweighted norm of each link in each row, shape (rows, n_links)."""
    if len(layout.sizes) == layout.size:
        return np.abs(theta) if layout.norm == 2 else np.abs(theta) * layout.entry_weights
    if layout.norm == 2:
        return euclidean_norms(read_only(theta), layout._starts)
    combine = np.add if layout.norm == 1 else np.maximum
    return combine.reduceat(np.abs(theta) * layout.entry_weights, layout._starts[:-1], axis=1)


def links_value(theta: Array, layout: Layout, row_scale: Array, thresholds: Array) -> float:
    """``sum(row_scale[k] * thresholds[l] * norm(link l of row k))``, where inf * 0 is 0."""
    if thresholds.ndim == 2:
        norms = row_scale[:, None] * link_norms(theta, layout)
        return float(np.vdot(norms, np.where(norms > 0, thresholds, 0.0)))
    totals = row_scale @ link_norms(theta, layout)
    return float(totals @ np.where(totals > 0, thresholds, 0.0))


def links_prox(v: Array, layout: Layout, row_scale: Array, thresholds: Array) -> Array:
    """The prox of `links_value`."""
    if thresholds.ndim == 2:  # as one long row
        limits, one, whole = (row_scale[:, None] * thresholds).ravel(), np.ones(1), v.reshape(1, -1)
        if layout.norm == 2 and len(layout.sizes) < layout.size:
            return shrink_euclidean(whole, one, limits, _row_after_row(layout, len(v))).reshape(
                v.shape
            )
        weights = np.tile(layout.entry_weights, len(v))
        if layout.norm == 1 or len(layout.sizes) == layout.size:
            limits = np.repeat(limits, np.tile(layout.sizes, len(v))) * weights
            return shrink_entries(whole, one, limits).reshape(v.shape)
        starts = _row_after_row(layout, len(v))
        return shrink_maximum(whole, one, limits, starts, weights).reshape(v.shape)
    if layout.norm == 1 or len(layout.sizes) == layout.size:
        return shrink_entries(v, row_scale, layout._per_column(thresholds) * layout.entry_weights)
    if layout.norm == 2:
        return shrink_euclidean(v, row_scale, thresholds, layout._starts)
    return shrink_maximum(v, row_scale, thresholds, layout._starts, layout.entry_weights)


def links_solve(
    rhs: Array, stiffness: Array, layout: Layout, row_scale: Array, thresholds: Array
) -> Array:
    """The z that minimises ``sum(stiffness * z**2 / 2 - rhs * z) + links_value(z)``.

    For Euclidean links whose stiffness varies within them, so that each needs a root.
    """
    starts = _row_after_row(layout, len(rhs))
    stiffness = np.broadcast_to(stiffness, rhs.shape).reshape(1, -1)
    limits = (row_scale[:, None] * thresholds).ravel()
    return solve_group(rhs.reshape(1, -1), stiffness, limits, starts).reshape(rhs.shape)


def _row_after_row(layout: Layout, n_rows: int) -> Array:
    """The starts of the links of several rows that are laid end to end."""
    starts = layout.size * np.arange(n_rows)[:, None] + layout._starts[:-1]
    return np.append(starts, n_rows * layout.size)
