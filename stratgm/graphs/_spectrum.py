"""The smoothest eigenvectors of a graph's Laplacian."""

import numpy as np
from scipy.sparse.linalg import lobpcg

from stratgm._checks import filtered, warn
from stratgm.graphs._bases import Basis, null_vectors, regular_shape
from stratgm.graphs._graph import Graph
from stratgm.graphs._laplacian import LaplacianSystems
from stratgm.graphs._reuse import derived

_MAX_DENSE = 1000  # vertices


def smoothest_eigenvectors(graph: Graph, m: int) -> tuple[np.ndarray, np.ndarray]:
    """The m least eigenvalues in ascending order, and orthonormal eigenvectors of shape (K, m).

    The eigenvalue zero is exact, and its vectors are the indicators of the components.
    """
    if not isinstance(m, int | np.integer) or not 1 <= m <= len(graph):
        raise ValueError(
            f"the number of eigenvectors must be an integer from 1 to the number of vertices, "
            f"{len(graph)}; got {m!r}"
        )
    if graph.factors:
        return _of_product(graph, m)
    components = graph.components()
    if m <= components.max() + 1:
        return np.zeros(m), null_vectors(components, m)
    values, vectors, heaviest = derived(
        graph, ("eigenvectors", m), lambda g: (*_of_single_graph(g, m), g.weights.max())
    )
    return values * (graph.weights.max() / heaviest), vectors


def _of_single_graph(graph: Graph, m: int) -> tuple[np.ndarray, np.ndarray]:
    if regular_shape(graph) or len(graph) <= max(_MAX_DENSE, 8 * m):
        basis = Basis(graph)
        chosen = np.argsort(basis.values, kind="stable")[:m]
        units = np.zeros((1, len(graph), m))
        units[0, chosen, np.arange(m)] = 1.0
        return basis.values[chosen], basis.transform(units, inverse=True)[0]
    components = graph.components()
    return _of_large_graph(graph, m, null_vectors(components, components.max() + 1))


def _of_product(graph: Graph, m: int) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues add and eigenvectors multiply, so m of each factor are enough."""
    values, vectors = np.zeros(1), np.ones((1, 1))
    for factor in graph.factors.values():
        more_values, more_vectors = smoothest_eigenvectors(factor, min(m, len(factor)))
        sums = np.add.outer(values, more_values)
        old, new = np.unravel_index(np.argsort(sums, axis=None, kind="stable")[:m], sums.shape)
        values = sums[old, new]
        vectors = (vectors[:, None, old] * more_vectors[:, new]).reshape(-1, len(values))
    return values, np.ascontiguousarray(vectors)


def _of_large_graph(graph: Graph, m: int, null: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By LOBPCG: unlike Lanczos, a block method finds every copy of a repeated eigenvalue."""
    laplacian = graph.laplacian()
    scale = laplacian.diagonal().max()
    laplacian /= scale
    wanted = m - null.shape[1]
    block = wanted + max(3, wanted // 4)  # the extra vectors speed up the last wanted ones
    system = LaplacianSystems(graph, block).prepare(
        graph.weights / scale, np.full(len(graph), 1e-10)
    )
    vectors = np.random.default_rng(0).standard_normal((len(graph), block))
    for _ in range(20):
        with filtered("ignore", Warning):  # about the extra vectors too; ours are checked below
            values, vectors = lobpcg(
                laplacian,
                vectors,
                M=system.precondition,
                Y=null,
                tol=1e-12,
                maxiter=40,
                largest=False,
            )
        values, found = np.maximum(values[:wanted], 0.0), vectors[:, :wanted]
        residual = np.linalg.norm(laplacian @ found - found * values, axis=0)
        if (residual <= 1e-7 * values + 1e-11).all():
            break
    else:
        message = f"the graph's eigenvectors have a relative residual of {residual.max():.1e}"
        warn(message, RuntimeWarning)
    return np.concatenate([np.zeros(null.shape[1]), scale * values]), np.hstack([null, found])
