"""Rows with gaps, heavy tails or ties, as the Gaussian rows that the tests need.

The covariance model is fitted with those options. Each vertex's rows are then completed, and mapped
linearly to have the fit's working covariance. They hold less information than as many Gaussian rows
would, so each link's variance is raised by a factor.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from stratgm._checks import listing, silenced
from stratgm._typing import Array
from stratgm.data._reader import Schema
from stratgm.data._rows import Rows
from stratgm.estimators._contract import Internals
from stratgm.estimators._covariance._margins import Margins
from stratgm.estimators._covariance._working import working_covariances
from stratgm.estimators._gaps import Patterns
from stratgm.graphs import complete
from stratgm.kernels._groups import grouped_sums, groups

FAINT = 0.1  # of the usual penalty, which keeps the fit well posed and hardly shrinks it
FLOOR = 1e-6  # of the mean eigenvalue
SEED = 0x9E3779B97F4A7C15  # not one that simulated data might have, or the draws would repeat it


def needs_working_rows(model: Any, rows: Rows) -> bool:
    options = model.get_params(deep=False)
    has_tails = options.get("df") not in (None, np.inf)
    is_gappy = model.missing == "model" and np.isnan(rows.X).any()
    return bool(has_tails or is_gappy or options.get("copula"))


def working_rows(
    model: Any, rows: Rows, schema: Schema, subject: Array | None, pooled: bool
) -> tuple[Rows, Array]:
    """The rows, and the factors (K, n, n). If ``pooled``, the vertices are all treated alike."""
    model, own = clone(model).set_params(warm_start=False, checkpoint=None, center="stratum"), rows
    margins = Margins.of(rows.X, rows.weight) if model.copula else None
    level = rows.vertex if subject is None else rows.vertex * (subject.max() + 1) + subject
    level = np.unique(level, return_inverse=True)[1]
    if margins and margins.is_tied.any():
        if subject is not None:
            raise ValueError(
                "subjects' levels cannot be removed from tied columns, so subject does not go with "
                "copula=True here; leave out one of the two"
            )
    else:
        X = margins.scores(rows.X) if margins else rows.X
        own, margins = replace(rows, X=without_levels(X, level, rows.weight)), None
        model.set_params(copula=False)
    if pooled:
        own, schema = replace(own, vertex=0 * own.vertex), replace(schema, graph=complete(1))
    _lighten(model, own, schema)
    summary = Internals(model).summarize(own, schema)
    with silenced():
        Internals(model).fit_summary(summary)
    covariances, information = working_covariances(model, summary)

    X = without_levels(margins.scores(own.X), own.vertex, own.weight) if margins else own.X
    # Means in the gaps weaken each row's links by its own share of gaps, which a permutation test
    # would take for a difference. A column of nothing but means is singular.
    is_measured = _seen(X, level, own.weight) > 0
    is_drawn = np.isnan(X) & (pooled | ~is_measured[level])
    if is_drawn.any():
        X = np.where(is_drawn, _drawn(model, X, own.vertex, is_centred=bool(margins)), X)
    X = np.nan_to_num(without_levels(X, own.vertex, own.weight))
    X = X if margins else X / summary.scaling.scale
    if model.df is not None and model.df < np.inf:
        X /= np.sqrt(model.df + np.einsum("ri,ri->r", X, X))[:, None]
    for k, index in groups(own.vertex):
        weight = None if own.weight is None else own.weight[index]
        if weight is None or weight.any():
            X[index] = _recoloured(X[index], weight, covariances[k])
    with np.errstate(divide="ignore"):
        factors = (_from_ties(model, margins) if margins else 1.0) / information
        if subject is not None and not pooled:
            factors = factors / _share_of_subjects(is_measured, level, rows.vertex, len(factors))
    return replace(rows, X=X * summary.scaling.scale), factors


def working_notes(rows: Rows, schema: Schema) -> Iterator[str]:
    """What the tests take as known, though it was fitted."""
    seen = _seen(rows.X, rows.vertex, rows.weight)
    pairs = np.argwhere((seen == 0) & seen.any(axis=1, keepdims=True)).tolist()
    if pairs:
        lacking = ((schema.variables[j], schema.graph.labels[k]) for k, j in pairs)
        yield (
            "some vertices never measure a variable; as (variable, vertex), "
            f"{listing(lacking, len(pairs))}. Its links there come from other vertices, and have "
            "no estimate. Among its neighbours, links and differences may be false, and intervals "
            "too narrow."
        )


def _seen(X: Array, level: Array, weight: Array | None) -> Array:
    return grouped_sums(1.0 - np.isnan(X), level, level.max() + 1, weight)


def _drawn(model: Any, X: Array, vertex: Array, is_centred: bool) -> Array:
    """The rows with their gaps drawn from the fit given the rest, always with the same noise."""
    rng, gaps, precision = np.random.default_rng(SEED), np.isnan(X), model.precision_
    zero, free = np.zeros_like(model.mean_), rng.normal(size=X.shape)
    for k, index in groups(vertex):
        free[index] = free[index] @ np.linalg.inv(np.linalg.cholesky(precision[k]))
    # What the seen part of a free draw leaves of its gaps has the conditional covariance.
    masked = Patterns.of(np.where(gaps, np.nan, free), vertex, len(precision))
    noise = free - masked.completed(precision, zero)
    patterns, mean = Patterns.of(X, vertex, len(precision)), zero if is_centred else model.mean_
    if model.df is not None and model.df < np.inf:
        spread = model.df + patterns.distances(precision, mean)
        noise *= np.sqrt(spread / rng.chisquare(model.df + (~gaps).sum(axis=1)))[:, None]
    return patterns.completed(precision, mean) + noise


def _share_of_subjects(is_measured: Array, level: Array, vertex: Array, size: int) -> Array:
    """Of those who have both of a pair. The others' draws do not scatter as subjects do."""
    shares = np.ones((size, is_measured.shape[1], is_measured.shape[1]))
    for k, index in groups(vertex):
        own = 1.0 * is_measured[np.unique(level[index])]
        shares[k] = own.T @ own / len(own)
    return shares


def by_link(factors: Array, members: list[Array], source: Array, target: Array) -> Array:
    """The greatest factor among each link's pairs of columns, shape (K, P)."""
    by_node = np.stack([factors[:, own].max(axis=1) for own in members], axis=1)
    return np.stack([by_node[:, :, own].max(axis=2) for own in members], axis=2)[:, target, source]


def _lighten(model: Any, rows: Rows, schema: Schema) -> None:
    """Shrinkage would leak into the tests, so the user's penalties give way to faint ones."""
    if len(schema.graph) == 1:
        model.set_params(coupling=None, strength=1.0, link_weights=None)
    seen = grouped_sums(1.0 - np.isnan(rows.X), rows.vertex, len(schema.graph), rows.weight)
    alpha = FAINT * np.sqrt(np.log(schema.n_variables) * len(seen) / seen.sum(axis=0).max())
    model.set_params(alpha=alpha, trace=alpha / 10, ridge=0.0, standardize=True)
    model.set_params(link_weights=None, zeros=None, blocks=None, weighting="equal")
    if seen.min() > 1:
        model.set_params(coupling=None)


def without_levels(X: Array, level: Array, weight: Array | None) -> Array:
    level = np.unique(level, return_inverse=True)[1]
    sums, seen = (
        grouped_sums(values, level, level.max() + 1, weight)
        for values in (np.nan_to_num(X), 1.0 - np.isnan(X))
    )
    return X - (sums / np.where(seen > 0, seen, 1.0))[level]


def _recoloured(X: Array, weight: Array | None, covariance: Array) -> Array:
    def power(matrix: Array, exponent: float) -> Array:
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.maximum(values, FLOOR * values.mean() or 1.0) ** exponent @ vectors.T

    X = X - np.average(X, 0, weight)
    own = X.T * (1 / len(X) if weight is None else weight / weight.sum()) @ X
    return X @ power(own, -0.5) @ power(covariance, 0.5)


def _from_ties(model: Any, margins: Margins) -> Array:
    """A cell measures its variable with noise, which adds to the residual of every neighbour."""
    noise = np.array([1 / margin.variance - 1 if margin.is_tied else 0.0 for margin in margins])
    widened = 1 + model.precision_**2 @ noise / np.einsum("kii->ki", model.precision_)
    return widened[:, :, None] * widened[:, None, :]
