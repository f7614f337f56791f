"""The Granger loss against least squares on the rows themselves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from stratgm import StratifiedGranger
from stratgm.kernels._triangles import triangles
from stratgm.losses._granger import GrangerLoss
from stratgm.losses._lagged_moments import LaggedMoments

N = 3


def make_loss(lags, intercept):
    """Many rows, too few for a unique fit, and none. Also each vertex's Y' and H'."""
    rng, width = np.random.default_rng(0), N * (lags + 1)
    units = np.tile([0.2, 1.0, 4.0], lags + 1)
    rows = [(rng.normal(size=(count, width)) + 0.5) * units for count in (4 * width, 4, 0)]
    counts = np.array([len(h) for h in rows], float)
    centres = np.array([intercept * h.sum(axis=0) / max(len(h), 1) for h in rows])
    moments = LaggedMoments(triangles(np.array([h.T @ h for h in rows])), counts, centres)
    regressors = (np.arange(N)[:, None] + N * np.arange(1, lags + 1)).ravel()
    loss = GrangerLoss(moments, np.arange(N), regressors, np.full(N, lags), np.zeros((N, N), bool))
    rows = [(h - c) / np.sqrt(max(len(h), 1)) for h, c in zip(rows, centres, strict=True)]
    return loss, [(h[:, :N], h[:, regressors]) for h in rows]


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("lags", [2, 10, 50])
def test_value_gradient_and_prox(lags, intercept):
    loss, data = make_loss(lags, intercept)
    theta = np.random.default_rng(1).normal(size=(3, loss.layout.size))
    matrices, roots = theta.reshape(loss.shape), np.sqrt(loss.metric)
    for k, (Y, H) in enumerate(data):
        errors = H @ matrices[k].T - Y
        assert loss.value(theta)[k] == pytest.approx((errors**2).sum() / 2)
        assert_allclose(loss.gradient(theta)[k], (errors.T @ H).ravel(), atol=1e-10)
    for step in np.array([[0.5, 2.0, 0.0], [0.5, 1e3, 0.0], [1e14, 1e14, 0.0]]):
        found = loss.prox(theta, step, 0.0).reshape(loss.shape)
        for k, (Y, H) in enumerate(data[:2]):
            U, s, Vt = np.linalg.svd(H / roots, full_matrices=False)
            gain = np.where(s > 1e-9, step[k] * s / (1 + step[k] * s**2), 0.0)
            move = ((Y - H @ matrices[k].T).T @ U * gain) @ Vt / roots
            assert_allclose(found[k], matrices[k] + move, atol=1e-9)
        assert_allclose(found[2], matrices[2])


@pytest.mark.parametrize("n", [3, 12], ids=["batched", "by vertex"])
def test_the_inverse_energy_of_the_gradient_is_twice_the_loss_above_its_least(n):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, n)) * rng.uniform(0.2, 5, n)
    model = StratifiedGranger(lags=2, standardize=False, coupling=None)
    loss = model._problem(model._summary(X, strata=np.arange(200) // 100)).loss
    theta = rng.normal(size=(2, loss.layout.size))
    residual = loss.gradient(theta) / np.sqrt(loss.layout._column_metric)
    excess = loss.value(theta) - loss.value(loss.start())
    np.testing.assert_allclose(loss.inverse_energy(residual), 2 * excess)
