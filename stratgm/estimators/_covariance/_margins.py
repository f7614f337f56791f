"""The margins of a Gaussian copula: each column as a step function of a normal variable.

The distinct values of a column, pooled over the vertices, divide the normal line into cells of
their shares. A value's score is the mean of its cell. Without ties those are the normal scores of
Liu, Lafferty and Wasserman (2009), and values with nearly equal scores share a cell.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from stratgm._typing import Array

RESOLUTION = 0.005  # of the scores, so that a column keeps under 2,000 cells
# A column is tied if its ties lose this much more of the variance than distinct values would.
TIED = 0.005


def density(z: Array) -> Array:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True, eq=False)
class Margin:
    values: Array  # the greatest in each cell
    cuts: Array  # between the cells, on the normal line
    is_tied: bool

    @classmethod
    def of(cls, column: Array, weight: Array) -> Margin:
        is_seen = ~np.isnan(column)
        values, which = np.unique(column[is_seen], return_inverse=True)
        shares = np.bincount(which, weight[is_seen]) / weight[is_seen].sum()
        below = np.clip(np.cumsum(shares), 1e-15, 1 - 1e-15)
        bins = np.floor(ndtri(below - np.minimum(shares, below) / 2) / RESOLUTION)
        last = np.flatnonzero(np.diff(bins, append=np.inf))
        cuts = ndtri(below[last[:-1]])
        size = min(len(which), 1000)
        distinct = ndtri(np.arange(1, size) / size)
        is_tied = len(values) < len(which) and _variance(cuts) < _variance(distinct) - TIED
        return cls(values[last], cuts, bool(is_tied))

    @property
    def scores(self) -> Array:
        return _scores(self.cuts)

    @property
    def variance(self) -> float:
        """Of the scores: the share of the normal variable's that the cells keep."""
        return _variance(self.cuts)

    def cell(self, x: Array) -> Array:
        """A value that was not seen counts as the next one above, or as the greatest."""
        return np.searchsorted(self.values[:-1], x)

    def score(self, x: Array) -> Array:
        return np.where(np.isnan(x), np.nan, self.scores[self.cell(x)])

    def value(self, z: Array) -> Array:
        return self.values[np.searchsorted(self.cuts, z)]

    def ends(self, x: Array) -> tuple[Array, Array]:
        """Of each value's cell. That of a gap is the whole line."""
        edges, cell, is_gap = _edges(self.cuts), self.cell(x), np.isnan(x)
        return np.where(is_gap, -np.inf, edges[cell]), np.where(is_gap, np.inf, edges[cell + 1])


class Margins(list[Margin]):
    @classmethod
    def of(cls, X: Array, weight: Array | None) -> Margins:
        weight = np.ones(len(X)) if weight is None else weight
        return cls(Margin.of(column[weight > 0], weight[weight > 0]) for column in X.T)

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Margins:
        ends = np.cumsum(stored["sizes"])[:-1]
        values, tops = (np.split(stored[key], ends) for key in ("values", "tops"))
        return cls(map(Margin, values, (own[:-1] for own in tops), stored["is_tied"].tolist()))

    def stored(self) -> dict[str, Array]:
        return {
            "sizes": np.array([len(margin.values) for margin in self]),
            "values": np.concatenate([margin.values for margin in self]),
            "tops": np.concatenate([_edges(margin.cuts)[1:] for margin in self]),
            "is_tied": self.is_tied,
        }

    @property
    def is_tied(self) -> Array:
        return np.array([margin.is_tied for margin in self])

    def scores(self, X: Array) -> Array:
        return self._by_column(Margin.score, X)

    def values(self, Z: Array) -> Array:
        return self._by_column(Margin.value, Z)

    def _by_column(self, function: Callable[[Margin, Array], Array], X: Array) -> Array:
        return np.column_stack([function(*pair) for pair in zip(self, X.T, strict=True)])


def _edges(cuts: Array) -> Array:
    return np.r_[-np.inf, cuts, np.inf]


def _scores(cuts: Array) -> Array:
    edges = _edges(cuts)
    return -np.diff(density(edges)) / np.maximum(np.diff(ndtr(edges)), 1e-300)


def _variance(cuts: Array) -> float:
    return float(np.diff(ndtr(_edges(cuts))) @ _scores(cuts) ** 2)
