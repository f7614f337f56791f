from ._binner import Binner
from ._builders import (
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
from ._convert import as_graph
from ._files import load, read_edges
from ._graph import Graph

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
