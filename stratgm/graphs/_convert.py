"""Other libraries' graphs as a `Graph`."""

import os
from typing import Any

import numpy as np
from scipy import sparse

from stratgm.graphs._edges import checked_weights
from stratgm.graphs._graph import Graph
from stratgm.graphs._large import read_graph


def as_graph(graph: Any) -> Graph:
    """Convert a NetworkX graph or a sparse adjacency matrix, which is left as it is.

    Parameters
    ----------
    graph : Graph, undirected NetworkX graph, symmetric SciPy sparse matrix, or path
        NetworkX weights come from the edge attribute ``weight``, by default 1. Parallel edges
        add up and self-loops have no effect. A matrix has labels 0, ..., K - 1. A path names an
        edge list, as for `read_edges`; one in Parquet may be a folder, and have millions of rows.

    Examples
    --------
    >>> import networkx
    >>> from stratgm.graphs import as_graph
    >>> as_graph(networkx.petersen_graph())
    Graph(10 vertices, 15 edges)
    """
    if isinstance(graph, Graph):
        return graph
    if sparse.issparse(graph):
        return _from_adjacency(graph)
    if isinstance(graph, os.PathLike) or (isinstance(graph, str) and _looks_like_a_path(graph)):
        return read_graph(graph)

    import networkx

    if isinstance(graph, networkx.Graph):
        return _from_networkx(graph)
    hint = "; wrap a dense one in scipy.sparse.csr_array" if isinstance(graph, np.ndarray) else ""
    raise ValueError(
        "graph must come from stratgm.graphs, or be an undirected NetworkX graph or a SciPy "
        f"sparse adjacency matrix{hint}; got {type(graph).__name__}"
    )


def _looks_like_a_path(text: str) -> bool:
    return bool(set(text) & set("./\\")) or os.path.exists(text)


def _from_networkx(graph: Any) -> Graph:
    if graph.is_directed():
        raise ValueError("graph is directed; pass an undirected one, such as graph.to_undirected()")
    if len(graph) == 0:
        raise ValueError("graph has no vertices; it needs at least one")
    position = {label: k for k, label in enumerate(graph)}
    edges = list(graph.edges(data="weight", default=1.0))
    pairs = np.array([(position[u], position[v]) for u, v, _ in edges], dtype=np.int64)
    return Graph(list(position), pairs, np.fromiter((edge[2] for edge in edges), dtype=object))


def _from_adjacency(matrix: Any) -> Graph:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"graph must be a square adjacency matrix, got shape {matrix.shape}")
    size = matrix.shape[0]
    if size == 0:
        raise ValueError("graph has no vertices; it needs at least one")
    entries = sparse.coo_array(matrix, copy=True)
    entries.sum_duplicates()
    weights = checked_weights(range(size), np.column_stack(entries.coords), entries.data)
    adjacency = sparse.csr_array((weights.copy(), entries.coords), shape=matrix.shape)
    # Weights computed from distances are often symmetric only to rounding.
    rounding = 100 * np.finfo(matrix.dtype if matrix.dtype.kind == "f" else float).eps
    rows, columns = (abs(adjacency - adjacency.T) > rounding * adjacency).nonzero()
    if rows.size:
        i, j = rows[0], columns[0]
        raise ValueError(
            f"graph is directed: its adjacency matrix is not symmetric, with {adjacency[i, j]} at "
            f"({i}, {j}) and {adjacency[j, i]} at ({j}, {i}); pass A.maximum(A.T) or (A + A.T) / 2"
        )
    upper = sparse.triu(adjacency, k=1, format="coo")
    upper.eliminate_zeros()
    return Graph(size, np.column_stack(upper.coords), upper.data)
