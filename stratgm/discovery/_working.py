"""Rows with gaps, heavy tails, ties or hidden factors, as the Gaussian rows that the tests need.

The covariance model is fitted with those options. Each vertex's rows are then completed, and mapped
linearly to have the fit's working covariance. They hold less information than as many Gaussian rows
would, so each link's variance is raised by a factor.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from stratgm._checks import silenced
from stratgm._typing import Array
from stratgm.data._reader import Schema
from stratgm.data._rows import Rows
from stratgm.estimators._contract import Internals
from stratgm.estimators._covariance._margins import Margins
from stratgm.estimators._covariance._working import working_covariances
from stratgm.graphs import complete
from stratgm.kernels._groups import grouped_sums, groups

FAINT = 0.1  # of the usual penalty, which keeps the fit well posed and hardly shrinks it
FLOOR = 1e-6  # of the mean eigenvalue


def needs_working_rows(model: Any, rows: Rows) -> bool:
    options = model.get_params(deep=False)
    has_tails = options.get("df") not in (None, np.inf)
    is_gappy = model.missing == "model" and np.isnan(rows.X).any()
    return bool(has_tails or is_gappy or options.get("copula") or options.get("latent"))


def working_rows(
    model: Any, rows: Rows, schema: Schema, subject: Array | None, pooled: bool
) -> tuple[Rows, Array]:
    """The rows, and the factors (K, n, n). If ``pooled``, the vertices are all treated alike."""
    if model.latent and not model.alpha:
        raise ValueError(
            "with latent, the estimator's fit tells links from hidden factors, so it needs an "
            "alpha above 0 too; Tuned can choose both"
        )
    model, own = clone(model).set_params(warm_start=False, checkpoint=None, center="stratum"), rows
    margins = Margins.of(rows.X, rows.weight) if model.copula else None
    if margins and margins.is_tied.any():
        if subject is not None:
            raise ValueError(
                "subjects' levels cannot be removed from tied columns, so subject does not go with "
                "copula=True here; leave out one of the two"
            )
    else:
        X = margins.scores(rows.X) if margins else rows.X
        level = rows.vertex if subject is None else rows.vertex * (subject.max() + 1) + subject
        own, margins = replace(rows, X=without_levels(X, level, rows.weight)), None
        model.set_params(copula=False)
    if pooled:
        own, schema = replace(own, vertex=0 * own.vertex), replace(schema, graph=complete(1))
    _lighten(model, own, schema)
    summary = Internals(model).summarize(own, schema)
    with silenced():
        Internals(model).fit_summary(summary)
    covariances, information = working_covariances(model, summary)

    X = margins.scores(own.X) if margins else own.X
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
    return replace(rows, X=X * summary.scaling.scale), factors


def by_link(factors: Array, members: list[Array], source: Array, target: Array) -> Array:
    """The greatest factor among each link's pairs of columns, shape (K, P)."""
    by_node = np.stack([factors[:, own].max(axis=1) for own in members], axis=1)
    return np.stack([by_node[:, :, own].max(axis=2) for own in members], axis=2)[:, target, source]


def _lighten(model: Any, rows: Rows, schema: Schema) -> None:
    """Shrinkage would leak into the tests, so only hidden factors keep the user's penalties."""
    if len(schema.graph) == 1:
        model.set_params(coupling=None, strength=1.0, link_weights=None)
    if model.latent:
        return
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
