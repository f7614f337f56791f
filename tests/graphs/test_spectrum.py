import numpy as np
import pytest

from stratgm import graphs
from stratgm.graphs._spectrum import smoothest_eigenvectors

rng = np.random.default_rng(0)
GRAPHS = {
    "one vertex": graphs.path(1),
    "long cycle": graphs.cycle(300),
    "complete": graphs.complete(220),
    "many components": graphs.Graph(30, [(0, 1)]),
    "product": graphs.product(
        a=graphs.cycle(5), b=graphs.path(4, weight=[1, 0, 2]), c=graphs.grid(2, 9)
    ),
    "large, disconnected": graphs.as_graph(
        graphs.product(
            copies=graphs.Graph(2), points=graphs.nearest_neighbors(rng.random((550, 2)), 6)
        ).adjacency()
    ),
    "large, repeated values": graphs.tree([(k - 1) // 4 for k in range(1365)]),
    "large star": graphs.star(1100),
    "large expander": graphs.Graph(1100, rng.integers(0, 1100, (8000, 2))),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_matches_a_dense_decomposition(name):
    graph = GRAPHS[name]
    m, laplacian = min(12, len(graph)), graph.laplacian()
    values, vectors = smoothest_eigenvectors(graph, m)
    assert values[0] == 0
    np.testing.assert_allclose(values, np.linalg.eigvalsh(laplacian.toarray())[:m], atol=1e-9)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(m), atol=1e-9)
    np.testing.assert_allclose(laplacian @ vectors, vectors * values, atol=1e-6)


def test_too_many_are_refused():
    with pytest.raises(ValueError, match="number of vertices, 3"):
        smoothest_eigenvectors(graphs.path(3), 4)
