"""The fused coupling on a complete graph, against CVXPY and against a copy of the edges."""

import cvxpy as cp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal

from stratgm import StratifiedCovariance, StratifiedGranger, datasets, graphs
from stratgm.kernels._clique import exchange_flows, exchange_flows_numpy, solve_by_cuts
from stratgm.penalties import _clique

K = 9
EDGES = np.column_stack(np.triu_indices(K, 1))
RNG = np.random.default_rng(0)
UNEVEN = graphs.complete(K, weight=RNG.uniform(0.3, 1, len(EDGES)))
FACTORS = RNG.uniform(0.5, 2, (K, 5, 5))


@pytest.mark.parametrize("weight", [0.01, 0.1, 0.2, 1.0])
def test_cuts_equal_cvxpy(weight):
    rng = np.random.default_rng(1)
    rhs = rng.normal(size=(12, K)) + rng.normal(size=(12, 1))
    stiffness, limits = rng.uniform(0.2, 3, K), rng.uniform(0, 1, (12, K))
    z = cp.Variable(rhs.shape)
    total = cp.sum(z**2 @ stiffness) / 2 + cp.sum(
        cp.multiply(limits, cp.abs(z)) - cp.multiply(rhs, z)
    )
    least = reference.minimise(
        total + weight * cp.sum(cp.abs(z[:, EDGES[:, 0]] - z[:, EDGES[:, 1]])), []
    )
    found = solve_by_cuts(rhs, stiffness, limits, weight)
    assert_allclose(found, z.value, atol=1e-3)
    z.value = found
    assert total.value + weight * np.abs(np.diff(found[:, EDGES])).sum() <= least + 1e-7


def test_a_sweep_equals_numpy():
    rng = np.random.default_rng(2)
    start = (
        rng.normal(size=(K, 3, 5)),
        np.zeros((len(EDGES), 3, 5), np.float32),
        np.zeros((K, 3, 5)),
    )
    fixed = (
        rng.random((K, 5)),
        rng.uniform(0.5, 2, K),
        EDGES,
        rng.uniform(0.1, 0.5, len(EDGES)),
        0.4,
    )
    ours, plain = ([a.copy() for a in start] for _ in range(2))
    for _ in range(3):
        exchange_flows(*ours, *fixed)
        exchange_flows_numpy(*plain, *fixed)
    for found, expected in zip(ours, plain, strict=True):
        assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("strength", [0.003, 0.02, 1.0])
@pytest.mark.parametrize(
    "model",
    [
        StratifiedGranger(lags=1),
        StratifiedGranger(lags=2, zeros=[(0, 1)]),
        StratifiedGranger(lags=3, fuse_diagonal=True, standardize=False),
        StratifiedGranger(UNEVEN, lags=1, fuse_diagonal=True),
        StratifiedGranger(lags=2, link_weights=FACTORS),
        StratifiedGranger(lags=1, blocks=list("aabbc")),
        StratifiedCovariance(coupling="fused"),
        StratifiedCovariance(coupling="fused", ridge=0.1, standardize=False),
    ],
    ids=["entries", "zeros", "units", "uneven", "link weights", "blocks", "covariance", "ridge"],
)
def test_a_fit_equals_that_with_a_copy_of_the_edges(model, strength, monkeypatch):
    truth = datasets.make_granger(5, lags=2, n_vertices=K, random_state=0)
    X, strata = truth.sample(120, random_state=0)
    kept = np.arange(len(X)) % 120 < 30 + 10 * strata
    X, strata = X[kept] * [1, 1, 2, 2, 0.5], strata[kept]
    model.set_params(alpha=0.05, strength=strength, tol=1e-12)

    def fit():
        model.fit(X, strata=strata)
        assert model.converged_
        return model.objective_, getattr(model, model._per_vertex[0] + "_")

    monkeypatch.setattr(_clique, "LANES", 8)
    objective, ours = fit()
    monkeypatch.setattr(_clique, "FEWEST_VERTICES", K + 1)
    optimum, theirs = fit()
    assert abs(reference.relative_gap(objective, optimum)) < 1e-11
    assert_allclose(ours, theirs, atol=1e-4)
    # The copy of the edges may leave dust where the optimum has a zero.
    assert_array_equal(ours == 0, np.abs(theirs) < 1e-8)
    assert_array_equal(ours[:, None] == ours, np.abs(theirs[:, None] - theirs) < 1e-8)
