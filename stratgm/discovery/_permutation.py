"""A permutation test of whether two vertices have the same network.

The links that are adjusted for come from the two vertices' rows together, so they do not depend on
the labels, and each permutation needs only one round of estimates. The statistic is a soft maximum
of the links' chi-squares, which notices one large difference as well as many small ones.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from stratgm._typing import Array
from stratgm.discovery._evidence import Evidence, across_subjects
from stratgm.discovery._findings import difference_statistic
from stratgm.discovery._kinds import Family
from stratgm.discovery._support import find_support, typical_rows
from stratgm.discovery._units import Units
from stratgm.distributed._choose import as_backend
from stratgm.kernels._groups import groups

PER_TASK = 25  # permutations
LEAST_RECORDINGS = 5  # at each vertex, for whole recordings to be exchanged
CLIPPED = 0.05  # of each tail, where the vertices are brought to one level and scale
STRETCHES = 20  # into which the smaller vertex is otherwise cut


@dataclass(frozen=True, eq=False)
class PermutationTest:
    """The result of `NetworkDiscovery.permutation_test`.

    Attributes
    ----------
    p_value : float
        The share of the labellings, the true one among them, whose statistic is at least as large.
    statistic : float
    exchanged : {"subjects", "recordings", "stretches", "rows"}
        What was taken to be exchangeable.
    null_distribution : ndarray of shape (n_permutations,)
    """

    p_value: float
    statistic: float
    exchanged: str
    null_distribution: Array = field(repr=False)


@dataclass(frozen=True)
class _Exchange:
    """Pieces of the data with the side, 0 or 1, that each is on. It goes to the workers."""

    family: Family
    units: Units
    lags: int
    support: Array
    n_terms: Array
    piece: Array  # (N,)
    side: Array  # by piece
    partner: Array  # by piece: the same subject's on the other side, or -1
    own: tuple[Evidence, Array] | None  # the subjects' estimates and rows, which never change

    def shuffled(self, rng: np.random.Generator) -> Array:
        side, is_single = self.side.copy(), self.partner < 0
        side[is_single] = rng.permutation(side[is_single])
        first = np.flatnonzero(~is_single & (self.side == 0))
        side[first] = rng.integers(2, size=len(first))
        side[self.partner[first]] = 1 - side[first]
        return side

    def statistic(self, side: Array) -> float:
        if self.own is None:
            tests = self.family.tests(self.units.regrouped(side[self.piece], 2), self.lags)
            both = tests.evidence(self.support)
        else:
            evidence, rows = self.own
            both = across_subjects(evidence, self.n_terms, side, 2, np.arange(len(side)), rows)
        squares = difference_statistic(both.white, both.weight, both.dof, self.n_terms)
        return float(special.logsumexp((squares - self.n_terms) / 4))


def _statistics(exchange: _Exchange, seeds: Array) -> list[float]:
    return [exchange.statistic(exchange.shuffled(np.random.default_rng(seed))) for seed in seeds]


def permutation_test(
    family: Family, units: Units, lags: int, pair: tuple[int, int], seeds: Array, estimator: Any
) -> PermutationTest:
    """``estimator`` says where to run."""
    units = _of_pair(family, units, pair)
    side_of_row, own = (units.rows.vertex == pair[1]).astype(np.int64), None
    pooled = family.tests(units.regrouped(np.zeros_like(side_of_row), 1), lags)
    if units.subject is None:
        piece, exchanged = _pieces(units, side_of_row, lags)
        partner = np.full(piece.max() + 1, -1)
        support = find_support(pooled, np.bincount(side_of_row).min()).adjusted
    else:
        piece, exchanged, tests = units.unit, "subjects", family.tests(units, lags)
        support = find_support(pooled, typical_rows(tests.dof)).adjusted
        own, partner = (tests.evidence(support), tests.dof), np.full(len(units), -1)
        for _, twins in groups(units.subject):
            partner[twins] = twins[::-1] if len(twins) == 2 else -1
    side = side_of_row[np.unique(piece, return_index=True)[1]]
    exchange = _Exchange(
        family, units, lags, support, pooled.links.n_terms, piece, side, partner, own
    )
    tasks = np.array_split(seeds, -(-len(seeds) // PER_TASK))
    backend = as_backend(estimator.backend)
    with backend._session():
        results = dict(backend._map(_statistics, tasks, exchange, estimator.n_jobs))
    null = np.concatenate([results[number] for number in range(len(tasks))])
    statistic = exchange.statistic(side)
    p_value = (1 + np.count_nonzero(null >= statistic - 1e-9)) / (1 + len(null))
    return PermutationTest(float(p_value), statistic, exchanged, null)


def _of_pair(family: Family, units: Units, pair: tuple[int, int]) -> Units:
    """The rows of two vertices, each counting once, and in one scale if the links have none."""
    index = np.flatnonzero(np.isin(units.rows.vertex, pair))
    if (weight := units.rows.weight) is not None:
        if (weight != np.round(weight)).any():
            raise ValueError("a permutation test moves whole rows, so sample_weight must be counts")
        index = np.repeat(index, weight[index].astype(np.int64))
    units = units.take(index)
    rows, spreads = replace(units.rows, weight=None), []
    if family.kind != "ising":
        # A mean or spread that outliers set would mark all of a vertex's rows as its own.
        for _, own in groups(rows.vertex):
            X = rows.X[own]
            usual = np.clip(X, *np.quantile(X, [CLIPPED, 1 - CLIPPED], axis=0))
            spread = np.where(np.ptp(usual, axis=0) > 0, usual.std(axis=0), 0.0)
            X -= usual.mean(axis=0) * (units.subject is None)
            spreads.append(spread)
            rows.X[own] = X
        if family.kind != "granger":
            # A column that is mostly one value keeps the scale that both vertices share.
            has_spread = np.all(spreads, axis=0)
            for spread, (_, own) in zip(spreads, groups(rows.vertex), strict=True):
                rows.X[own] /= np.where(has_spread, spread, 1.0)
    used, unit = np.unique(units.unit, return_inverse=True)
    subject = None if units.subject is None else units.subject[used]
    return replace(units, rows=rows, unit=unit, vertex=units.vertex[used], subject=subject)


def _pieces(units: Units, side: Array, lags: int) -> tuple[Array, str]:
    """A row takes its past with it, so stretches lose nothing at their ends."""
    origin = units.rows.origin
    if origin is None:
        return np.arange(len(side)), "rows"
    piece = np.unique(2 * origin + side, return_inverse=True)[1]
    if min(len(np.unique(piece[side == s])) for s in (0, 1)) >= LEAST_RECORDINGS:
        return piece, "recordings"
    length = max(np.bincount(side).min() // STRETCHES, 2 * lags, 1)
    place = np.where(side == 1, np.cumsum(side), np.cumsum(1 - side)) - 1
    return np.unique(2 * (place // length) + side, return_inverse=True)[1], "stretches"
