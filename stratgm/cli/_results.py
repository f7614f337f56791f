"""What a fitted model amounts to: a few facts, and one tidy table."""

from typing import Any

import numpy as np
import pandas as pd

from stratgm.cli._saved import SavedModel
from stratgm.selection._tuned import Tuned


def facts_of(saved: SavedModel) -> dict[str, Any]:
    """The keys are those of ``--json``, so they stay."""
    model, recipe = saved.estimator, saved.roles.recipe
    origin = saved.notes.get("data", {})
    facts = {
        "model": saved.kind.name,
        **{key: origin.get(key) for key in ("file", "rows", "dropped_rows")},
        "variables": list(model.variables_),
        "targets": saved.roles.targets,
        "graph": (recipe and recipe.expression) or None,
        "vertices": len(model.graph_),
    }
    if saved.kind.is_forecaster:
        return facts | {"regime": model.regime_, "tuned": model.best_params_}
    facts["empty_vertices"] = int((model.counts_ == 0).sum())
    if saved.kind.is_network:
        links = model.topology().sum() / len(model.graph_)
        facts["links_per_vertex"] = float(links / (1 if model._is_directed else 2))
    if isinstance(saved.model, Tuned):
        facts["tuned"], facts["criterion"] = saved.model.best_params_, saved.model.criterion
        facts["best_score"] = saved.model.best_score_
    solver = {"iterations": model.n_iter_, "converged": bool(model.converged_)}
    return facts | {"objective": model.objective_, **solver}


def result_table(saved: SavedModel, threshold: float) -> pd.DataFrame:
    """The links, coefficients or means of all vertices; a forecaster's next covariance."""
    model, roles = saved.estimator, saved.roles
    if saved.kind.is_forecaster:
        return covariance_table(model.covariance_[None], model.variables_)
    if saved.kind.is_network:
        table = model.link_table(threshold=threshold)
    else:
        table = model.coef_table() if saved.kind.has_target else model.mean_table()
    if len(roles.targets) > 1:
        table["output"] = np.array(roles.targets)[table["output"]]
    if model.graph_.factors:
        return table
    if roles.recipe is None:
        return table.drop(columns="vertex") if list(model.vertices_) == [0] else table
    name = roles.recipe.factors[0].name
    is_free = len(roles.recipe.factors) == 1 and name not in table
    return table.rename(columns={"vertex": name}) if is_free else table


def covariance_table(covariances: np.ndarray, variables: list[Any]) -> pd.DataFrame:
    """A row for each of T matrices and each pair of variables, a variable with itself included."""
    i, j = np.triu_indices(len(variables))
    names = np.fromiter(variables, object, len(variables))
    deviations = np.sqrt(np.einsum("tii->ti", covariances))
    values = covariances[:, i, j]
    correlations = np.where(i == j, 1.0, values / (deviations[:, i] * deviations[:, j]))
    return pd.DataFrame(
        {
            "first": np.tile(names[i], len(values)),
            "second": np.tile(names[j], len(values)),
            "covariance": values.ravel(),
            "correlation": correlations.ravel(),
        }
    )
