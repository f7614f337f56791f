"""Coordinate ascent for sparse precisions, against CVXPY, optimality conditions and ADMM."""

import cvxpy as cp
import numpy as np
import pytest
from reference import loss_weights, minimise, shared_terms
from sklearn.exceptions import ConvergenceWarning

from stratgm import StratifiedCovariance, graphs
from stratgm.estimators._contract import Internals
from stratgm.solver import _sparse_gaussian as method
from stratgm.solver._options import SolveOptions
from stratgm.solver._solve import _admm

RAW = {"center": "none", "standardize": False}


def factor_rows(rows, n, seed=0):
    """A strong common factor, and unequal units."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, n)) + rng.normal(size=(rows, 1)) * rng.uniform(0.5, 2, n)
    return X * rng.uniform(0.3, 1, n)


def problem_of(X, strata=None, **options):
    inside = Internals(StratifiedCovariance(**options))
    return inside.problem(inside.summarize(*inside.read_training(X, {"strata": strata})))


def ascend(problem, start=None, tol=1e-6, max_iter=1000):
    return method.ascend_rows(problem, start, SolveOptions(tol=tol, max_iter=max_iter))


@pytest.fixture
def any_size(monkeypatch):
    for name in ("FEWEST_VARIABLES", "FEWEST_COUPLED_VARIABLES"):
        monkeypatch.setattr(method, name, 2)
    for name in ("SWEEP_BUDGET", "TOTAL_BUDGET"):
        monkeypatch.setattr(method, name, 1e6)


@pytest.mark.parametrize(
    "options",
    [
        {"coupling": None},
        {"coupling": None, "ridge": 0.3, "penalize_diagonal": True},
        {"coupling": "group", "trace": 0.1},
        {"coupling": "group", "alpha": 0.0},
        {"coupling": "fused"},
        {"coupling": "fused", "fuse_diagonal": False, "graph": graphs.path(3), "ridge": 0.1},
        {"coupling": "laplacian"},
    ],
)
def test_the_proven_gap_brackets_the_optimum_of_cvxpy(any_size, options):
    n, counts = 5, [4, 20, 36]
    X, strata = factor_rows(60, n), np.repeat(range(3), counts)
    options = {"graph": graphs.complete(3), "alpha": 0.15, "strength": 0.1} | RAW | options
    problem, given = problem_of(X, strata, **options), StratifiedCovariance(**options).get_params()
    thetas, total = [cp.Variable((n, n), PSD=True) for _ in counts], 0
    for k, (theta, weight) in enumerate(zip(thetas, loss_weights(counts), strict=True)):
        S = X[strata == k].T @ X[strata == k] / counts[k]
        total += weight * (cp.trace(S @ theta) - cp.log_det(theta))
        total += given["trace"] * cp.trace(theta) + given["ridge"] / 2 * cp.sum_squares(theta)
    links = [cp.reshape(theta, (n * n, 1), order="C") for theta in thetas]
    optimum = minimise(total + shared_terms(links, np.eye(n).ravel() > 0, given["graph"], given))

    for tol in (1e-2, 1e-4, 1e-10):
        found = ascend(problem, tol=tol)
        assert found.converged
        assert found.duality_gap <= tol * abs(found.objective)
        assert -1e-6 <= found.objective - optimum <= found.duality_gap + 1e-6


@pytest.mark.parametrize(("rows", "alpha"), [(400, 0.1), (30, 0.2)])
def test_one_lasso_meets_its_optimality_conditions_with_exact_zeros(rows, alpha):
    X = factor_rows(rows, 150)
    problem, S = problem_of(X, alpha=alpha, **RAW), X.T @ X / rows
    found = ascend(problem, tol=1e-12)
    theta = problem.loss.packing.unpack(found.theta)[0]
    slope, signs = np.linalg.inv(theta) - S, np.sign(theta) - np.eye(150)
    assert found.converged
    assert 0.02 < (theta != 0).mean() < 0.3
    np.testing.assert_allclose(slope[theta != 0], alpha * signs[theta != 0], atol=1e-5)
    assert np.abs(slope[theta == 0]).max() <= alpha + 1e-5
    value = np.vdot(S + alpha * signs, theta) - np.linalg.slogdet(theta)[1]
    assert found.objective == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize("coupling", [None, "group", "fused"])
def test_link_weights_by_vertex_with_free_and_held_links(any_size, coupling):
    rng = np.random.default_rng(1)
    weights = np.triu(rng.choice([0.0, 0.5, 2.0, np.inf], size=(2, 12, 12)), 1)
    weights = weights + weights.swapaxes(1, 2)
    options = {"alpha": 0.1, "strength": 0.05, "coupling": coupling, "link_weights": weights}
    problem = problem_of(factor_rows(80, 12), np.arange(80) % 2, **options)
    found = ascend(problem, tol=1e-9)
    other = _admm(problem, None, SolveOptions(tol=1e-10, max_iter=10_000))
    assert found.objective == pytest.approx(other.objective, abs=1e-7)
    assert not problem.loss.packing.unpack(found.theta)[np.isinf(weights)].any()


def test_fused_links_are_exactly_equal(any_size):
    options = {"alpha": 0.1, "strength": 0.1, "coupling": "fused"}
    problem = problem_of(factor_rows(90, 12), np.arange(90) % 3, **options)
    theta = ascend(problem, tol=1e-9).theta
    differences = np.abs(theta[0] - theta[1])[theta[0] != 0]
    assert (differences == 0).sum() > 5
    assert differences[differences > 0].min() > 1e-5


def test_warm_starts_save_sweeps_and_a_foreign_one_does_no_harm():
    X = factor_rows(60, 100)
    problem = problem_of(X, alpha=0.2)
    cold = ascend(problem)
    assert ascend(problem, ascend(problem, tol=1e-9)).n_iter <= 2 < cold.n_iter
    for start in (ascend(problem_of(factor_rows(60, 100, 1), alpha=0.5)), -cold.theta):
        warm = ascend(problem, start)
        assert warm.converged
        assert warm.objective == pytest.approx(cold.objective, rel=1e-6)


def test_a_long_chain_is_solved_panel_by_panel(monkeypatch):
    X = np.random.default_rng(0).normal(size=(300, 420))
    X[:, 1:] += 0.7 * X[:, :-1]
    problem = problem_of(X, alpha=0.25)
    whole = ascend(problem)
    monkeypatch.setattr("stratgm.losses._gaussian_dual.KEPT_ENTRIES", 0)
    assert ascend(problem).objective == pytest.approx(whole.objective, rel=1e-12)
    theta = problem.loss.packing.unpack(whole.theta)[0]
    assert (np.diag(theta, 1) < 0).all()
    assert np.abs(np.linalg.inv(theta) - np.corrcoef(X.T)).max() < 0.25 + 1e-3


def test_problems_that_do_not_suit_are_passed_on(tmp_path):
    X, strata = factor_rows(400, 160), np.arange(400) % 2
    assert ascend(problem_of(X, alpha=1e-4)) is None  # dense
    assert ascend(problem_of(X, trace=0.1)) is None
    assert ascend(problem_of(X + 1j * X[::-1], alpha=0.3)) is None
    assert ascend(problem_of(X, strata, alpha=0.3, coupling="network")) is None
    assert ascend(problem_of(X, strata, alpha=0.3, graph=graphs.path(3))) is None  # an empty vertex
    saving = SolveOptions(tol=1e-6, max_iter=100, checkpoint=tmp_path / "state")
    assert method.ascend_rows(problem_of(X, alpha=0.3), None, saving) is None


def test_a_fit_that_is_cut_short_says_so():
    with pytest.warns(ConvergenceWarning):
        model = StratifiedCovariance(alpha=0.3, max_iter=4, tol=1e-12).fit(factor_rows(200, 100))
    assert not model.converged_
    assert model.n_iter_ == 4
    assert model.duality_gap_ > 1e-12 * abs(model.objective_)
    assert np.linalg.eigvalsh(model.precision_).min() > 0
