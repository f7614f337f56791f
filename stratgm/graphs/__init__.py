"""Regularization graphs: which strata are neighbours, and how strongly."""

from stratgm.graphs._binner import Binner
from stratgm.graphs._builders import (
    complete,
    cycle,
    from_edges,
    grid,
    nearest_neighbors,
    path,
    product,
    star,
    tree,
)
from stratgm.graphs._convert import as_graph
from stratgm.graphs._files import load, read_edges
from stratgm.graphs._graph import Graph

__all__ = [
    "Binner",
    "Graph",
    "as_graph",
    "complete",
    "cycle",
    "from_edges",
    "grid",
    "load",
    "nearest_neighbors",
    "path",
    "product",
    "read_edges",
    "star",
    "tree",
]
