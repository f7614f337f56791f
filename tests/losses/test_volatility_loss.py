import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import stratgm
from stratgm.losses._volatility import VolatilityLoss
from stratgm.penalties import Ridge

RNG = np.random.default_rng(0)
FEATURES = [RNG.normal(size=(count, 3)) for count in (60, 0, 2, 40)]
VALUES = [
    RNG.standard_t(3, len(F)) * np.exp(F[:, 0]) * (RNG.random(len(F)) > 0.1) for F in FEATURES
]


def loss():
    return VolatilityLoss(FEATURES, [x**2 for x in VALUES], 6.0)


def test_it_is_twice_the_negative_log_likelihood():
    theta = np.random.default_rng(1).normal(size=(4, 3))
    scale = np.sqrt(np.exp(FEATURES[0] @ theta[0]) * 4 / 6)
    expected = -2 * (
        stats.t.logpdf(VALUES[0], 6, scale=scale) - stats.t.logpdf(0, 6, scale=np.sqrt(4 / 6))
    )
    assert loss().value(theta)[0] == pytest.approx(expected.mean())


@pytest.mark.parametrize("strength", [0.1, 10, 1e4])
def test_the_stratified_fit_is_cvxpys(strength):
    theta = cp.Variable((4, 3))
    total = strength * cp.sum_squares(theta[1:] - theta[:-1]) / 2 + cp.sum_squares(theta) / 2
    for k in (0, 2, 3):
        eta, moves = FEATURES[k] @ theta[k], VALUES[k] != 0
        total += cp.sum(eta) + 7 * cp.sum(
            cp.logistic(np.log(VALUES[k][moves] ** 2 / 4) - eta[moves])
        )
    best = cp.Problem(cp.Minimize(total)).solve(cp.CLARABEL)
    options = {"penalties": [Ridge(1.0)], "strength": strength, "weighting": "count", "tol": 1e-9}
    found = stratgm.solve(loss(), stratgm.graphs.path(4), **options)
    assert found.objective == pytest.approx(best, rel=1e-6)
    assert_allclose(found.theta, theta.value, atol=2e-3)
