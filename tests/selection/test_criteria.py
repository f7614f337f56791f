"""Information criteria, degrees of freedom and refits, against closed forms and CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import zoo
from scipy import stats

from stratgm import (
    StratifiedCovariance,
    StratifiedGranger,
    StratifiedRegressor,
    Tuned,
    datasets,
    graphs,
)
from stratgm.penalties import Eigen
from stratgm.selection import _freedom, information_criteria
from stratgm.selection._criteria import criteria

pytestmark = pytest.mark.filterwarnings("ignore::stratgm.selection.EdgeWarning")


def test_criteria_of_a_sparse_gaussian():
    X = zoo.data()[0]
    model = StratifiedCovariance(alpha=0.15).fit(X)
    links = model.network().number_of_edges()
    assert 0 < links < 6
    N, d = len(X), 4 + links
    deviance = -2 * stats.multivariate_normal(X.mean(0), model.covariance_[0]).logpdf(X).sum()
    found = information_criteria(StratifiedCovariance(alpha=0.15), X, gamma=0.7)
    expected = {
        "aic": 2 * d,
        "aicc": 2 * d * N / (N - d - 1),
        "bic": d * np.log(N),
        "ebic": d * np.log(N) + 4 * 0.7 * links * np.log(4),
        "kic": 3 * d,
    }
    for name, penalty in expected.items():
        assert found[name] == pytest.approx(deviance + penalty, abs=1e-6)


def test_kicc_is_unbiased_for_the_symmetric_divergence():
    """Cavanaugh's target is d(0, fit) + d(fit, 0) - d(fit, fit), with d(a, b) = E_a[-2 log p_b]."""
    N, k = 14, 4
    noise = np.random.default_rng(0).normal(size=(400_000, N))
    fitted, variance = (noise[:, :k] ** 2).sum(1), (noise[:, k:] ** 2).sum(1) / N
    forward = N * np.log(variance) + (N + fitted) / variance
    backward = N * variance + fitted - (N * np.log(variance) + N)
    deviance = N * np.log(variance) + N
    bias = forward + backward - deviance
    assert criteria(0.0, k + 1, N, 0.0)["kicc"] == pytest.approx(bias.mean(), abs=0.1)


def test_corrected_criteria_need_more_samples_than_parameters():
    found = criteria(-1.0, 9, 10, 0.0)
    assert found["aicc"] == found["kicc"] == np.inf
    assert np.isfinite(found["bic"])


@pytest.mark.parametrize("graph", [graphs.path(zoo.LABELS), graphs.complete(zoo.LABELS)])
def test_fused_links_count_once(graph):
    X, strata, _ = zoo.data()
    model = StratifiedCovariance(graph, coupling="fused", strength=0.2 / graph.n_edges, alpha=0.05)
    entries = model.fit(X, strata=strata).precision_[:, *np.triu_indices(4)]
    distinct = sum(len(set(column.round(9)) - {0.0}) for column in entries.T)
    assert 10 < distinct < np.count_nonzero(entries)
    assert information_criteria(model, X, strata=strata)["df"] == distinct
    pooled = model.set_params(strength=100.0, alpha=0.0)
    assert information_criteria(pooled, X, strata=strata)["df"] == 10


@pytest.mark.parametrize(("limit", "error"), [(1000, 1e-4), (0, 0.15)])
def test_smoothing_counts_the_trace_of_the_hat_matrix(limit, error, monkeypatch):
    monkeypatch.setattr(_freedom, "EXACT_UP_TO", limit)
    rng, graph = np.random.default_rng(0), graphs.path(30)
    strata, X = rng.integers(28, size=200), rng.normal(size=(200, 3)).cumsum(axis=1)
    options = {"weighting": "count", "standardize": False, "fit_intercept": False}
    model = StratifiedRegressor(graph, strength=4.0, ridge=0.5, **options)
    design = (np.eye(30)[strata][:, :, None] * X[:, None]).reshape(200, -1)
    gram = design.T @ design
    penalty = 4.0 * np.kron(graph.laplacian().toarray(), np.eye(3)) + 0.5 * np.eye(90)
    hat = np.trace(np.linalg.solve(gram + penalty, gram))
    y = rng.normal(size=200)
    found = information_criteria(model, X, y, strata=strata)["df"]
    assert found - model.fit(X, y, strata=strata)._count_parameters(0) == pytest.approx(
        hat, rel=error
    )


def test_smoothed_covariances_lie_between_separate_and_pooled():
    X, strata, _ = zoo.data()
    models = (StratifiedCovariance(graphs.path(zoo.LABELS), strength=s) for s in (1e-6, 1.0, 1e6))
    loose, middle, stiff = (information_criteria(m, X, strata=strata)["df"] for m in models)
    assert (loose, stiff) == pytest.approx((40, 10), abs=0.01)
    assert 12 < middle < 38


@pytest.mark.parametrize("coupling", [None, "fused", "laplacian", "group"])
def test_refit_is_the_optimum_on_the_same_zeros_and_ties(coupling):
    X, strata, _ = zoo.data()
    X = (X - X.mean(0)) / X.std(0)
    options = {"center": "none", "standardize": False, "strength": 0.1, "tol": 1e-9}
    model = StratifiedCovariance(graphs.path(zoo.LABELS), coupling=coupling, alpha=0.1, **options)
    shrunk = model.fit(X, strata=strata).precision_
    relaxed = Tuned(model, {"alpha": [0.1]}, criterion="bic").fit(X, strata=strata).precision_

    thetas = [cp.Variable((4, 4), symmetric=True) for _ in zoo.LABELS]
    objective, constraints = 0, []
    for k, (theta, label) in enumerate(zip(thetas, zoo.LABELS, strict=True)):
        rows = X[strata == label]
        objective += cp.trace(rows.T @ rows / len(rows) @ theta) - cp.log_det(theta)
        constraints.append(cp.multiply(shrunk[k] == 0, theta) == 0)
        if k and coupling == "fused":
            constraints.append(cp.multiply(shrunk[k] == shrunk[k - 1], theta - thetas[k - 1]) == 0)
        if k and coupling == "laplacian":
            objective += 0.05 * cp.sum_squares(theta - thetas[k - 1])
    cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")
    np.testing.assert_allclose(relaxed, [theta.value for theta in thetas], atol=1e-3)
    np.testing.assert_array_equal(relaxed == 0, shrunk == 0)
    assert np.abs(relaxed - shrunk).max() > 0.05


@pytest.mark.parametrize("limit", [1000, 0], ids=["exact", "estimated"])
def test_an_eigen_stratified_model_counts_its_span_and_keeps_it_in_a_refit(limit, monkeypatch):
    monkeypatch.setattr(_freedom, "EXACT_UP_TO", limit)
    X, strata, targets = zoo.data()
    model = StratifiedRegressor(graphs.path(zoo.LABELS), coupling=Eigen(2), strength=0.0)
    found = information_criteria(model, X, targets["real"], strata=strata)["df"]
    assert found == pytest.approx(2 * 5 + 1, abs=0.01 if limit else 3)  # with the noise variance
    tuned = Tuned(model, {"alpha": [1e-4]}, criterion="bic").fit(X, targets["real"], strata=strata)
    assert np.linalg.matrix_rank(tuned.coef_, tol=1e-6) == 2


def test_the_corrections_of_a_system_are_unbiased():
    """A regression of n outputs on q inputs, whose true coefficients are 0 and noise is white."""
    N, n, q = 20, 3, 5
    noise = np.random.default_rng(0).normal(size=(60_000, N, n))
    fitted, left = (np.einsum("sri,srj->sij", e, e) for e in (noise[:, :q], noise[:, q:]))
    inverse, log_det = np.linalg.inv(left / N), np.linalg.slogdet(left / N)[1]
    forward = np.einsum("sij,sji->s", inverse, N * np.eye(n) + fitted) - N * n
    backward = np.einsum("sii->s", left + fitted) - N * log_det - N * n
    found = criteria(0.0, n * q + 6, N, 0.0, n, 6)
    assert found["aicc"] == pytest.approx(forward.mean(), rel=0.01)
    assert found["kicc"] == pytest.approx((forward + backward).mean(), rel=0.01)


@pytest.mark.parametrize(("criterion", "least"), [("aicc", 0.65), ("kicc", 0.8)])
def test_corrected_criteria_serve_more_parameters_than_rows(criterion, least):
    truth = datasets.make_granger(20, lags=1, n_vertices=5, density=0.1, random_state=0)
    X, strata = truth.sample(150, random_state=0)
    tuned = Tuned(StratifiedGranger(coupling=None), criterion=criterion).fit(X, strata=strata)
    found, best = tuned.topology(), tuned.results_.iloc[tuned.best_index_]
    assert 2 * (found & truth.topology).sum() / (found.sum() + truth.topology.sum()) > least
    spare = 745 - 5 * (best.n_links / 20 + 1 + 21)  # the own past, then n + 1
    assert best.aicc + 2 * best.log_likelihood == pytest.approx(2 * best.df * 745 / spare)


@pytest.mark.parametrize("relax", [True, False])
@pytest.mark.parametrize("model", [StratifiedCovariance(), StratifiedGranger()], ids=repr)
def test_with_fewer_rows_than_variables_dense_candidates_are_not_judged(model, relax):
    X = np.random.default_rng(0).normal(size=(14, 18))
    X[:, 1:] += 0.6 * X[:, :-1].copy()
    tuned = Tuned(model, criterion="ebic", relax=relax).fit(X)
    results = tuned.results_
    dense = results.message.str.startswith("too dense")
    assert dense.any()
    assert results.n_links[dense].min() > results.n_links[results.status == "ok"].max() > 30
    assert results.n_links[tuned.best_index_] < 18
    assert results.n_iter.max() < 500


@pytest.mark.parametrize("name", ["covariance", "sem", "complex"])
def test_covariance_matrices_have_the_criteria_of_their_rows(name):
    model, X, _, strata = zoo.problem(name.replace("complex", "covariance"), center="stratum")
    X = X + 1j * np.roll(X, (1, 1), (0, 1)) if name == "complex" else X
    matrices = {label: np.cov(X[strata == label].T, bias=True) for label in zoo.LABELS}
    tuned = Tuned(model, {"alpha": [0.02, 0.2]}, criterion="ebic")
    expected = tuned.fit(X, strata=strata).results_
    found = tuned.fit_covariances(matrices, 60).results_
    for column in ("log_likelihood", "df", "ebic"):
        np.testing.assert_allclose(found[column], expected[column], rtol=1e-6)
    with pytest.raises(ValueError, match="no rows to hold out"):
        Tuned(model).fit_covariances(matrices, 60)
    with pytest.raises(ValueError, match="StratifiedGranger needs rows"):
        Tuned(StratifiedGranger(), criterion="bic").fit_covariances(matrices, 60)
