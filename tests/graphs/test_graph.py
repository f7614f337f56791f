import copy
import datetime
import itertools
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

from stratgm import graphs
from stratgm.graphs._labels import unique_labels


def dense(graph):
    return graph.adjacency().toarray()


@pytest.mark.parametrize("n", [3, 4, 9])
def test_builders_match_networkx(n):
    for ours, theirs in [
        (graphs.path, nx.path_graph(n)),
        (graphs.cycle, nx.cycle_graph(n)),
        (graphs.complete, nx.complete_graph(n)),
        (graphs.star, nx.star_graph(n - 1)),
    ]:
        graph = ours(n, weight=2.5)
        assert graph.labels == list(range(n))
        assert graph.n_edges == theirs.number_of_edges()
        np.testing.assert_array_equal(
            graph.laplacian().toarray(), 2.5 * nx.laplacian_matrix(theirs).toarray()
        )


@pytest.mark.parametrize("build", [graphs.path, graphs.cycle, graphs.complete, graphs.star])
def test_smallest_graphs(build):
    assert build(1).edges.shape == (0, 2)
    assert build(["a", "b"]).weights.tolist() == [1.0]


def test_product_is_the_kronecker_sum():
    a, b, c = graphs.path(3, weight=[1, 2]), graphs.cycle(list("wxyz")), graphs.star(3, weight=5)
    expected = sparse.kronsum(c.laplacian(), sparse.kronsum(b.laplacian(), a.laplacian()))
    flat, nested = graphs.product(a=a, b=b, c=c), graphs.product(a=a, bc=graphs.product(b=b, c=c))
    for graph in flat, nested:
        np.testing.assert_array_equal(graph.laplacian().toarray(), expected.toarray())
        assert graph.edges.shape == (graph.n_edges, 2)
    labels = list(itertools.product(range(3), "wxyz", range(3)))
    assert flat.labels == labels
    assert labels == flat.labels
    assert repr(flat.labels) == repr(labels)
    assert (flat.labels[-5], flat.labels[3:20:4]) == (labels[-5], labels[3:20:4])
    assert nested.index((2, ("x", 1))) == labels.index((2, "x", 1))


def test_a_large_product_holds_only_its_factors():
    graph = graphs.grid(100, 100, 100)
    assert graph.edges.shape == (2_970_000, 2)
    assert len(pickle.dumps(graph)) < 20_000
    assert pickle.loads(pickle.dumps(graph)) == graph
    assert graph.labels[123_456] == (12, 34, 56)
    assert len(repr(graph.labels)) < 200


def test_graphs_are_immutable_values():
    graph = pickle.loads(pickle.dumps(graphs.path(3)))
    assert copy.deepcopy(graph) is graph
    assert graph == graphs.from_edges([(2, 1), (0, 1)], labels=3)
    assert graph != graphs.path(3, weight=2)
    assert graph != graphs.path([0, 1, 3])
    with pytest.raises(AttributeError, match="immutable"):
        graph.weights = np.zeros(2)
    with pytest.raises(ValueError, match="read-only"):
        graph.weights[0] = 3


def test_the_callers_arrays_are_neither_kept_nor_frozen():
    edges, weights = np.array([[0, 1], [1, 2]]), np.ones(2)
    graph = graphs.Graph(3, edges, weights)
    edges[0], weights[0] = (0, 2), 7
    assert graph == graphs.path(3)


def test_components_ignore_zero_weights():
    broken = graphs.path(4, weight=[1, 0, 1])
    assert broken.components().tolist() == [0, 0, 1, 1]
    graph = graphs.product(a=broken, b=graphs.from_edges([(0, 2)], labels=3))
    np.testing.assert_array_equal(
        graph.components(), graphs.as_graph(graph.adjacency()).components()
    )


def test_scaled():
    graph = graphs.grid(a=3, b=4)
    assert graph.scaled({"b": 0, "a": 2}) == graphs.product(
        a=graphs.path(3, weight=2), b=graphs.path(4, weight=0)
    )
    np.testing.assert_array_equal(graph.scaled(3).weights, 3 * graph.weights)
    np.testing.assert_array_equal(graph.scaled(0).edges, graph.edges)


def test_networkx_round_trip():
    source = nx.MultiGraph([("b", "a", {"weight": 2}), ("a", "b"), ("a", "a"), ("a", (1, 2))])
    source.add_node(7)
    before = copy.deepcopy(source)
    graph = graphs.as_graph(source)
    assert graph.labels == ["b", "a", (1, 2), 7]
    assert graph.weights.tolist() == [3.0, 1.0]
    assert graphs.as_graph(graph.to_networkx()) == graph
    assert nx.utils.graphs_equal(source, before)


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.coo_matrix, sparse.lil_array])
@pytest.mark.parametrize("dtype", [bool, np.uint8, np.float32])
def test_sparse_adjacency(kind, dtype):
    matrix = kind((dense(graphs.cycle(5)) + np.eye(5)).astype(dtype))
    assert graphs.as_graph(matrix) == graphs.cycle(5)
    assert matrix.diagonal().all()


def test_tree():
    expected = nx.to_numpy_array(nx.balanced_tree(2, 2))
    np.testing.assert_array_equal(dense(graphs.tree([-1, 0, 0, 1, 1, 2, 2])), expected)
    forest = graphs.tree({"a": "x", "b": None, "c": "x"}, weight=[2, 3])
    assert forest == graphs.from_edges([("a", "x", 2), ("c", "x", 3)], labels=list("abcx"))


def test_edges_from_a_data_frame():
    frame = pd.DataFrame({"u": ["a", "b"], "v": ["b", "c"], "w": [2.0, 3.0]})
    assert graphs.from_edges(frame) == graphs.path(list("abc"), weight=[2, 3])


def test_nearest_neighbors():
    points = np.random.default_rng(0).random((40, 3))
    ranks = np.linalg.norm(points[:, None] - points, axis=2).argsort(axis=1).argsort(axis=1)
    near = (ranks >= 1) & (ranks <= 4)
    np.testing.assert_array_equal(dense(graphs.nearest_neighbors(points, 4)), near | near.T)
    assert dense(graphs.nearest_neighbors(np.zeros((9, 2)), 2)).sum(axis=1).min() >= 2
    date_line = [[0, 179], [0, 170], [0, 169], [0, -179]]
    graph = graphs.nearest_neighbors(date_line, 1, metric="great_circle")
    assert graph.edges.tolist() == [[0, 3], [1, 2]]


@pytest.mark.parametrize(
    "container",
    [list, tuple, np.array, pd.Series, pd.Categorical, pl.Series, lambda x: pa.chunked_array([x])],
)
@pytest.mark.parametrize(
    "labels", [[40, 10, 30], ["b", "a", "c"], [datetime.date(2020, 1, d) for d in (3, 1, 2)]]
)
def test_indices_of_any_container(container, labels):
    rows = container([labels[k] for k in (2, 0, 0, 1)])
    assert graphs.path(labels).indices(rows).tolist() == [2, 0, 0, 1]
    assert unique_labels(rows) == sorted(labels)


def test_equal_values_match_across_types():
    graph = graphs.path(np.array([20, 40]))
    assert type(graph.labels[0]) is int
    assert graph.indices(np.array([[40.0], [20.0]], np.float32)).tolist() == [1, 0]
    assert graphs.path([0.1, 0.2]).indices(np.array([0.2, 0.1], np.float32)).tolist() == [1, 0]
    days = graphs.path(pd.date_range("2020-01-01", periods=3))
    same = [datetime.date(2020, 1, 2), np.datetime64("2020-01-02"), pd.Timestamp("2020-01-02")]
    assert days.indices(same).tolist() == [1, 1, 1]
    assert days.indices(np.array(["2020-01-03"], "M8[ns]")).tolist() == [2]
    assert graphs.path([1, "1"]).indices(["1", 1]).tolist() == [1, 0]


def test_indices_of_tuples():
    product = graphs.product(age=graphs.path([30, 40]), sex=graphs.complete(["f", "m"]))
    rows, columns = [(40, "f"), (30, "m")], {"age": [40.0, 30.0], "sex": ["f", "m"]}
    tables = [rows, list(map(list, rows)), np.array(rows, object), pd.Series(rows)]
    tables += [pd.DataFrame(columns), pl.DataFrame(columns), pd.MultiIndex.from_tuples(rows)]
    for table in tables:
        assert product.indices(table).tolist() == [2, 1]
        assert graphs.as_graph(product.to_networkx()).indices(table).tolist() == [2, 1]
        assert unique_labels(table) == sorted(rows)
    assert product.indices(pd.DataFrame(columns)[["sex", "age"]]).tolist() == [2, 1]
    assert graphs.grid(3).indices([2, 0]).tolist() == [2, 0]
    assert product.indices([]).shape == (0,)


def test_unique_labels():
    assert unique_labels(["b", 2, "b", (1, np.int8(2))]) == ["b", 2, (1, 2)]
    assert repr(unique_labels(np.array([3, 1, 3], ">i4"))) == "[1, 3]"


PAIR, GRID = graphs.path(["NY", "TX"]), graphs.grid(a=2, b=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: PAIR.indices(["NY ", "tx", "TX", 99, "tx"]),
            "strata has 3 labels that are not in the graph: 'NY ', 'tx', 99",
        ),
        (lambda: PAIR.indices(["NY", None], name="by"), "by has a missing label .* row 1"),
        (lambda: PAIR.indices(pl.Series(["NY", "NY", None])), "row 2"),
        (lambda: PAIR.indices("NY"), "one label per row"),
        (lambda: PAIR.index("CA"), "'CA' is not in the graph"),
        (lambda: GRID.indices([(0, 0), (1, np.nan)]), "row 1"),
        (lambda: GRID.indices(np.array([[0, 0.5]])), "factor 'b'.*: 0.5"),
        (lambda: GRID.indices(np.zeros((4, 3))), "3 columns.*'a', 'b'"),
        (lambda: GRID.scaled({"a": 1, "c": 1}), "unknown factors 'c'"),
        (lambda: GRID.scaled({"a": 1}), "missing 'b'"),
        (lambda: GRID.scaled({"a": 1, "b": -1}), r"strength\['b'\]"),
        (lambda: PAIR.scaled({"a": 1}), "not a product"),
        (lambda: PAIR.scaled(np.inf), "finite"),
        (lambda: graphs.as_graph(nx.DiGraph([(0, 1)])), "directed"),
        (lambda: graphs.as_graph(nx.Graph()), "no vertices"),
        (lambda: graphs.as_graph(nx.Graph([("a", "b", {"weight": -1})])), "'a', 'b'.*negative"),
        (lambda: graphs.as_graph(nx.Graph([("a", "b", {"weight": "x"})])), "non-numeric"),
        (lambda: graphs.as_graph(sparse.csr_array([[0, 1], [0, 0]])), "not symmetric"),
        (lambda: graphs.as_graph(sparse.csr_array([[0, np.nan], [1, 0]])), "non-finite"),
        (lambda: graphs.as_graph(np.eye(2)), "csr_array"),
        (lambda: graphs.path(0), "no vertices"),
        (lambda: graphs.path(["a", "b", "a"]), "'a' twice"),
        (lambda: graphs.path(3, weight=[1, 2, 3]), "each of the 2 edges"),
        (lambda: graphs.product(a=3), "factor 'a'"),
        (lambda: graphs.tree({"a": "b", "b": "a"}), "cycle"),
        (lambda: graphs.from_edges([("a", "z")], labels=["a"]), "edges has 1 label.*'z'"),
        (lambda: graphs.nearest_neighbors(np.eye(3), 3), "from 1 to 2"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
