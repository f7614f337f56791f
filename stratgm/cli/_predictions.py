"""The predictions that a row of the table of models can name.

Each takes a `Request` and returns a `Prediction`. They ask an estimator for what it can do and not
for its class, so a new model may use any whose methods it has.
"""

import copy
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stratgm._typing import Array
from stratgm.cli._data import ArrangedRows
from stratgm.cli._results import covariance_table
from stratgm.cli._roles import Roles
from stratgm.cli._saved import SavedModel
from stratgm.estimators._contract import Internals

Columns = dict[str, ArrayLike]


class Outlook(NamedTuple):
    """What is asked of a forecaster."""

    horizon: int = 1
    portfolio: Array | str | None = None
    confidence: float = 0.99


class Request(NamedTuple):
    saved: SavedModel
    data: ArrangedRows
    roles: Roles  # with all the model's variables, whether or not they were read
    steps: int | None
    future: Array | None  # the inputs at each step, shape (steps, m)
    outlook: Outlook = Outlook()

    def matrix(self) -> pd.DataFrame | Array:
        """The variables, as the estimator takes them."""
        return self.saved.matrix(self.data.frame[self.roles.variables])

    def vertices(self) -> Array:
        """The position in the graph of each row's vertex."""
        strata = self.data.arguments["strata"]
        if strata is None:
            return np.zeros(len(self.data.frame), np.int64)
        return self.saved.estimator.graph_.indices(strata)


class Prediction(NamedTuple):
    columns: Columns
    rows: Array | None = None  # the row of the data behind each entry, unless there is one for each


def likelihoods(request: Request) -> Prediction:
    """The log-likelihood of each row, from ``score_samples``."""
    saved = request.saved
    if not hasattr(saved.estimator, "score_samples"):
        raise ValueError(
            f"a {saved.kind.name} model has no score_samples, so it says nothing of single rows; "
            "'stratgm score' judges a whole table"
        )
    values = saved.estimator.score_samples(request.matrix(), **request.data.arguments)
    return Prediction({"log_likelihood": values})


def outcomes(request: Request) -> Prediction:
    """The targets from ``predict``, and the probabilities of classes."""
    model, X, arguments = request.saved.estimator, request.matrix(), request.data.arguments
    predicted, targets = model.predict(X, **arguments), request.roles.targets
    width = predicted.size // len(predicted)
    unnamed = ["y"] if width == 1 else [f"y{number + 1}" for number in range(width)]
    columns = _named("predicted", targets if len(targets) == width else unnamed, predicted)
    if hasattr(model, "predict_proba"):
        columns |= _named("probability", model.classes_, model.predict_proba(X, **arguments))
    return Prediction(columns)


def item_probabilities(request: Request) -> Prediction:
    """The chance that each binary item is 1, given the row's other items."""
    model, X = request.saved.estimator, request.matrix()
    chances = model.conditional_probability(X, **request.data.arguments)
    columns = _named("probability", request.roles.variables, chances)
    return Prediction(columns | likelihoods(request).columns)


def means(request: Request) -> Prediction:
    """A distribution's mean at each row's vertex, and the likelihood of outcomes that are given."""
    model, variables = request.saved.estimator, request.roles.variables
    mean = model.mean_[request.vertices()]
    if model.family == "categorical":
        columns = _named("predicted", variables, model.categories_[mean.argmax(axis=1)])
        columns |= _named("probability", model.categories_, mean)
    else:
        columns = _named("predicted", variables, mean)
    if all(name in request.data.frame for name in variables):
        columns |= likelihoods(request).columns
    return Prediction(columns)


def conditionals(request: Request) -> Prediction:
    """A Gaussian's unobserved variables given the others, and the likelihood of those others."""
    saved, frame, variables = request.saved, request.data.frame, request.roles.variables
    model, strata = saved.estimator, request.data.arguments["strata"]
    if np.iscomplexobj(model.mean_):
        raise ValueError("the model is of complex numbers, which a table cannot hold")
    unknown = [j for j, name in enumerate(variables) if name not in frame]
    names, X = (
        [variables[j] for j in unknown],
        saved.matrix(frame.reindex(columns=variables).astype(float)),
    )
    columns: Columns = {}
    if unknown and getattr(model, "copula", False):
        columns = _named("predicted", names, model.impute(X, strata=strata)[:, unknown])
    elif unknown:
        observed = [name for j, name in enumerate(model.variables_) if j not in unknown]
        mean, covariance = model.conditional(X, observed=observed, strata=strata)
        columns = _named("predicted", names, mean)
        columns |= _named("std", names, np.sqrt(np.einsum("rii->ri", covariance)))
    marginal = copy.copy(model).set_params(missing="model")
    return Prediction(columns | {"log_likelihood": marginal.score_samples(X, strata=strata)})


def forecasts(request: Request) -> Prediction:
    """Each row of a series from those before it; or, with steps, the rows after its end."""
    if request.steps is not None:
        return _past_the_end(request, request.steps)
    model, data = request.saved.estimator, request.data
    columns: Columns = {}
    if hasattr(model, "residuals"):
        names = request.saved.columns_of(model.variables_, request.roles)
        residuals = model.residuals(request.matrix(), **data.arguments)
        columns = _named("predicted", names, data.frame[names].to_numpy(float) - residuals)
    return Prediction(columns | likelihoods(request).columns)


def _past_the_end(request: Request, steps: int) -> Prediction:
    """Continue the last unbroken piece of each series, with the model of its last row."""
    saved, data, roles = request.saved, request.data, request.roles
    assert data.recordings is not None
    model, vertex, piece = saved.estimator, request.vertices(), data.recordings.piece
    ends = np.flatnonzero(~pd.Series(data.recordings.series).duplicated(keep="last"))
    inputs = {} if request.future is None else {"exog": request.future}
    lags = Internals(model).lead_in
    trajectories, variances = [], []
    for end in ends:
        start = piece.searchsorted(piece[end])
        if end - start + 1 < lags:
            raise ValueError(
                f"a forecast needs {lags} successive rows, but the series that ends at row {end} "
                f"has {end - start + 1}"
            )
        first = data.recordings.recording.searchsorted(data.recordings.recording[end])
        past = saved.matrix(data.frame[roles.variables].iloc[first : end + 1])  # for its level
        label = model.vertices_[vertex[end]]
        mean, spread = model.forecast(past, steps, label=label, return_covariance=True, **inputs)
        trajectories.append(mean)
        variances.append(np.einsum("sii->si", spread))
    names = saved.columns_of(model.variables_, roles)
    columns: Columns = {
        "step": np.tile(np.arange(1, steps + 1), len(ends)),
        **_named("predicted", names, np.vstack(trajectories)),
        **_named("std", names, np.sqrt(np.vstack(variances))),
    }
    return Prediction(columns, np.repeat(ends, steps))


def covariances(request: Request) -> Prediction:
    """A forecaster's covariance or risk after each row; with steps, only that after the last."""
    model, X, (horizon, weights, confidence) = (
        request.saved.estimator,
        request.matrix(),
        request.outlook,
    )
    arguments = request.data.arguments | {"horizon": horizon}
    rows = np.arange(len(X))[0 if request.steps is None else -1 :]
    if isinstance(weights, str):  # equal, among the variables of the latest line that has any
        seen = request.data.frame[request.roles.variables].notna()
        weights = seen.div(seen.sum(axis=1), axis=0).ffill().fillna(0).to_numpy()
    if weights is not None:
        table = model.predict_risk(X, weights, confidence=confidence, **arguments).iloc[rows]
    elif request.steps is None:
        table = covariance_table(model.predict(X, **arguments), request.roles.variables)
    else:
        ((_, last),) = deque(model.iter_predict(X, **arguments), maxlen=1)
        table = covariance_table(last[None], request.roles.variables)
    columns = {name: table[name].array for name in table}
    return Prediction(columns, np.repeat(rows, len(table) // len(rows)))


def _named(prefix: str, names: Iterable[object], values: Array) -> Columns:
    columns = values.reshape(len(values), -1).T
    return {f"{prefix}_{name}": column for name, column in zip(names, columns, strict=True)}
