"""The kernels of the linear models against plain NumPy."""

import cvxpy as cp
import numpy as np
import pytest
import reference

from stratgm.kernels import _linear
from stratgm.kernels._piecewise import piecewise_prox

OFFSETS = np.array([0, 12, 12, 14, 30])


def rows(rng, outputs=1):
    y = rng.integers(2, size=(30, 1)) if outputs == 1 else np.eye(3)[rng.integers(3, size=30)]
    return rng.normal(size=(30, 3)), y.astype(float), rng.uniform(0.5, 2, 30), OFFSETS


@pytest.mark.parametrize("size", [1, 30])
@pytest.mark.parametrize("family", ["LOGISTIC", "SOFTMAX", "POISSON", "HUBER", "QUANTILE"])
def test_row_sums_match_their_twin(family, size):
    rng, outputs = np.random.default_rng(0), 3 if family == "SOFTMAX" else 1
    theta = size * rng.normal(size=(3, 3 * outputs))
    arguments = getattr(_linear, family), 0.7, rows(rng, outputs), np.array([3, 1, 0]), theta
    results = _linear.row_sums(*arguments, hessian=True), _linear.row_sums_numpy(*arguments)
    for got, expected in zip(*results, strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-10, atol=1e-12)


def dual_ascent(X, y, weight, bounds, width, v, metric):
    """The twin of `piecewise_prox` for one vertex: coordinate ascent on the multipliers."""
    u, x = np.zeros(len(y)), v.copy()
    for _ in range(20_000):
        before = u.copy()
        for i, push in enumerate(weight[:, None] * X / metric):
            change = (y[i] - X[i] @ x - width * u[i]) / (width + X[i] @ push)
            change = min(max(u[i] + change, bounds[0]), bounds[1]) - u[i]
            u[i], x = u[i] + change, x + change * push
        if np.abs(u - before).max(initial=0) < 1e-13:
            break
    return x


@pytest.mark.parametrize("is_quantile", [False, True])
def test_the_piecewise_prox_matches_its_twin_cold_and_warm(is_quantile):
    rng = np.random.default_rng(1)
    X, y, weight, _ = rows(rng)
    y, bounds, metric = y[:, 0] + rng.normal(size=30), (-0.7, 0.3), np.array([1, 4, 0.5])
    v, x = rng.normal(size=(4, 3)), np.zeros((4, 3))
    anchors, step = np.zeros(30) if is_quantile else None, np.array([0.3, 0, 5, 0.2])
    for movement in (1.0, 1e-3):
        v = v + movement * rng.normal(size=v.shape)
        data = X, y, weight, OFFSETS
        piecewise_prox(data, bounds, v, step, metric, x, anchors, np.full(4, movement))
        for k in range(4):
            own = slice(*OFFSETS[k : k + 2])
            problem = X[own], y[own], step[k] * weight[own], bounds, 1.0 - is_quantile
            np.testing.assert_allclose(x[k], dual_ascent(*problem, v[k], metric), atol=1e-9)


@pytest.mark.parametrize("step", [1e-3, 1, 1e4])
def test_the_quantile_prox_with_many_ties_is_cvxpys(step):
    rng = np.random.default_rng(2)
    X, y = np.c_[rng.integers(2, size=(60, 2)), np.ones(60)], rng.integers(3, size=60)
    v, x, ones = rng.normal(size=(1, 3)), np.zeros((1, 3)), np.ones(60)
    data, steps = (X, y, ones, np.array([0, 60])), np.array([step])
    piecewise_prox(data, (-0.7, 0.3), v, steps, ones[:3], x, np.zeros(60), ones[:1])
    z = cp.Variable(3)
    pinball = cp.sum(cp.maximum(0.3 * (y - X @ z), -0.7 * (y - X @ z)))
    reference.minimise(step * pinball + cp.sum_squares(z - v[0]) / 2)
    np.testing.assert_allclose(x[0], z.value, atol=1e-5)
