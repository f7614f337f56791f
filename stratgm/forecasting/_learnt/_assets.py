"""The graph that ties the columns' volatility coefficients together."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stratgm import graphs
from stratgm._checks import listing
from stratgm._typing import Array
from stratgm.graphs import Graph

TIE = 3000.0  # an edge's weight at asset_strength=1: what about 30,000 rows of one column count for


def tie_assets(assets: Any, variables: list[Any], strength: float) -> tuple[Graph, dict[Any, int]]:
    """The graph at full strength, and the vertex of each asset, also of those still to come."""
    if assets is None:
        graph, vertex_of = graphs.star(len(variables) + 1), _numbered(variables, 1)
    elif isinstance(assets, Mapping | pd.Series):
        graph, vertex_of = _by_group(dict(assets.items()))
    elif isinstance(assets, str | list | tuple) or getattr(assets, "shape", ()) == (
        len(variables),
    ):
        raise ValueError(
            "assets must be a graph whose vertices include the columns of X, or a dict from "
            "column to group, such as dict(zip(X.columns, sectors))"
        )
    else:
        graph = graphs.as_graph(assets)
        vertex_of = _numbered(graph.labels, 0)
    if lost := [name for name in variables if name not in vertex_of]:
        raise ValueError(
            f"assets lacks column {listing(lost, len(lost))} of X; "
            f"it has {listing(vertex_of, len(vertex_of))}"
        )
    return graph.scaled(TIE * strength), vertex_of


def vertices_of(variables: list[Any], vertex_of: dict[Any, int]) -> Array:
    """-1 for an asset that the graph does not know."""
    return np.array([vertex_of.get(name, -1) for name in variables])


def _numbered(labels: Any, first: int) -> dict[Any, int]:
    return {label: vertex for vertex, label in enumerate(labels, first)}


def _by_group(group_of: dict[Any, Any]) -> tuple[Graph, dict[Any, int]]:
    """A tree: the centre, the groups, the assets. An asset with no group hangs from the centre."""
    codes, groups = pd.factorize(pd.Series(list(group_of.values()), dtype=object))
    parents = np.concatenate([np.zeros(len(groups), int), codes + 1])
    edges = np.column_stack([parents, np.arange(1, len(parents) + 1)])
    return Graph(range(len(parents) + 1), edges), _numbered(group_of, len(groups) + 1)
