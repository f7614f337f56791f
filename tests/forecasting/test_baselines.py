"""CM-IEWMA and DCC, against their definitions and a simulated truth."""

from itertools import pairwise

import cvxpy as cp
import markets
import numpy as np
import pytest
from numpy.testing import assert_allclose

from stratgm.forecasting._walk_forward._combined import combined_iewma
from stratgm.forecasting._walk_forward._dcc import dcc


def stacked(chunks):
    return np.concatenate([forecasts for _, forecasts in chunks])


def test_cm_iewma_solves_the_papers_problem():
    X, start = markets.returns(61), np.ones(3)
    factors = np.empty((5, 11, 3, 3))
    for k, (fast, slow) in enumerate(pairwise([5, 10, 21, 63, 125, 250])):
        spread = np.sqrt([markets.weighted_mean(start, X[:t] ** 2, fast) for t in range(61)])
        products = [np.outer(z, z) for z in (X / spread).clip(-4.2, 4.2)]
        for t in range(50, 61):
            moments = markets.weighted_mean(np.eye(3), products[:t], slow)
            scale = spread[t] / np.sqrt(moments.diagonal())
            S = moments * np.outer(scale, scale) * (1 + 0.05 * (k == 0) * np.eye(3))
            factors[k, t - 50] = np.linalg.cholesky(np.linalg.inv(S))
    weights = cp.Variable(5, nonneg=True)
    mixes = [sum(weights[k] * factors[k, t] for k in range(5)) for t in range(11)]
    likelihood = sum(
        cp.sum(cp.log(cp.diag(L))) - cp.sum_squares(L.T @ x) / 2
        for L, x in zip(mixes[:10], X[50:60], strict=True)
    )
    cp.Problem(cp.Maximize(likelihood), [cp.sum(weights) == 1]).solve(cp.CLARABEL)
    expected = np.linalg.inv(mixes[10].value @ mixes[10].value.T)
    assert_allclose(stacked(combined_iewma(X, 60, start))[0], expected, rtol=1e-3)


@pytest.mark.parametrize("n", [3, 32])
def test_dcc_recovers_its_own_model(n):
    rng, target = np.random.default_rng(0), (1 + np.eye(n)) / 2
    X, truth, Q, h = np.empty((3000, n)), np.empty((3000, n, n)), target, np.ones(n)
    for t in range(3000):
        R = Q / np.sqrt(np.outer(Q.diagonal(), Q.diagonal()))
        z = np.linalg.cholesky(R) @ rng.normal(size=n)
        X[t], truth[t] = np.sqrt(h) * z, R * np.sqrt(np.outer(h, h))
        Q = 0.03 * target + 0.04 * np.outer(z, z) + 0.93 * Q
        h = 0.05 + (0.85 + (0.04 + 0.12 * (z < 0)) * z**2) * h

    def regret(forecasts):
        ratios = np.linalg.solve(forecasts, truth[2800:])
        return np.mean(np.einsum("tii->t", ratios) - np.linalg.slogdet(ratios)[1] - n)

    assert regret(stacked(dcc(X, range(2800, 3000, 200), np.ones(n)))) < 0.1 * regret(np.cov(X.T))
