"""The kernels of the consensus step against NumPy and CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import reference
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stratgm import graphs
from stratgm.kernels import _edges, _groups
from stratgm.kernels._chain import solve_chain
from stratgm.kernels._links import solve_group
from stratgm.losses import Layout
from stratgm.penalties._separable import links_prox, links_value


def assert_minimises(found, objective):
    z = cp.Variable(found.shape)
    best = reference.minimise(objective(z))
    assert objective(cp.Constant(found)).value <= best + 1e-7 * max(1, abs(best))


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_link_prox(norm):
    rng = np.random.default_rng(0)
    weights = np.ones(9) if norm == 2 else rng.uniform(0.5, 2, 9)
    layout = Layout([1, 3, 2, 3], norm=norm, entry_weights=weights)
    v, rows, links = rng.normal(size=(5, 9)), rng.uniform(0.1, 2, 5), np.array([0.5, 1, 0, 3])

    def penalty(z):
        parts = [cp.multiply(z[:, c], weights[None, c]) for c in np.split(np.arange(9), [1, 4, 6])]
        return sum(t * rows @ cp.norm(part, norm, 1) for t, part in zip(links, parts, strict=True))

    found = links_prox(v, layout, rows, links)
    assert_minimises(found, lambda z: penalty(z) + cp.sum_squares(z - v) / 2)
    assert links_value(v, layout, rows, links) == pytest.approx(penalty(v).value)
    assert (found == 0).any()
    assert not links_prox(v, layout, rows, np.full(4, np.inf)).any()


def test_group_prox_with_uneven_stiffness():
    rng = np.random.default_rng(1)
    rhs, stiffness = rng.normal(size=(4, 6)), np.repeat(10 ** rng.uniform(-2, 2, (4, 3)), 2, 1)
    thresholds = np.array([0.0, 1.0, 9.0])
    assert_minimises(
        solve_group(rhs, stiffness, thresholds, np.array([0, 2, 4, 6])),
        lambda z: (
            cp.sum(cp.multiply(stiffness, z**2) / 2 - cp.multiply(rhs, z))
            + sum(t * cp.norm(z[:, 2 * j : 2 * j + 2], "fro") for j, t in enumerate(thresholds))
        ),
    )


@pytest.mark.parametrize("seed", range(3))
def test_chain_prox(seed):
    rng = np.random.default_rng(seed)
    rhs, stiffness = rng.normal(size=(12, 6)), 10 ** rng.uniform(-1.5, 1.5, (12, 6))
    weights = np.r_[rng.choice([0, 0.1, 0.5, 2, 1e3], 11), 0]
    fusion, thresholds = np.array([1, 1, 0, 0.3, 1, 1]), np.array([0, 0.3, 0.3, 0.1, 1, 50])
    assert_minimises(
        solve_chain(rhs, stiffness, weights, fusion, thresholds),
        lambda z: (
            cp.sum(cp.multiply(stiffness, z**2) / 2 - cp.multiply(rhs, z))
            + cp.sum(cp.abs(z) @ thresholds)
            + weights[:-1] @ cp.abs(cp.diff(z)) @ fusion
        ),
    )


@pytest.mark.parametrize("seed", range(5))
def test_chain_prox_vanishes_at_the_least_threshold_that_has_a_dual_point(seed):
    rng = np.random.default_rng(seed)
    rhs, weights = rng.normal(size=9), np.r_[rng.choice([0, 0.1, 0.5, 2], 8), 0]
    flow = cp.Variable(8)
    left = rhs - np.diff(np.eye(9), axis=0).T @ flow
    least = cp.Problem(cp.Minimize(cp.norm(left, "inf")), [cp.abs(flow) <= weights[:-1]]).solve()
    thresholds = least * np.array([0.999, 1.001])
    z = solve_chain(np.c_[rhs, rhs], np.ones((9, 2)), weights, np.ones(2), thresholds)
    assert z.any(axis=0).tolist() == [True, False]


def test_edge_operations():
    rng, graph = np.random.default_rng(2), graphs.grid(3, 4)
    incidence = np.eye(12)[graph.edges[:, 0]] - np.eye(12)[graph.edges[:, 1]]
    z, flows = rng.normal(size=(12, 3)), rng.normal(size=(graph.n_edges, 3))
    np.testing.assert_allclose(_edges.differences(z, graph.edges), incidence @ z)
    energy = _edges.dirichlet_energy(z, graph.edges, graph.weights)
    assert energy == pytest.approx(np.trace(z.T @ graph.laplacian() @ z) / 2)
    total = z.copy()
    _edges.add_divergence(total, flows, graph.edges)
    np.testing.assert_allclose(total, z + incidence.T @ flows)

    joined, merged = flows > 0, z.copy()
    _edges.merge_clusters(merged, graph.edges, joined)
    for j in range(3):
        links = sparse.coo_array(
            (np.ones(joined[:, j].sum()), graph.edges[joined[:, j]].T), (12, 12)
        )
        cluster = connected_components(links, directed=False)[1]
        means = np.bincount(cluster, z[:, j]) / np.bincount(cluster)
        np.testing.assert_allclose(merged[:, j], means[cluster])


@pytest.mark.parametrize("n", [2, 60], ids=["one loop", "BLAS"])
def test_grouped_products(n):
    rng = np.random.default_rng(3)
    a = rng.normal(size=(50, n)) + 1j * rng.normal(size=(50, n))
    vertex, weight = rng.integers(3, size=50), rng.random(50)
    expected = np.einsum("rk,r,ri,rj->kij", np.eye(4)[vertex], weight, a, a.conj())
    np.testing.assert_allclose(_groups.grouped_products(a, a, vertex, 4, weight), expected)
    applied = np.einsum("rij,rj->ri", expected[vertex], a)
    np.testing.assert_allclose(_groups.grouped_apply(expected, a, vertex), applied)


@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_scatter_built_in_panels_equals_the_whole_one(is_weighted, monkeypatch):
    rng = np.random.default_rng(3)
    a, vertex = rng.normal(size=(50, 60)), rng.integers(3, size=50)
    weight = rng.random(50) if is_weighted else None
    whole = _groups.grouped_scatter(a, vertex, 4, weight)
    monkeypatch.setattr(_groups, "PANEL", 7)
    np.testing.assert_allclose(_groups.grouped_scatter(a, vertex, 4, weight), whole, atol=1e-12)
