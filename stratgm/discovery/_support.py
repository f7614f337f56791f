"""Which links the others are adjusted for, and the lag order.

The support is found stepwise, from the evidence of all vertices together. A missing neighbour makes
indirect links look direct. One that entered by chance hides noise, and so flatters all the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from stratgm._typing import Array
from stratgm.discovery._gaussian import GrangerTests, Tests
from stratgm.discovery._kinds import Family
from stratgm.discovery._regression import Moments
from stratgm.discovery._slab import Sample
from stratgm.discovery._units import Units

CHANCE = 0.02  # that one test lets a false neighbour of a node in
SLACK = 0.4  # by which the normal score of a neighbour may then fall
MOST_ROUNDS = 12
SHARE_OF_ROWS = 1 / 3  # that a regression may spend on neighbours
MOST_LAGS = 10
MOST_PRODUCTS = 2**26  # that a default order may need
CLEAR = 4.5  # the score of a link that must not be left out


@dataclass(frozen=True)
class Support:
    adjusted: Array  # (m, m): whether node i is adjusted for node j
    crowded: Array  # (m,): the nodes with clear neighbours for which the rows leave no room


def find_support(tests: Tests, rows: float | None = None) -> Support:
    """``rows`` is what a regression will have, by default that of a smallish unit."""
    links = tests.links
    rows = typical_rows(tests.dof) if rows is None else rows
    room = max(int(SHARE_OF_ROWS * rows / tests.cost) - 1, 1)
    support = np.zeros((links.n_nodes, links.n_nodes), bool)
    seen, enter = {support.tobytes()}, -special.ndtri(CHANCE / links.n_nodes)
    for number in range(MOST_ROUNDS):
        score = links.square(Sample.of(tests.evidence(support), links.n_terms).surprise())
        # Few enter at a time, since most candidates only stand in for a better one.
        new = _best(np.where(support, 0.0, score), 1 + number // 2 + number // 6 * number, enter)
        support = (support & (score > enter - SLACK)) | new
        support = _best(score * (support if links.directed else support | support.T), room, 0.0)
        if support.tobytes() in seen:
            break
        seen.add(support.tobytes())
    return Support(support, ((score > CLEAR) & ~support).any(axis=1) & (support.sum(1) >= room))


def typical_rows(dof: Array) -> float:
    return float(np.quantile(dof[dof > 0], 0.25, method="higher")) if dof.any() else 0.0


def _best(score: Array, count: int, least: float) -> Array:
    """At most so many in each row."""
    rank = np.argsort(np.argsort(-score, axis=1, kind="stable"), axis=1)
    return (rank < count) & (score > least)


def default_orders(family: Family, units: Units) -> range:
    """As many as leave room for a few neighbours, and most of each recording."""
    assert units.rows.recording is not None
    lengths = np.bincount(units.rows.recording)
    terms, depth = (1, 1) if family.kind == "granger" else (2, 3)  # for each lag of the order
    most = min(
        typical_rows(units.counts()) / (20 * terms),
        np.median(np.repeat(lengths, lengths)) / (6 * depth),
        np.sqrt(MOST_PRODUCTS / len(units)) / (depth * family.nodes.n_columns),
    )
    return range(1, int(np.clip(most, 2, MOST_LAGS)) + 1)


def choose_lags(family: Family, units: Units, orders: Sequence[int]) -> int:
    """The order whose sparse autoregression gains most, on the same rows.

    The vertices are judged apart by the corrected AIC, and as one by Hannan and Quinn's criterion,
    which finds a faint lag that all of them have.
    """
    by_vertex = units.regrouped(units.rows.vertex, int(units.vertex.max()) + 1)
    moments = by_vertex.moments(max(*orders, family.input_lags))
    if len(orders) == 1 or not moments.dof.any():
        return min(orders)
    pooled = moments.merged(np.zeros(len(moments.dof), int))
    supports = [find_support(family.autoregression(moments, lags)).adjusted for lags in orders]
    union = np.any(supports, axis=0)  # so that no order loses for having just missed a link

    def gains(moments: Moments, price: float) -> Array:
        values = []
        for lags, own in zip(orders, supports, strict=True):
            tests = family.autoregression(moments, lags)
            values.append(np.minimum(*(_criteria(tests, s, price) for s in (own, union))).sum())
        return np.subtract(values, values[0])

    together = gains(pooled, max(2 * np.log(np.log(pooled.dof[0] + 2)), 2.0))
    apart = gains(moments, 2.0) if np.count_nonzero(moments.dof) > 1 else together
    return int(orders[int(np.minimum(apart, together).argmin())])


def _criteria(tests: GrangerTests, support: Array, price: float) -> Array:
    """By node, over the units that have rows to spare. ``price`` is that of a coefficient."""
    used = tests.dof >= typical_rows(tests.dof) / 2
    rows, values = tests.dof[used], np.empty(len(support))
    for node in range(len(support)):
        fit = tests.regression(node, support)
        width, size = len(fit.columns), fit.residual.shape[1]
        penalty = price * size * width * rows / np.maximum(rows - width - size - 1, 1.0)
        values[node] = (rows * np.linalg.slogdet(fit.residual[used])[1] + penalty).sum()
    return values + 2 * np.log(len(support)) * support.sum(axis=1)  # the price of the search
