import cvxpy as cp
import numpy as np
import pytest
from path_models import semidefinite_loss
from reference import minimise

from stratgm.losses._sem import PathLoss

N = 4
SHARES = np.array([0.5, 1.0, 3.0, 30.0])  # of the least eigenvalue: from exact to flat


def problem(seed=0, units=(1, 3, 0.5, 1)):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(len(SHARES), 12, N)) * units
    covariances = rows.mT @ rows / 12
    bounds = SHARES * np.linalg.eigvalsh(covariances)[:, 0]
    loss = PathLoss(covariances, np.full(len(SHARES), 12), bounds, ~np.eye(N, dtype=bool))
    return loss, covariances, 0.3 * rng.normal(size=(len(SHARES), N * N))


def test_the_value_is_that_of_the_semidefinite_program():
    loss, covariances, theta = problem()
    expected = [
        minimise(*semidefinite_loss(A, S, bound))
        for A, S, bound in zip(theta.reshape(-1, N, N), covariances, loss.bounds, strict=True)
    ]
    np.testing.assert_allclose(loss.value(theta), expected, rtol=1e-6)


def test_the_gradient_matches_differences():
    loss, _, theta = problem()
    steps = 1e-6 * np.eye(N * N)
    expected = np.transpose([loss.value(theta + h) - loss.value(theta - h) for h in steps]) / 2e-6
    np.testing.assert_allclose(loss.gradient(theta), expected, atol=1e-6)


def test_the_majoriser_lies_above():
    loss, _, theta = problem()
    for size in (0.01, 0.3, 3.0):
        D = size * np.random.default_rng(1).normal(size=(len(theta), N, N))
        step = D.reshape(theta.shape)
        above = loss.value(theta) + (loss.gradient(theta) * step).sum(axis=1)
        above += (D @ loss.majoriser() * D).sum(axis=(1, 2)) / 2
        assert (loss.value(theta + step) <= above).all()


def test_the_conjugate_meets_fenchels_equality_at_the_gradient():
    loss, _, theta = problem()
    slopes = loss.gradient(theta)
    expected = (slopes * theta).sum(axis=1) - loss.value(theta)
    np.testing.assert_allclose(loss.conjugate(slopes.reshape(-1, N, N)), expected, rtol=1e-10)


def test_the_prox_matches_cvxpy():
    loss, covariances, v = problem()
    found = loss.prox(v, np.full(len(v), 0.7), 1e-10)
    for k, S in enumerate(covariances):
        A = cp.Variable((N, N))
        value, constraints = semidefinite_loss(A, S, loss.bounds[k])
        distance = loss.layout.metric @ cp.square(cp.vec(A, order="C") - v[k])
        minimise(0.7 * value + distance / 2, constraints)
        np.testing.assert_allclose(found[k], A.value.ravel(), atol=3e-4)


@pytest.mark.parametrize("units", [(1, 1, 1, 1), (0.1, 1, 10, 1)])
def test_the_prox_is_stationary_from_any_earlier_state(units):
    loss, _, v = problem(units=units)
    for step in (1e-6, 1e3, 1.0, 30.0, 1e-2):
        v = -v[::-1]
        x = loss.prox(v, np.full(len(v), step), 1e-11)
        pull = loss.layout.metric * (x - v)
        np.testing.assert_allclose(pull, -step * loss.gradient(x), atol=1e-7 * max(step, 1))


def test_a_zero_step_and_a_flat_loss_leave_the_point():
    loss, _, v = problem(units=(1, 1, 1, 1))
    v[3] = 0.9 * np.eye(N).ravel()
    x = loss.prox(v, np.array([0.0, 1.0, 1.0, 1.0]), 1e-10)
    np.testing.assert_array_equal(x[0], v[0])
    np.testing.assert_allclose(x[3], v[3], atol=1e-14)
    assert not np.allclose(x[1], v[1])


def test_a_block_gives_the_same_inexact_prox_as_the_whole():
    loss, _, v = problem()
    whole = loss.prox(v, np.ones(len(v)), 1e-2)
    part = loss.take(slice(1, 3)).prox(v[1:3], np.ones(2), 1e-2)
    np.testing.assert_allclose(part, whole[1:3], atol=1e-12)
