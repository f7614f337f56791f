"""What each kind of model predicts.

A prediction is the row of the data behind each row of the output, and the output's columns.
"""

import copy
from typing import Any

import numpy as np
import pandas as pd

from stratgm.cli._data import ArrangedRows
from stratgm.cli._results import covariance_table
from stratgm.cli._roles import Roles
from stratgm.cli._saved import SavedModel
from stratgm.estimators._conditional import condition

Columns = dict[str, Any]


def compute(
    saved: SavedModel,
    data: ArrangedRows,
    roles: Roles,
    steps: int | None,
    future: np.ndarray | None,
) -> tuple[np.ndarray, Columns]:
    if saved.kind.is_forecaster:
        return _covariance_forecasts(saved, data, roles, only_last=steps is not None)
    if steps is not None:
        return _forecasts(saved, data, roles, steps, future)
    if saved.kind.is_series:
        per_row = _one_step
    elif saved.kind.is_network:
        per_row = _gaussian
    else:
        per_row = _outcomes if saved.kind.has_target else _means
    return np.arange(len(data.frame)), per_row(saved, data, roles)


def _named(prefix: str, names: Any, values: np.ndarray) -> Columns:
    columns = values.reshape(len(values), -1).T
    return {f"{prefix}_{name}": column for name, column in zip(names, columns, strict=True)}


def _vertices(saved: SavedModel, data: ArrangedRows) -> np.ndarray:
    strata = data.arguments["strata"]
    if strata is None:
        return np.zeros(len(data.frame), np.int64)
    return saved.estimator.graph_.indices(strata)


def _outcomes(saved: SavedModel, data: ArrangedRows, roles: Roles) -> Columns:
    model, X = saved.estimator, saved.matrix(data.frame[roles.variables])
    predicted = model.predict(X, **data.arguments)
    width = predicted.size // len(predicted)
    unnamed = ["y"] if width == 1 else [f"y{number + 1}" for number in range(width)]
    names = roles.targets if len(roles.targets) == width else unnamed
    columns = _named("predicted", names, predicted)
    if saved.kind.name == "classifier":
        columns |= _named("probability", model.classes_, model.predict_proba(X, **data.arguments))
    return columns


def _means(saved: SavedModel, data: ArrangedRows, roles: Roles) -> Columns:
    model = saved.estimator
    means = model.mean_[_vertices(saved, data)]
    if model.family == "categorical":
        columns = _named("predicted", roles.variables, model.categories_[means.argmax(axis=1)])
        columns |= _named("probability", model.categories_, means)
    else:
        columns = _named("predicted", roles.variables, means)
    if all(name in data.frame for name in roles.variables):
        X = saved.matrix(data.frame[roles.variables])
        columns["log_likelihood"] = model.score_samples(X, **data.arguments)
    return columns


def _gaussian(saved: SavedModel, data: ArrangedRows, roles: Roles) -> Columns:
    """The unobserved variables given the others, and the log-likelihood of those others."""
    model, strata = saved.estimator, data.arguments["strata"]
    if np.iscomplexobj(model.mean_):
        raise ValueError("the model is of complex numbers, which a table cannot hold")
    known = [j for j, name in enumerate(roles.variables) if name in data.frame]
    unknown = [name for name in roles.variables if name not in data.frame]
    X = data.frame.reindex(columns=roles.variables).astype(float)
    if not unknown:
        return {"log_likelihood": model.score_samples(saved.matrix(X), strata=strata)}
    gaussian = copy.copy(model)
    if not hasattr(model, "precision_"):
        gaussian.precision_ = np.linalg.inv(model.covariance_)
    observed = [model.variables_[j] for j in known]
    mean, covariance = condition(gaussian, saved.matrix(X), observed, strata)
    X[unknown] = mean
    # p(known) = p(known, mean) / p(mean | known)
    peak = -np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    return {
        **_named("predicted", unknown, mean),
        **_named("std", unknown, np.sqrt(np.einsum("rii->ri", covariance))),
        "log_likelihood": model.score_samples(saved.matrix(X), strata=strata) - peak,
    }


def _predicted_names(saved: SavedModel, roles: Roles) -> list[str]:
    """The variables without a Granger model's inputs."""
    every = saved.estimator._schema.variables
    return [roles.variables[every.index(name)] for name in saved.estimator.variables_]


def _one_step(saved: SavedModel, data: ArrangedRows, roles: Roles) -> Columns:
    model, X = saved.estimator, saved.matrix(data.frame[roles.variables])
    columns = {}
    if hasattr(model, "residuals"):
        names = _predicted_names(saved, roles)
        predicted = data.frame[names].to_numpy(float) - model.residuals(X, **data.arguments)
        columns = _named("predicted", names, predicted)
    return columns | {"log_likelihood": model.score_samples(X, **data.arguments)}


def _forecasts(
    saved: SavedModel, data: ArrangedRows, roles: Roles, steps: int, future: np.ndarray | None
) -> tuple[np.ndarray, Columns]:
    """Continue the last unbroken piece of each series, with the model of its last row."""
    assert data.recordings is not None
    model, vertex, piece = saved.estimator, _vertices(saved, data), data.recordings.piece
    ends = np.flatnonzero(~pd.Series(data.recordings.series).duplicated(keep="last"))
    inputs, lags = {} if future is None else {"exog": future}, model._lead_in()
    means, variances = [], []
    for end in ends:
        start = piece.searchsorted(piece[end])
        if end - start + 1 < lags:
            raise ValueError(
                f"a forecast needs {lags} successive rows, but the series that ends at row {end} "
                f"has {end - start + 1}"
            )
        past = saved.matrix(data.frame[roles.variables].iloc[start : end + 1])
        label = model.vertices_[vertex[end]]
        mean, spread = model.forecast(past, steps, label=label, return_covariance=True, **inputs)
        means.append(mean)
        variances.append(np.einsum("sii->si", spread))
    names = _predicted_names(saved, roles)
    return np.repeat(ends, steps), {
        "step": np.tile(np.arange(1, steps + 1), len(ends)),
        **_named("predicted", names, np.vstack(means)),
        **_named("std", names, np.sqrt(np.vstack(variances))),
    }


def _covariance_forecasts(
    saved: SavedModel, data: ArrangedRows, roles: Roles, only_last: bool
) -> tuple[np.ndarray, Columns]:
    forecasts = saved.estimator.predict(saved.matrix(data.frame[roles.variables]), **data.arguments)
    rows = np.arange(len(forecasts))[-1 if only_last else 0 :]
    table = covariance_table(forecasts[rows], roles.variables)
    return np.repeat(rows, len(table) // len(rows)), {name: table[name].array for name in table}
