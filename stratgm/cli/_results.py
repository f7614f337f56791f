"""What a fitted model amounts to: a few facts, and one tidy table.

``fit`` and ``report`` both take them from the model as it is saved, so they always agree.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from stratgm.cli._saved import SavedModel
from stratgm.discovery._estimator import NetworkDiscovery
from stratgm.estimators._contract import Internals
from stratgm.estimators._network import labelled_frame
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
    if saved.kind.is_network and not Internals(model).is_in_shards:  # which would all be read
        links = model.topology().sum() / len(model.graph_)
        facts["links_per_vertex"] = float(links / (2 if Internals(model).is_undirected else 1))
    if hasattr(model, "rank_"):
        facts["factors_per_vertex"] = float(model.rank_.mean())
    if isinstance(saved.model, NetworkDiscovery):
        facts["fdr"], facts["lags"] = saved.model.fdr, saved.model.lags_ or None
    if isinstance(saved.model, Tuned):
        facts["tuned"], facts["criterion"] = saved.model.best_params_, saved.model.criterion
        facts["best_score"] = saved.model.best_score_
    solver = {"iterations": model.n_iter_, "converged": bool(model.converged_)}
    return facts | {"objective": model.objective_, **solver}


def result_table(saved: SavedModel, threshold: float) -> pd.DataFrame:
    """The links, coefficients or other numbers of all vertices; a forecaster's next covariance."""
    model, roles = saved.estimator, saved.roles
    if saved.kind.is_forecaster:
        return covariance_table(model.covariance_[None], model.variables_)
    if isinstance(saved.model, NetworkDiscovery):
        table = saved.model.link_table(threshold=threshold)
    elif saved.kind.is_network:
        table = model.link_table(threshold=threshold)
        if saved.kind.has_lag_coefficients:
            table = table.assign(**lag_coefficients(model, threshold))
    elif saved.kind.has_coefficients:
        table = model.coef_table()
    else:
        table = model.mean_table() if hasattr(model, "mean_table") else _parameter_table(saved)
    if len(roles.targets) > 1 and "output" in table:
        table["output"] = np.array(roles.targets)[table["output"]]
    return with_vertex_names(saved, table)


def with_vertex_names(saved: SavedModel, table: pd.DataFrame) -> pd.DataFrame:
    """The column "vertex" named after the column that it came from, or dropped if there is none."""
    model, roles = saved.estimator, saved.roles
    if model.graph_.factors:
        return table
    if roles.recipe is None:
        return table.drop(columns="vertex") if list(model.vertices_) == [0] else table
    name = roles.recipe.factors[0].name
    is_free = len(roles.recipe.factors) == 1 and name not in table
    return table.rename(columns={"vertex": name}) if is_free else table


def lag_coefficients(model: Any, threshold: float) -> dict[str, np.ndarray]:
    """For the rows of ``link_table``: each lag's coefficient, and the sign of their sum."""
    if model.nodes_ != list(model.variables_):
        return {}  # a link between blocks has a matrix at each lag
    k, j, i = np.nonzero(model.topology(threshold=threshold).transpose(0, 2, 1))
    coef = model.coef_[k, :, i, j]
    lags = {f"coef_lag{lag}": values for lag, values in enumerate(coef.T, 1)}
    return {"sign": np.sign(coef.sum(axis=1)).astype(int), **lags}


def vertex_arrays(saved: SavedModel) -> Iterator[tuple[str, list[str], np.ndarray]]:
    """Each real array that ``at`` offers: its name, the names of its m entries, and values (K, m).

    This is all that is known of a model that has no table of its own. An axis as long as the list
    of variables is taken to run over them.
    """
    model = saved.estimator
    vertices = [model.at(label) for label in model.vertices_]
    variables = [str(name) for name in model.variables_]
    for name in dir(vertices[0]):
        if name in ("count", "index", "label", "network"):
            continue
        values = np.array([getattr(vertex, name) for vertex in vertices])
        if values.dtype.kind not in "biuf":
            continue
        axes = [variables if n == len(variables) else map(str, range(n)) for n in values.shape[1:]]
        entries = [", ".join(entry) or name for entry in itertools.product(*axes)]
        yield name, entries, values.reshape(len(values), -1).astype(float)


def _parameter_table(saved: SavedModel) -> pd.DataFrame:
    """One row per vertex and entry of `vertex_arrays`."""
    graph, arrays = saved.estimator.graph_, list(vertex_arrays(saved))
    if not arrays:
        raise ValueError(f"a {saved.kind.name} model has no numbers by vertex to put in a table")
    values = np.hstack([values for _, _, values in arrays])
    keys = np.array([(name, entry) for name, entries, _ in arrays for entry in entries], object)
    vertex, column = np.indices(values.shape).reshape(2, -1)
    columns = {"parameter": keys[column, 0], "entry": keys[column, 1], "value": values.ravel()}
    return labelled_frame(graph, vertex, columns)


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
