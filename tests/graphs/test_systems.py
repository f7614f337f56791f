from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
from scipy.sparse import diags_array
from scipy.sparse.linalg import splu

from stratgm import graphs
from stratgm.graphs._laplacian._systems import METHODS, LaplacianSystems


def random_graph(size, n_edges):
    return graphs.Graph(size, np.random.default_rng(0).integers(0, size, (n_edges, 2)))


def geometric(size, dimension=2, k=6):
    return graphs.nearest_neighbors(np.random.default_rng(0).random((size, dimension)), k)


GRAPHS = {
    "one vertex": graphs.path(1),
    "no edges": graphs.Graph(5),
    "small": graphs.complete(4),
    "grid": graphs.grid(20, 25),
    "nested": graphs.product(
        a=graphs.cycle(6),
        b=graphs.product(c=graphs.star(4), d=graphs.path(4, weight=[1, 0, 3]), e=graphs.path(1)),
    ),
    "hub": graphs.as_graph(nx.wheel_graph(150)),
    "complete": graphs.complete(40),
    "disconnected": random_graph(300, 200),
    "geometric": geometric(500),
}


def matrix_of(graph, weights, shifts):
    return graphs.Graph(len(graph), graph.edges, weights).laplacian() + diags_array(shifts)


def energy(matrix, x):
    return np.sqrt(np.sum(x * (matrix @ x)))


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize("name", GRAPHS)
def test_every_method_solves_any_values(name, method):
    graph, rng = GRAPHS[name], np.random.default_rng(0)
    systems = LaplacianSystems(graph, 3, method)
    values = [(3 * graph.weights, np.full(len(graph), 0.1))]
    for decades in 0.3, 3:
        weights = 10 ** rng.uniform(-decades, decades, graph.n_edges)
        values.append((weights, 10 ** rng.uniform(-decades, decades, len(graph))))
    values.append((rng.integers(0, 2, graph.n_edges), np.full(len(graph), 0.01)))
    prepared = [systems.prepare(*pair) for pair in values]  # all alive at once
    for system, pair, width in zip(prepared, values, [3, 1, 7, 3], strict=True):
        b, start = rng.standard_normal((2, len(graph), width))
        b[:, 1:2] = 0
        b.flags.writeable = start.flags.writeable = False
        expected = splu(matrix_of(graph, *pair).tocsc()).solve(b)
        for z in system.solve(b), system.solve(b, start):
            assert z.flags.c_contiguous
            np.testing.assert_allclose(z, expected, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("build", [graphs.path, graphs.cycle, graphs.complete])
@pytest.mark.parametrize("size", [2, 7, 75, 80, 257])
def test_kronecker_is_exact_for_uniform_values(build, size):
    graph = graphs.product(a=graphs.star(4), b=build(size), c=graphs.path(2))
    weights, shifts = graph.scaled({"a": 0.3, "b": 7, "c": 0}).weights, np.full(len(graph), 0.5)
    system = LaplacianSystems(graph, 2, "kronecker").prepare(weights, shifts)
    b = np.random.default_rng(0).standard_normal((len(graph), 2))
    np.testing.assert_allclose(matrix_of(graph, weights, shifts) @ system.solve(b), b, atol=1e-11)
    assert system.exact


def test_complete_graph_is_exact_for_any_shifts():
    graph, rng = graphs.complete(250, weight=3), np.random.default_rng(0)
    shifts, b = rng.uniform(0.1, 10, 250), rng.standard_normal((250, 2))
    system = LaplacianSystems(graph, 2).prepare(graph.weights, shifts)
    np.testing.assert_allclose(matrix_of(graph, graph.weights, shifts) @ system.solve(b), b, 1e-9)
    assert system.exact


@pytest.mark.parametrize("n_repeats", [1, 8], ids=["dense inverse", "sparse factor"])
def test_factorization_matches_rational_arithmetic_over_27_decades(n_repeats):
    piece, rng = graphs.grid(3, 4), np.random.default_rng(0)
    weights, shifts = 10 ** rng.uniform(-12, 15, piece.n_edges), 10 ** rng.uniform(-12, 0, 12)
    b = rng.random((12, 1))
    table = np.vectorize(Fraction)(np.hstack([np.diag(shifts), b]))
    for (i, j), weight in zip(piece.edges, map(Fraction, weights), strict=True):
        table[[i, j], [i, j]] += weight
        table[[i, j], [j, i]] -= weight
    for k in range(12):
        row = table[k] / table[k, k]
        table -= np.outer(table[:, k], row)
        table[k] = row
    graph = graphs.Graph(
        12 * n_repeats, np.vstack([piece.edges + 12 * r for r in range(n_repeats)])
    )
    weights = graphs.Graph(12, piece.edges, weights).weights  # in sorted order
    system = LaplacianSystems(graph, 1).prepare(*(np.tile(v, n_repeats) for v in (weights, shifts)))
    z = system.solve(np.tile(b, (n_repeats, 1)))
    np.testing.assert_allclose(z[-12:, 0], table[:, -1].astype(float), rtol=1e-14)


@pytest.mark.parametrize("method", ["kronecker", "multigrid", "diagonal"])
@pytest.mark.parametrize("spread", [(15, 15), (-12, 15)])
def test_iterative_methods_survive_extreme_weights(method, spread):
    graph, rng = graphs.grid(30, 30), np.random.default_rng(0)
    weights, shifts = 10 ** rng.uniform(*spread, graph.n_edges), rng.uniform(1, 2, 900)
    b = rng.standard_normal((900, 2))
    expected = LaplacianSystems(graph, 2, "factorization").prepare(weights, shifts).solve(b)
    system = LaplacianSystems(graph, 2, method).prepare(weights, shifts)
    for start in None, b, 1.001 * expected:
        np.testing.assert_allclose(system.solve(b, start), expected, atol=1e-11)


@pytest.mark.parametrize(
    ("graph", "method", "most_iterations"),
    [
        (geometric(8000), "multigrid", 35),
        (random_graph(2000, 10_000), "diagonal", 20),
        (graphs.grid(12, 12, 12), "kronecker", 10),
    ],
)
def test_accuracy_is_kept_in_few_iterations(graph, method, most_iterations):
    rng = np.random.default_rng(0)
    weights, shifts = rng.uniform(1, 2, graph.n_edges), rng.uniform(1e-3, 2e-3, len(graph))
    matrix, expected = matrix_of(graph, weights, shifts), rng.standard_normal((len(graph), 2))
    expected[:, 0] = (
        LaplacianSystems(graph, 2, method).prepare(weights, shifts).solve(expected)[:, 0]
    )
    system, b = LaplacianSystems(graph, 2, method).prepare(weights, shifts), matrix @ expected
    for accuracy in 1.0, 1e-2, 1e-4:
        z = system.solve(b, accuracy=accuracy)
        assert energy(matrix, z - expected) <= 2 * accuracy
    assert 1 < system.n_iter <= most_iterations
    np.testing.assert_array_equal(system.solve(b, accuracy=1e-4), z)
    better = system.solve(b, z, accuracy=1e9)
    assert energy(matrix, better - expected) <= 0.4 * energy(matrix, z - expected)


@pytest.mark.parametrize(
    ("build", "method"),
    [
        (lambda: graphs.grid(50, 50), "factorization"),
        (lambda: graphs.star(20_000), "factorization"),
        (lambda: graphs.tree([(k - 1) // 3 for k in range(6000)]), "factorization"),
        (lambda: geometric(10_000), "factorization"),
        (lambda: graphs.grid(100, 100, 100), "kronecker"),
        (lambda: graphs.grid(1000, 1000), "kronecker"),
        (lambda: graphs.as_graph(graphs.grid(30, 30, 30).adjacency()), "multigrid"),
        (lambda: random_graph(5000, 25_000), "diagonal"),
    ],
)
def test_method_follows_the_graph(build, method):
    systems = LaplacianSystems(build(), 10)
    assert (systems.method, systems.uniform) == (method, method == "kronecker")


def test_bad_values_are_refused():
    systems = LaplacianSystems(graphs.path(3), 1)
    with pytest.raises(ValueError, match="vertex 1"):
        systems.prepare(np.ones(2), np.array([1.0, 0, 1]))
    with pytest.raises(ValueError, match="edge_weights must be finite"):
        systems.prepare(np.array([1, np.nan]), np.ones(3))
    with pytest.raises(ValueError, match="shape"):
        systems.prepare(np.ones(2), np.ones(3)).solve(np.ones((2, 1)))
