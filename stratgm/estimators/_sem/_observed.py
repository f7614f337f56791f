"""Rows with gaps: the covariances and means that maximise the likelihood of what was observed.

The convex fit gives all noises one variance that is too small on purpose, so filling gaps under it
would bias the paths. It is given the maximum-likelihood estimate of a free covariance instead,
found once by EM whatever the penalties. The refit runs the same EM with the path model as M-step.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from stratgm._checks import listing, warn
from stratgm._typing import Array
from stratgm.data._summary import Summary
from stratgm.estimators._boundedness import is_singular
from stratgm.estimators._em import Acceleration, Statistics, expect, gain_of
from stratgm.estimators._gaps import Patterns
from stratgm.estimators._kept_rows import Centring, first_covariances
from stratgm.estimators._sem._inputs import borrow, remedy_for_singular
from stratgm.graphs import Graph
from stratgm.kernels._groups import grouped_sums
from stratgm.kernels._packing import Packing
from stratgm.penalties._couplings import Coupling

MOST_ROUNDS = 2000
SETTLED = 1e-10  # what another round may gain for a row, if the result is for the convex fit


class Estimate(NamedTuple):
    statistics: Statistics  # the expected ones, to which the model is fitted
    loss: Array  # (K,): of an average row
    converged: bool
    singular: Array  # (K,): whether the likelihood grew without end


def maximise_observed(
    patterns: Patterns,
    centring: Centring,
    ridge: Array,
    start: Statistics,
    precision_of: Callable[[Array], Array] = np.linalg.inv,
    settled: float = SETTLED,
) -> Estimate:
    """Accelerated EM. ``precision_of`` is the M-step, by default that of free covariances.

    ``ridge`` (K, n) is added to the variances in each round, and must be positive without rows.
    """
    weights, n = patterns.counts / patterns.counts.sum(), ridge.shape[1]
    acceleration, packing = Acceleration(weights, start.covariances), Packing(n)
    now, loss = start, np.full(len(weights), np.nan)
    for _ in range(MOST_ROUNDS):
        if (singular := is_singular(packing.pack(now.covariances), packing)).any():
            break
        precision = precision_of(now.covariances)
        loss, plain, _ = step = expect(patterns, centring, precision, now.shifts)
        loss += np.einsum("kii,ki->k", precision, ridge)
        plain.covariances[:] += ridge[:, :, None] * np.eye(n)
        if gain_of(precision, now, plain)[weights > 0].max() <= settled:
            return Estimate(plain, loss, True, singular)
        now = acceleration.next(now, step, float(weights @ loss))
    return Estimate(now, loss, False, singular)


def ridge_for(patterns: Patterns, epsilon: Array | float) -> Array:
    """``epsilon`` for each observed entry. Without rows, any variance will do."""
    seen, counts = np.einsum("kii->ki", patterns.pair_counts), patterns.counts[:, None]
    return np.where(counts > 0, epsilon * seen / np.where(counts > 0, counts, 1.0), 1.0)


def own_means(shape: tuple[int, ...], are_free: bool) -> Centring:
    """Each vertex has means of its own, or else they stay as they are."""
    return Centring("stratum" if are_free else "none", np.zeros(shape), np.ones(shape))


def free_estimate(summary: Summary, epsilon: float) -> Estimate:
    """In the solver's units. All fits to one summary share it."""
    known = summary.statistics.setdefault("free estimates", {})
    if epsilon not in known:
        known[epsilon] = _free_estimate(summary, epsilon)
    found: Estimate = known[epsilon]
    if len(singular := np.flatnonzero(found.singular).tolist()):
        labels = listing((summary.schema.graph.labels[k] for k in singular), len(singular))
        where = "the data" if len(found.singular) == 1 else f"the vertices {labels}"
        raise ValueError(
            f"the problem has no finite optimum: the covariance of {where} becomes singular (too "
            "few rows that have some columns together, or columns that depend on each other). "
            + remedy_for_singular(epsilon)
        )
    return found


def check_measured(summary: Summary, coupling: Coupling, found: Estimate) -> None:
    """Refuse a variable that a vertex cannot borrow, and warn of what else is not determined."""
    patterns, ties = summary.statistics["patterns"], coupling.ties()
    variables, labels = summary.schema.variables, summary.schema.graph.labels
    is_seen = np.einsum("kii->ki", patterns.pair_counts) > 0
    is_tied = grouped_sums(1.0 * is_seen, ties, ties.max() + 1)[ties] > 0
    for k, j in np.argwhere(~is_tied & (patterns.counts > 0)[:, None])[:1].tolist():
        raise ValueError(
            f"column {variables[j]!r} has no value at vertex {labels[k]!r}, and no coupling ties "
            "that to a vertex that has any; use a coupling along edges with a positive strength, "
            "or remove the column"
        )
    is_apart = (patterns.pair_counts == 0) & is_seen[:, :, None] & is_seen[:, None, :]
    is_apart |= ~patterns.pair_counts.any(axis=0) & (patterns.counts > 0)[:, None, None]
    for k, i, j in np.argwhere(is_apart)[:1].tolist():
        where = f" at vertex {labels[k]!r}" if len(labels) > 1 else ""
        warn(
            f"no row{where} has both {variables[i]!r} and {variables[j]!r}, so the convex fit "
            "rests on a guess at their covariance. The refit does not: use refit=True or summary()."
        )
    if not found.converged:
        warn(
            f"the covariances of the rows with gaps had not settled after {MOST_ROUNDS:,} rounds "
            "of EM. Remove the columns with the fewest values, or raise epsilon.",
            ConvergenceWarning,
        )


def _free_estimate(summary: Summary, epsilon: float) -> Estimate:
    patterns, centring = summary.statistics["patterns"], summary.statistics["centring"]
    ridge, first = ridge_for(patterns, epsilon), first_covariances(summary)
    start = Statistics(first + ridge[:, :, None] * np.eye(ridge.shape[1]), np.zeros(ridge.shape))
    found = maximise_observed(patterns, centring, ridge, start)
    covariances, shifts = found.statistics
    shifts = centring.completed(shifts, patterns.counts)
    is_absent = (centring.seen == 0) & (patterns.counts > 0)[:, None]
    if is_absent.any() and not found.singular.any():
        covariances, moved = _with_absent(
            patterns,
            Statistics(covariances, shifts),
            centring.origins,
            epsilon,
            summary.schema.graph,
        )
        shifts = moved if centring.center in ("auto", "stratum") else shifts
    return found._replace(statistics=Statistics(covariances, shifts))


def _with_absent(
    patterns: Patterns, found: Statistics, origins: Array, epsilon: float, graph: Graph
) -> Statistics:
    """A variable that a vertex never measures depends on its others as it does at the neighbours.

    The neighbours may lack variables too, so all first take theirs from the pooled rows.
    """
    counts, n = patterns.counts, origins.shape[1]
    is_seen = np.einsum("kii->ki", patterns.pair_counts) > 0
    centred = patterns.X - found.shifts[patterns.vertex]
    pooled = Patterns.of(centred, 0 * patterns.vertex, 1, patterns.weight)
    start = Statistics(np.average(found.covariances, 0, counts)[None], np.zeros((1, n)))
    fit = maximise_observed(pooled, own_means((1, n), False), ridge_for(pooled, epsilon), start)
    covariances, means = found.covariances.copy(), origins + found.shifts
    typical = np.average(means, 0, counts[:, None] * is_seen)
    lacking = np.flatnonzero(~is_seen.all(axis=1) & (counts > 0))
    for k in lacking:
        _complete(covariances[k], means[k], is_seen[k], fit.statistics.covariances[0], typical)

    part, flat = graph.components(), Statistics(covariances, means).flat()
    for pattern in np.unique(is_seen[lacking], axis=0):
        gives = is_seen[:, ~pattern].all(axis=1)
        is_alone = np.bincount(part, gives)[part] == 0
        near = Statistics.from_flat(borrow(flat, gives | is_alone, graph), n)
        for k in lacking[(is_seen[lacking] == pattern).all(axis=1)]:
            _complete(covariances[k], means[k], pattern, near.covariances[k], near.shifts[k])
    return Statistics(covariances, means - origins)


def _complete(covariance: Array, mean: Array, seen: Array, model: Array, centre: Array) -> None:
    """Give the variables not ``seen`` the regression on the others that they have in a model."""
    o, m = np.flatnonzero(seen), np.flatnonzero(~seen)
    slopes = np.linalg.solve(model[np.ix_(o, o)], model[np.ix_(o, m)])
    covariance[np.ix_(o, m)] = cross = covariance[np.ix_(o, o)] @ slopes
    covariance[np.ix_(m, o)] = cross.T
    covariance[np.ix_(m, m)] = model[np.ix_(m, m)] + (cross - model[np.ix_(o, m)]).T @ slopes
    mean[m] = centre[m] + (mean[o] - centre[o]) @ slopes


def kept_for_refits(summary: Summary, means: Array) -> dict[str, Any]:
    """What a model stores of its rows, in the data's units and around these means.

    A common pattern of gaps is replaced by 2 rows a variable that have the same moments, and rows
    without any value are left out.
    """
    if "condensed" not in summary.statistics:
        summary.statistics["condensed"] = _condensed(summary.statistics["patterns"])
    X, vertex, weight = summary.statistics["condensed"]
    X = X * summary.scaling.scale + (summary.scaling.means - means)[vertex]
    center = summary.statistics["centring"].center
    return {"X": X, "vertex": vertex, "weight": weight, "means": means, "center": center}


def _condensed(patterns: Patterns) -> tuple[Array, Array, Array]:
    sizes, widths = np.diff(patterns.starts), (~patterns.missing).sum(axis=1)
    is_common = sizes > 2 * widths
    kept = np.repeat(~is_common, sizes)
    parts = [(patterns.X[kept], patterns.vertex[kept], patterns.weight[kept])]
    for p in np.flatnonzero(is_common & (widths > 0)):
        rows, seen, width = slice(*patterns.starts[p : p + 2]), ~patterns.missing[p], widths[p]
        X, share = patterns.X[rows][:, seen], patterns.weight[rows] / patterns.pattern_weight[p]
        mean = share @ X
        root = np.linalg.qr((X - mean) * np.sqrt(width * share)[:, None]).R
        few = np.full((2 * width, len(seen)), np.nan)
        few[:, seen] = mean + np.vstack([root, -root])
        weight = np.full(len(few), patterns.pattern_weight[p] / len(few))
        parts.append((few, np.full(len(few), patterns.pattern_vertex[p]), weight))
    X, vertex, weight = map(np.concatenate, zip(*parts, strict=True))
    return X, vertex, weight
