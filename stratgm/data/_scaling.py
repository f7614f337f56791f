"""Centring and standardising, from per-vertex moments of the columns.

Moments are kept around each vertex's own mean and merged pairwise, which loses no digits to a large
mean and gives the same result for any division of the rows into batches.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stratgm._checks import listing, one_of
from stratgm._typing import Array
from stratgm.data._mean_smoothing import smooth_means
from stratgm.data._rows import Rows
from stratgm.graphs import Graph
from stratgm.kernels._groups import grouped_sums

CENTERS = ("auto", "none", "pooled", "stratum")
# With so many equal values a vertex keeps them as its mean. Fewer are often equal by chance.
LEAST_CONSTANT_ROWS = 5


def squared(a: Array) -> Array:
    return a.real**2 + a.imag**2 if np.iscomplexobj(a) else a * a


@dataclass
class Moments:
    """What centring and standardising need to know of the rows."""

    counts: Array  # (K,)
    means: Array  # (K, n); 0 at an empty vertex
    squares: Array  # (n,): the sum of squared distances from the vertex's mean
    varies: Array | None = None  # (K, n): whether the vertex has different values, if that is known

    @classmethod
    def of(cls, rows: Rows, n_vertices: int) -> Moments:
        counts = rows.counts(n_vertices)
        divisor = np.where(counts > 0, counts, 1.0)[:, None]
        means = grouped_sums(rows.X, rows.vertex, n_vertices, rows.weight) / divisor
        deviations = rows.X - means[rows.vertex]
        # A second pass removes the rounding of the first, so that equal values have no spread.
        correction = grouped_sums(deviations, rows.vertex, n_vertices, rows.weight) / divisor
        deviations -= correction[rows.vertex]
        weight = np.ones(len(rows)) if rows.weight is None else rows.weight
        means, squares = means + correction, squared(deviations)
        spread = grouped_sums(squares, rows.vertex, n_vertices, rows.weight) / divisor
        return cls(counts, means, weight @ squares, spread > 1e-30 * squared(means))

    def at(self, vertices: Array | slice) -> Moments:
        """Of some vertices, with the squares of all."""
        varies = None if self.varies is None else self.varies[vertices]
        return Moments(self.counts[vertices], self.means[vertices], self.squares, varies)

    def merge(self, other: Moments) -> Moments:
        """The moments of both sets of rows, by the update of Chan, Golub and LeVeque."""
        counts = self.counts + other.counts
        share = other.counts / np.where(counts > 0, counts, 1.0)
        shift = other.means - self.means
        between = (self.counts * share) @ squared(shift)
        means = self.means + share[:, None] * shift
        varies = None
        if self.varies is not None and other.varies is not None:
            in_both = (self.counts * share > 0)[:, None]
            differ = in_both & (squared(shift) > 1e-30 * squared(means))
            varies = self.varies | other.varies | differ
        return Moments(counts, means, self.squares + other.squares + between, varies)

    def keeping_constants(self, centres: Array) -> Array:
        """The centres, except where a column is constant at a vertex.

        Any other centre would turn its distance from the constant into a variance, and hide that
        there is none.
        """
        if self.varies is None:
            return centres
        is_constant = ~self.varies & (self.counts >= LEAST_CONSTANT_ROWS)[:, None]
        return np.where(is_constant, self.means, centres) if is_constant.any() else centres

    def pooled_mean(self) -> Array:
        anchor = self.means[self.counts.argmax()]
        return anchor + self.counts @ (self.means - anchor) / self.counts.sum()

    def mean_square(self, centres: Array) -> Array:
        """Each column's mean squared distance from the centres, of shape (K, n) or (n,)."""
        return (self.squares + self.counts @ squared(self.means - centres)) / self.counts.sum()

    def is_flat(self, centres: Array) -> Array:
        """The columns whose distance from the centres is no more than rounding."""
        return self.mean_square(centres) <= 1e-30 * self.mean_square(np.zeros(1))


@dataclass
class Scaling:
    """The solver sees ``(x - means[vertex]) / scale``."""

    means: Array  # (K, n)
    scale: Array  # (n,)

    def apply(self, rows: Rows) -> Rows:
        if not self.means.any() and (self.scale == 1).all():
            return rows
        X = self.means[rows.vertex].astype(np.result_type(self.means, rows.X), copy=False)
        return replace(rows, X=np.divide(np.subtract(rows.X, X, out=X), self.scale, out=X))


def choose_scaling(
    moments: Moments, graph: Graph, center: str, standardize: bool, names: list[Any]
) -> Scaling:
    """With "series" the rows have lost their recordings' means already."""
    pooled = moments.pooled_mean()
    if center == "series":
        fault = "is constant within every recording"
        _refuse(moments.is_flat(pooled), names, fault, "remove it, or use another center")
    else:
        one_of("center", center, CENTERS)
    _refuse(moments.is_flat(pooled), names, "is constant", "remove it")
    if center == "auto":
        means = pooled + smooth_means(
            graph, moments.counts, moments.means - pooled, moments.squares
        )
        means = moments.keeping_constants(means)
    elif center == "stratum":
        means = np.where(moments.counts[:, None] > 0, moments.means, pooled)
    else:
        means = np.tile(pooled * (center == "pooled"), (len(moments.counts), 1))
    remedy = "use center='pooled', or remove it"
    _refuse(moments.is_flat(means), names, "is constant within every stratum", remedy)
    return Scaling(means, np.sqrt(moments.mean_square(means)) ** bool(standardize))


def _refuse(flat: Array, names: list[Any], fault: str, remedy: str) -> None:
    if flat.any():
        columns = listing((names[j] for j in np.flatnonzero(flat)), int(flat.sum()))
        raise ValueError(f"column {columns} of X {fault}, so it has no variance to model; {remedy}")
