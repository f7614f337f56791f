"""Analyses of a graph that the fits of a search share."""

import gc
import pickle
import weakref

import numpy as np
import pytest

from stratgm import StratifiedRegressor, graphs
from stratgm.graphs._laplacian import _systems
from stratgm.graphs._reuse import reusing
from stratgm.graphs._spectrum import smoothest_eigenvectors
from stratgm.selection import regularization_path

STRENGTHS = [{"a": 0.0, "b": 2.0}, {"a": 3.0, "b": 0.1}, 0.7]


def irregular():
    rng = np.random.default_rng(0)
    a = graphs.Graph(9, [(i, j) for i in range(9) for j in range(i)], rng.uniform(0.1, 2, 36))
    return graphs.product(a=a, b=graphs.path(5))


@pytest.mark.parametrize("method", ["auto", *_systems.METHODS])
def test_scaled_graphs_share_an_analysis_and_solve_their_own_systems(method):
    graph = irregular()
    b, shifts = np.random.default_rng(1).normal(size=(45, 2)), np.full(45, 0.3)
    with reusing(graph):
        for strength in STRENGTHS:
            scaled = graph.scaled(strength)
            system = _systems.LaplacianSystems(scaled, 2, method).prepare(scaled.weights, shifts)
            expected = np.linalg.solve(scaled.laplacian().toarray() + np.diag(shifts), b)
            np.testing.assert_allclose(system.solve(b), expected, atol=1e-10)
            assert system.exact or method in ("multigrid", "diagonal")


def test_kept_eigenvectors_follow_the_strength():
    graph = irregular()
    with reusing(graph):
        for strength in STRENGTHS:
            laplacian = graph.scaled(strength).laplacian().toarray()
            values, vectors = smoothest_eigenvectors(graph.scaled(strength), 12)
            np.testing.assert_allclose(values, np.linalg.eigvalsh(laplacian)[:12], atol=1e-12)
            np.testing.assert_allclose(laplacian @ vectors, vectors * values, atol=1e-12)


def test_a_path_analyses_its_graph_once_and_keeps_nothing(monkeypatch):
    made = []

    class Counted(_systems.Factorization):
        def __init__(self, *args):
            super().__init__(*args)
            made.append(weakref.ref(self))

    monkeypatch.setattr(_systems, "Factorization", Counted)
    graph, rng = graphs.path(30), np.random.default_rng(0)
    before = pickle.dumps(graph)
    X, y, strata = rng.normal(size=(90, 2)), rng.normal(size=90), np.arange(90) % 30
    model = StratifiedRegressor(graph)
    regularization_path(model, X, y, strata=strata, param="strength", values=[1, 3, 9])
    gc.collect()
    assert [reference() for reference in made] == [None]
    assert pickle.dumps(graph) == before
