"""The estimator, fitted without shrinkage to the links that were found."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from stratgm._typing import Array
from stratgm.data._reader import Schema
from stratgm.data._rows import Rows
from stratgm.discovery._units import Units
from stratgm.discovery._working import without_levels
from stratgm.estimators._contract import Internals

FAINT = 1e-3  # a ridge that keeps the log odds of empty cells finite


def refit(estimator: Any, rows: Rows, schema: Schema, units: Units, topology: Array) -> Any:
    """Each vertex is fitted alone, unless one of them then has no answer."""
    model = clone(estimator).set_params(backend="local", checkpoint=None)
    absent = ~topology & ~np.eye(topology.shape[1], dtype=bool)
    # No link is both free and penalised, so alpha only tells the fit that the model is sparse.
    model.set_params(
        alpha=1.0,
        link_weights=np.where(absent, np.inf, 0.0),
        zeros=absent.all(axis=0),
        penalize_diagonal=False,
    )
    if units.subject is not None and "center" in model.get_params():
        X = without_levels(rows.X, units.level, None)
        if rows.origin is not None and len(np.unique(rows.origin)) == units.level.max() + 1:
            model.set_params(center="series")
        else:
            X += rows.X - without_levels(rows.X, rows.vertex, None)
        rows = replace(rows, X=X)
    internals = Internals(model)
    summary = internals.summarize(rows, schema)
    needed = (topology.sum(axis=2).max(axis=1) + 2) * max(internals.lead_in, 1)
    needed = needed * schema.n_variables / topology.shape[1]
    if (summary.statistics["counts"] > needed).all():
        model.set_params(coupling=None)
        try:
            internals.fit_summary(summary)
            return model
        except ValueError:  # such as a variable that is constant at one vertex
            pass
    model.set_params(coupling="laplacian", fuse_diagonal=True)
    if "ridge" in model.get_params():
        model.set_params(ridge=model.ridge or FAINT)
    internals.fit_summary(summary)
    return model
