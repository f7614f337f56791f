"""One fitted model of every kind, and what it must still answer after saving."""

import warnings
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pandas as pd
import zoo

import stratgm

FOLDER = Path(__file__).parents[1] / "storage" / "data"
NAMES = [*zoo.MODELS, "tuned", "forecaster", "binner", "discovery"]


def inputs(name):
    """X as a data frame, and y."""
    _, X, y, strata = zoo.problem(name if name in zoo.MODELS else "covariance")
    frame = pd.DataFrame(X, columns=list("wxyz"))
    return (frame - 1 if name in ("forecaster", "binner") else frame.assign(group=strata)), y


def fitted(name):
    if name == "forecaster":
        model = stratgm.CovarianceForecaster(bins=2)
    elif name == "binner":
        model = stratgm.graphs.Binner(3)
    elif name == "discovery":
        model = stratgm.NetworkDiscovery(zoo.problem("covariance", by="group")[0])
    elif name == "tuned":
        model = stratgm.Tuned(
            zoo.problem("covariance", by="group")[0], {"alpha": [0.01, 0.1]}, cv=2
        )
    else:
        model = zoo.problem(name, by="group")[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stratgm.selection.EdgeWarning)
        return model.fit(*inputs(name))


def answer(name, model, X, y):
    if name == "discovery":
        return model.link_table(all_links=True).select_dtypes(float).to_numpy()
    if name == "forecaster-ragged":  # it has gaps, groups of assets and the regimes' shapes
        model.update(X, change_columns=True)
        risk = model.risk(np.ones(len(model.variables_)), horizon=5)
        return np.append([model.covariance_, model.forecast(21)], astuple(risk))
    if name == "binner":
        return np.asarray(model.transform(X), dtype=float)
    return model.predict(X)[::40] if name == "forecaster" else np.array(model.score(X, y))
