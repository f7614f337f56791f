"""Reading for the likelihoods that have no sufficient statistics: gaps and heavy tails.

The rows are kept as they are, and centred and scaled by their observed entries once all are in one
place. Those means are only a start. Where gaps depend on other columns they are biased, so EM
renews them, each time as ``center`` would from the completed rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stratgm._checks import listing, one_of
from stratgm._typing import Array
from stratgm.data._mean_smoothing import MeanSmoother
from stratgm.data._reader import ScatterReader, Schema, reader_class
from stratgm.data._rows import Rows
from stratgm.data._scaling import Moments, Scaling, choose_scaling
from stratgm.data._summary import Summary
from stratgm.distributed._backend import Remote
from stratgm.estimators._gaps import Patterns
from stratgm.kernels._groups import grouped_sums
from stratgm.kernels._packing import Packing
from stratgm.losses._vertex_rows import VertexRows


@dataclass(frozen=True, eq=False)
class Centring:
    """What ``center`` makes of the vertices' own means. All are shifts from the scaling's means."""

    center: str
    origins: Array  # (K, n): the scaling's means in the solver's units, less their average
    seen: Array  # (K, n): the rows that have each variable
    smoother: MeanSmoother | None = None

    def __call__(self, own: Array, weights: Array) -> Array:
        """``weights`` (K,) are those of the rows behind the vertices' ``own`` means."""
        if self.center == "none":
            return np.zeros(own.shape)
        if self.center == "stratum":
            return np.where(self.seen > 0, own, 0.0)
        means = self.origins + own
        pooled = weights @ means / weights.sum()
        apart = self.smoother(means - pooled) if self.smoother else 0.0
        return pooled + apart - self.origins

    def completed(self, shifts: Array, counts: Array) -> Array:
        """A mean that no row bears on is the average of the others."""
        if self.center != "stratum":
            return shifts
        weights = counts[:, None] * (self.seen > 0)
        pooled = (weights * (self.origins + shifts)).sum(axis=0) / weights.sum(axis=0)
        return np.where(self.seen > 0, shifts, pooled - self.origins)


@reader_class
class GapsReader(ScatterReader):
    """If EM is needed, the statistics have "patterns" of the scaled rows and their "centring".

    The "scatter" is then a first guess, in which the gaps are independent of all else.
    """

    models_missing = True

    @property
    def keeps_rows(self) -> bool:
        return self.missing == "model"

    @property
    def reweights_rows(self) -> bool:
        """Whether even complete rows need EM."""
        return False

    def moments(self, rows: Rows, n_vertices: int) -> Moments:
        if not self.keeps_rows:
            return super().moments(rows, n_vertices)
        if np.iscomplexobj(rows.X):
            raise ValueError("X is complex, but missing='model', df and copula need real data")
        n = rows.X.shape[1]
        return Moments(rows.counts(n_vertices), np.zeros((n_vertices, n)), np.zeros(n))

    def scaling(self, moments: Moments, profiles: list[Any], schema: Schema) -> Scaling:
        if not self.keeps_rows:
            return super().scaling(moments, profiles, schema)
        one_of("center", self.center, ("auto", "none", "pooled", "stratum"))
        return Scaling(np.zeros(moments.means.shape), np.ones(schema.n_variables))

    def statistics(self, rows: Rows, n_vertices: int) -> dict[str, Any]:
        if not self.keeps_rows:
            return super().statistics(rows, n_vertices)
        if rows.weight is not None:
            rows = rows.take(rows.weight > 0)
        weight = np.ones(len(rows)) if rows.weight is None else rows.weight
        kept = VertexRows.of(rows.vertex, n_vertices, X=rows.X, weight=weight)
        return {"counts": rows.counts(n_vertices), "rows": kept}

    def finish(self, summary: Summary) -> Summary:
        return self.reduce(summary, kept_rows(summary)) if self.keeps_rows else summary

    def reduce(self, summary: Summary, rows: Rows) -> Summary:
        """The summary with the scaling and the statistics of these rows."""
        schema = summary.schema
        size, gaps = len(schema.graph), np.isnan(rows.X)
        seen = count_seen(rows, schema)
        moments = _observed_moments(rows, gaps, seen)
        plain = "pooled" if self.center == "auto" else self.center
        start = choose_scaling(moments, schema.graph, plain, False, schema.variables).means
        pooled = moments.pooled_mean()
        smoother = None
        if self.center == "auto":
            smoother = MeanSmoother(
                schema.graph, moments.counts, moments.means - pooled, moments.squares
            )
            start = pooled + smoother.where_seen(moments.means - pooled, seen > 0)

        X = rows.X - start[rows.vertex]
        filled = np.where(gaps, 0.0, X)
        squares = grouped_sums(filled * filled, rows.vertex, size, rows.weight)
        variances = squares.sum(axis=0) / seen.sum(axis=0)
        scale = np.sqrt(variances) ** bool(self.standardize)
        X /= scale
        filled /= scale
        statistics = super().statistics(replace(rows, X=filled), size)
        if gaps.any() or self.reweights_rows:
            # A variable without spread at a vertex must not gain any from this guess.
            own = np.where(seen > 0, squares / np.where(seen > 0, seen, 1.0), variances)
            unseen = np.maximum(moments.counts[:, None] - seen, 0.0)
            statistics["scatter"][:, : len(scale)] += unseen * own / scale**2
            statistics["patterns"] = Patterns.of(X, rows.vertex, size, rows.weight)
            statistics["centring"] = Centring(self.center, (start - pooled) / scale, seen, smoother)
        return replace(summary, scaling=Scaling(start, scale), statistics=statistics)


def kept_rows(summary: Summary) -> Rows:
    """The rows that the second pass kept, in this process and sorted by vertex."""
    kept = summary.statistics["rows"]
    kept = kept.fetch() if isinstance(kept, Remote) else kept
    return Rows(kept.arrays["X"], kept.vertex(), weight=kept.arrays["weight"])


def count_seen(rows: Rows, schema: Schema) -> Array:
    """The rows that have each variable, shape (K, n). Some row must."""
    seen = grouped_sums(1.0 - np.isnan(rows.X), rows.vertex, len(schema.graph), rows.weight)
    if len(blank := np.flatnonzero(~seen.any(axis=0))):
        columns = listing((schema.variables[j] for j in blank), len(blank))
        raise ValueError(f"column {columns} of X has no value in any row; remove it")
    return seen


def first_covariances(summary: Summary) -> Array:
    """The first guess at each vertex's S, shape (K, n, n)."""
    counts, packing = (
        summary.statistics["counts"],
        Packing(summary.schema.n_variables, np.iscomplexobj(summary.scaling.means)),
    )
    return packing.unpack(summary.statistics["scatter"] / np.where(counts > 0, counts, 1)[:, None])


def _observed_moments(rows: Rows, gaps: Array, seen: Array) -> Moments:
    """As if each vertex's gaps were like its other entries, or like all if it has none."""
    size = len(seen)
    anchor = rows.X[gaps.argmin(axis=0), np.arange(gaps.shape[1])]  # keeps a constant one exact
    X = np.where(gaps, 0.0, rows.X - anchor)
    sums = grouped_sums(X, rows.vertex, size, rows.weight)
    pooled = sums.sum(axis=0) / seen.sum(axis=0)
    means = np.where(seen > 0, sums / np.where(seen > 0, seen, 1.0), pooled)
    X -= means[rows.vertex]
    X[gaps] = 0.0
    counts = rows.counts(size)
    assert rows.weight is not None
    return Moments(counts, anchor + means, rows.weight @ (X * X) * counts.sum() / seen.sum(axis=0))
