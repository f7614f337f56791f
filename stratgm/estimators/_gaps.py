"""Real rows with gaps under a Gaussian or Student's t: their likelihood, and the E-step of EM.

Rows are sorted once by vertex and pattern of gaps, since all rows of a pattern share one
factorisation. A row's loss is that of its observed entries o. With C the inverse of the precision
and ``q = x_o' inv(C_oo) x_o`` it is ``q + log det C_oo``, and for Student's t it is
``(df + n_o) log(1 + q / df) + log det C_oo``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from stratgm._typing import Array
from stratgm.kernels._conditioning import fill_gaps
from stratgm.kernels._groups import WORK_PER_CALL, grouped_apply, grouped_products, grouped_sums
from stratgm.kernels._jit import read_only
from stratgm.kernels._logdet import log_det
from stratgm.kernels._packing import Packing


class Expectation(NamedTuple):
    """Weighted sums over each vertex's rows, around the given mean.

    Student's t gives each row the further weight ``u = (df + n_o) / (df + q)``.
    """

    loss: Array  # (K,); not finite where the precision is not definite
    scatter: Array  # (K, n, n): of the expected u x x'
    sums: Array  # (K, n): of the expected u x
    weights: Array  # (K,): of u


class _Filled(NamedTuple):
    centred: Array  # (N, n), in the sorted order
    log_dets: Array  # (P,): of each pattern's C_oo
    spread: Array  # (K, n, n): the sum of the covariances of the gaps


@dataclass(frozen=True, eq=False)
class Patterns:
    """Rows sorted by vertex and then by their gaps, which are NaN.

    The methods take precisions of shape (K, n, n) and means of shape (K, n).
    """

    X: Array
    vertex: Array
    weight: Array
    order: Array  # the caller's number of each row
    starts: Array  # (P + 1,): the first row of each pattern
    missing: Array  # (P, n)
    n_vertices: int

    @classmethod
    def of(cls, X: Array, vertex: Array, n_vertices: int, weight: Array | None = None) -> Patterns:
        gaps = np.isnan(X)
        bits = np.zeros((len(X), -(-X.shape[1] // 64) * 8), np.uint8)
        bits[:, : -(-X.shape[1] // 8)] = np.packbits(gaps, axis=1)
        keys = np.column_stack([bits.view(np.int64), vertex])
        order = np.lexsort(keys.T)
        is_first = np.ones(len(X), bool)
        is_first[1:] = np.diff(keys[order], axis=0).any(axis=1)
        starts = np.append(np.flatnonzero(is_first), len(X))
        weight = np.ones(len(X)) if weight is None else weight[order]
        return cls(
            X[order], vertex[order], weight, order, starts, gaps[order[is_first]], n_vertices
        )

    @cached_property
    def pattern_vertex(self) -> Array:
        return self.vertex[self.starts[:-1]]

    @cached_property
    def pattern_weight(self) -> Array:
        return np.bincount(self._by_row(np.arange(len(self.missing))), self.weight)

    @cached_property
    def counts(self) -> Array:
        """The rows of each vertex, shape (K,)."""
        return np.bincount(self.vertex, self.weight, self.n_vertices).astype(float)

    @cached_property
    def pair_counts(self) -> Array:
        """The rows of each vertex that have both variables, shape (K, n, n)."""
        seen = 1.0 - self.missing
        vertex, weight = self.pattern_vertex, self.pattern_weight
        return grouped_products(seen, seen, vertex, self.n_vertices, weight)

    def expect(self, precision: Array, mean: Array, df: float | None = None) -> Expectation:
        centred, log_dets, spread = self._fill(precision, mean)
        size = self.n_vertices
        loss = np.bincount(self.pattern_vertex, self.pattern_weight * log_dets, size)
        if df is None:
            weight, scatter = self.weight, self._scatter(centred, self.weight)
            loss += np.einsum("kij,kij->k", precision, scatter)
        else:
            q, n_seen = self._distances(precision, centred), self._n_seen
            weight = self.weight * (df + n_seen) / (df + q)
            scatter = self._scatter(centred, weight)
            loss += np.bincount(self.vertex, self.weight * (df + n_seen) * np.log1p(q / df), size)
        sums = grouped_sums(centred, self.vertex, size, weight)
        return Expectation(loss, scatter + spread, sums, np.bincount(self.vertex, weight, size))

    def completed(self, precision: Array, mean: Array) -> Array:
        """The rows in the caller's order, with each gap filled by its conditional mean."""
        filled = self._fill(precision, mean).centred + mean[self.vertex]
        return self._unsorted(np.where(np.isnan(self.X), filled, self.X))

    def distances(self, precision: Array, mean: Array) -> Array:
        """Each row's q, in the caller's order."""
        return self._unsorted(self._distances(precision, self._fill(precision, mean).centred))

    def log_likelihood(self, precision: Array, mean: Array, df: float | None = None) -> Array:
        """The log density of each row's observed entries, in the caller's order."""
        centred, log_dets, _ = self._fill(precision, mean)
        q, n_seen = self._distances(precision, centred), self._n_seen
        if df is None:
            values = -(q + n_seen * np.log(2 * np.pi)) / 2
        else:
            values = gammaln((df + n_seen) / 2) - gammaln(df / 2) - n_seen * np.log(df * np.pi) / 2
            values -= (df + n_seen) * np.log1p(q / df) / 2
        return self._unsorted(values - self._by_row(log_dets) / 2)

    def for_each_row(self, by_pattern: Array) -> Array:
        """The value of each row's pattern, in the caller's order."""
        return self._unsorted(self._by_row(by_pattern))

    @cached_property
    def _n_seen(self) -> Array:
        return self._by_row((~self.missing).sum(axis=1))

    def _fill(self, precision: Array, mean: Array) -> _Filled:
        vertex, packing = self.pattern_vertex, Packing(self.X.shape[1])
        result = _Filled(np.empty(self.X.shape), np.empty(len(vertex)), np.zeros(precision.shape))
        fill_gaps(
            read_only(self.X),
            read_only(self.starts, np.int64),
            read_only(vertex, np.int64),
            read_only(self.missing, np.uint8),
            *map(read_only, (self.pattern_weight, precision, mean)),
            *result,
        )
        result.log_dets[:] -= log_det(packing, packing.pack(precision))[vertex]
        return result

    def _distances(self, precision: Array, centred: Array) -> Array:
        """The conditional mean minimises the quadratic form, whose least value is q."""
        if self._spans is None:
            weighted = grouped_apply(precision, centred, self.vertex)
        else:
            weighted = np.empty(centred.shape)
            for k, rows in self._spans:
                np.matmul(centred[rows], precision[k], out=weighted[rows])
        return np.einsum("ri,ri->r", centred, weighted)

    def _scatter(self, centred: Array, weight: Array) -> Array:
        rooted = centred if (weight == 1).all() else centred * np.sqrt(weight)[:, None]
        if self._spans is None:
            return grouped_products(rooted, rooted, self.vertex, self.n_vertices)
        scatter = np.zeros((self.n_vertices, *centred.shape[1:] * 2))
        for k, rows in self._spans:
            scatter[k] = rooted[rows].T @ rooted[rows]
        return scatter

    @cached_property
    def _spans(self) -> list[tuple[int, slice]] | None:
        """The rows of each vertex, if they are worth a BLAS call each."""
        if self.X.size * self.X.shape[1] < WORK_PER_CALL / 4 * self.n_vertices:
            return None
        ends = np.searchsorted(self.vertex, np.arange(self.n_vertices + 1))
        return [(k, slice(*span)) for k, span in enumerate(pairwise(ends))]

    def _by_row(self, by_pattern: Array) -> Array:
        return np.repeat(by_pattern, np.diff(self.starts), axis=0)

    def _unsorted(self, values: Array) -> Array:
        result = np.empty_like(values)
        result[self.order] = values
        return result
