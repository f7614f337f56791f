"""The autoregressive loss against its definition as a semidefinite program."""

import ar_reference
import cvxpy as cp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

from stratgm.kernels._lag_packing import LagPacking
from stratgm.losses._ar import _newton
from stratgm.losses._ar._dual import LinkPenalty
from stratgm.losses._ar._loss import ARLoss

N, LAGS = 3, 2
PACKING = LagPacking(N, LAGS)


@pytest.fixture(params=["newton", "splitting"])
def fallback(request, monkeypatch):
    if request.param == "splitting":
        monkeypatch.setattr(_newton, "LARGEST_SIZE", 0)


def make_loss(norm=2):
    """A long recording, one too short for an exact relaxation, and an empty vertex."""
    rows = ar_reference.recording(0, 300) * [0.5, 1.0, 3.0]
    (long, count), (short, few) = (ar_reference.covariance(x, LAGS) for x in (rows, rows[:6]))
    return ARLoss(np.array([long, short, 0 * long]), [count, few, 0], PACKING, norm, long)


def program(loss, k):
    """Vertex k's objective, and the blocks of D(X)."""
    X = cp.Variable((PACKING.order, PACKING.order), PSD=True)
    C = loss.covariances[k] * np.outer(loss.deviations, loss.deviations)
    return cp.trace(C @ X) - cp.log_det(X[:N, :N]), cp.vstack(ar_reference.block_sums(X, N))


def stacked(theta):
    return np.vstack(PACKING.unpack(theta[None])[0])


def test_value_is_the_least_over_x(fallback):
    loss = make_loss()
    theta = loss.start() + 0.1 * PACKING.identity
    assert list(loss.factors(theta)[1]) == [True, False, True]
    for k, value in enumerate(loss.value(theta)[:2]):
        objective, Y = program(loss, k)
        assert value == pytest.approx(reference.minimise(objective, [stacked(theta[k]) == Y]), 1e-6)


def test_gradient_matches_differences_of_the_value(fallback):
    loss = make_loss()
    theta = loss.start() + 0.1 * PACKING.identity
    shift = 1e-5 * np.random.default_rng(0).normal(size=theta.shape)
    slope = (loss.value(theta + shift) - loss.value(theta - shift)) / 2
    assert_allclose((loss.gradient(theta) * shift).sum(axis=1)[:2], slope[:2], rtol=1e-5)


def test_prox_from_outside_the_cone(fallback):
    loss, step = make_loss(), np.array([0.3, 2.0, 0.0])
    v = loss.start() + np.random.default_rng(0).normal(size=(3, PACKING.size)) / loss.balance
    assert np.isinf(loss.value(v)).all()
    x, weights = loss.prox(v, step, 1e-9), stacked(loss.balance * PACKING.scale)
    for k in range(3):
        objective, Y = program(loss, k)
        distance = cp.sum_squares(cp.multiply(weights, Y - stacked(v[k]))) / 2
        reference.minimise(distance + step[k] * objective if step[k] else distance)
        assert_allclose(weights * stacked(x[k]), weights * Y.value, atol=5e-4)
    # Far beyond CVXPY's accuracy: the optimality condition of the vertices with data.
    condition = step[:, None] * loss.gradient(x) / loss.balance + (x - v) * loss.balance
    assert np.abs(condition[:2]).max() < 1e-5


def test_repair_raises_only_the_diagonal_and_only_as_needed():
    loss = make_loss()
    theta = loss.start()
    theta[1] -= 0.5 * PACKING.identity
    repaired = loss.repair(theta)
    assert list(np.isfinite(loss.value(theta))) == [True, False, True]
    assert np.isfinite(loss.value(repaired)).all()
    assert ((repaired != theta) == np.outer([0, 1, 0], PACKING.identity)).all()


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_the_penalty_jacobian_matches_differences(norm):
    layout = make_loss(norm).layout
    penalty = LinkPenalty(layout, np.array([0.0, 0.3, 0.3, np.inf, 0.4, 30.0]))
    v, jacobian = np.random.default_rng(0).normal(size=(1, layout.size)), np.zeros((24, 24))
    penalty.add_jacobian(jacobian, v, 2.0)
    moved = np.vstack([penalty.prox(v + shift, 2.0) for shift in 1e-7 * np.eye(24)])
    assert_allclose(jacobian, 2 * (moved - penalty.prox(v, 2.0)) / 1e-7, atol=1e-5)


def test_prox_where_rounding_lets_a_singular_covariance_pass_for_definite():
    rows = np.random.default_rng(0).normal(size=(12, 10, N))  # 8 predicted rows for an order of 9
    C = np.array([ar_reference.covariance(x, LAGS)[0] for x in rows]) + 1e-15 * np.eye(9)
    loss = ARLoss(C, np.full(12, 8), PACKING, 2, C.mean(axis=0))
    v, step = loss.start(), np.full(12, 1.6)
    rough, exact = (loss.take(slice(None)).prox(v, step, accuracy) for accuracy in (1e-3, 1e-9))
    assert_allclose(rough, exact, atol=0.02)
    assert (loss.value(exact) < loss.value(v)).all()
