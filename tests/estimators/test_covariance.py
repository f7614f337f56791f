"""StratifiedCovariance against CVXPY, scikit-learn, SciPy and closed forms."""

import cvxpy as cp
import networkx as nx
import numpy as np
import optima
import pandas as pd
import pytest
import reference
from scipy import stats
from sklearn.covariance import GraphicalLasso
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

from stratgm import StratifiedCovariance, graphs
from stratgm.estimators._covariance import _screening

RAW = {"center": "none", "standardize": False}


def sample(seed, counts, n=4, is_complex=False):
    rng = np.random.default_rng(seed)
    strata = np.repeat(np.arange(len(counts)), counts)
    X, mixing = rng.normal(size=(len(strata), n)), np.eye(n) + 0.4 * rng.normal(size=(n, n))
    if is_complex:
        X, mixing = X + 1j * rng.normal(size=X.shape), mixing + 0.3j * rng.normal(size=(n, n))
    return X @ mixing * (1 + 0.2 * strata[:, None]), strata


def assert_optimal(model, X, strata):
    assert model.converged_
    assert reference.relative_gap(model.objective_, optima.covariance(model, X, strata)) < 1e-5
    fitted = [(cp.Constant(p.real), cp.Constant(p.imag)) for p in model.precision_]
    assert optima.covariance_objective(model, X, strata, fitted)[0].value == pytest.approx(
        model.objective_
    )


@pytest.mark.parametrize("coupling", reference.COUPLINGS)
@pytest.mark.parametrize("seed", range(4))
def test_random_problems_match_cvxpy(coupling, seed):
    rng = np.random.default_rng(seed)
    counts = rng.integers(6, 15, size=4)
    fuse_diagonal = seed != 2
    if coupling not in ("group", None) and fuse_diagonal:
        counts[1:3] = 0, 1
    shape = graphs.path(4) if seed % 2 else graphs.cycle(4)
    model = StratifiedCovariance(
        graphs.Graph(4, shape.edges, rng.uniform(0.2, 2, shape.n_edges)),
        coupling=coupling,
        strength=10 ** rng.uniform(-1, 0.3),
        alpha=[0.0, 0.05, 0.1, 0.02][seed],
        trace=[0.0, 0.0, 0.05, 0.01][seed],
        ridge=[0.0, 0.0, 0.0, 0.2][seed],
        weighting=["proportional", "count", "equal", "proportional"][seed],
        fuse_diagonal=fuse_diagonal,
        penalize_diagonal=seed == 3,
        **RAW,
    )
    X, strata = sample(seed, counts)
    assert_optimal(model.fit(X, strata=strata), X, strata)


@pytest.mark.parametrize("coupling", reference.COUPLINGS)
@pytest.mark.parametrize("alpha", [0.0, 0.2])
def test_complex_data_matches_cvxpy(coupling, alpha):
    X, strata = sample(1, [8, 6, 9], n=3, is_complex=True)
    model = StratifiedCovariance(coupling=coupling, strength=0.4, alpha=alpha, **RAW)
    assert_optimal(model.fit(X, strata=strata), X, strata)
    np.testing.assert_array_equal(model.precision_, model.precision_.conj().transpose(0, 2, 1))


def test_known_zeros_match_cvxpy():
    X, strata = sample(2, [8, 6, 9])
    model = StratifiedCovariance(zeros=[(0, 2), (3, 1)], **RAW).fit(X, strata=strata)
    assert_optimal(model, X, strata)
    assert not model.precision_[:, [0, 2, 1], [2, 0, 3]].any()


def test_one_vertex_is_the_graphical_lasso():
    X, _ = sample(3, [80], n=8)
    ours = StratifiedCovariance(alpha=0.2, standardize=False, tol=1e-11).fit(X)
    theirs = GraphicalLasso(alpha=0.2, tol=1e-9, enet_tol=1e-11, max_iter=1000).fit(X)
    np.testing.assert_allclose(ours.precision_[0], theirs.precision_, atol=1e-4)
    np.testing.assert_array_equal(ours.precision_[0] == 0, theirs.precision_ == 0)
    assert ours.score(X) == pytest.approx(theirs.score(X), abs=1e-4)


def test_without_penalties_each_vertex_has_its_sample_moments():
    X, strata = sample(4, [20, 30])
    model = StratifiedCovariance(coupling=None, center="stratum").fit(X + 1e6, strata=strata)
    for k in range(2):
        np.testing.assert_allclose(model.covariance_[k], np.cov(X[strata == k].T, ddof=0), 1e-6)
        np.testing.assert_allclose(model.mean_[k] - 1e6, X[strata == k].mean(axis=0), atol=1e-8)


@pytest.mark.parametrize("coupling", ["laplacian", "fused", "network"])
def test_a_very_strong_coupling_gives_the_pooled_fit(coupling):
    X, strata = sample(5, [9, 0, 14, 3])
    options = {"alpha": 0.1, "center": "pooled", "tol": 1e-10}
    model = StratifiedCovariance(graphs.cycle(4), coupling=coupling, strength=1e9, **options)
    pooled = StratifiedCovariance(**options).fit(X).precision_
    np.testing.assert_allclose(model.fit(X, strata=strata).precision_ - pooled, 0, atol=1e-4)


@pytest.mark.parametrize("graph", [graphs.path(4), graphs.complete(4)])
def test_fused_links_are_exactly_equal(graph):
    X, strata = sample(6, [30] * 4, n=5)
    model = StratifiedCovariance(graph, coupling="fused", strength=0.05, alpha=0.03)
    comparison = model.fit(X, strata=strata).compare(0, 1)
    assert comparison.equal
    for i, j in comparison.equal:
        assert model.precision_[0, i, j] == model.precision_[1, i, j] != 0


@pytest.mark.parametrize("coupling", reference.COUPLINGS)
@pytest.mark.parametrize("is_complex", [False, True])
def test_screening_into_blocks_changes_nothing(coupling, is_complex, monkeypatch):
    rng = np.random.default_rng(0)
    parts = [sample(seed, [150] * 3, n, is_complex) for seed, n in enumerate([3, 1, 5, 3, 1, 2])]
    X = np.hstack([part / part.std(axis=0) for part, _ in parts])[:, rng.permutation(15)]
    X[:, 0] /= 8
    options = {"coupling": coupling, "strength": 0.1, "alpha": 0.35, "trace": 0.01, "tol": 1e-10}
    whole = StratifiedCovariance(**options, **RAW).fit(X, strata=parts[0][1])
    found, find = [], _screening.find_blocks
    monkeypatch.setattr(_screening, "FEWEST_VARIABLES", 1)
    monkeypatch.setattr(_screening, "find_blocks", lambda p: found.append(find(p)) or found[0])
    split = StratifiedCovariance(**options, **RAW).fit(X, strata=parts[0][1])
    assert 3 < found[0].max() < 14
    assert split.objective_ == pytest.approx(whole.objective_, rel=1e-8)
    np.testing.assert_allclose(split.precision_, whole.precision_, rtol=1e-3, atol=1e-4)


def test_sample_weights_count_as_repeated_rows():
    X, strata = sample(7, [15, 15, 15])
    repeats = np.random.default_rng(0).integers(4, size=len(X))
    model = StratifiedCovariance(graphs.path(3), alpha=0.05)
    weighted = model.fit(X + strata[:, None], strata=strata, sample_weight=repeats).precision_
    model.fit((X + strata[:, None]).repeat(repeats, axis=0), strata=strata.repeat(repeats))
    np.testing.assert_allclose(weighted, model.precision_, atol=1e-8)


class TestUse:
    X, strata = sample(8, [40, 40, 40])
    frame = pd.DataFrame(X + strata[:, None], columns=list("wxyz")).assign(group=strata)

    @pytest.fixture
    def model(self):
        return StratifiedCovariance(graphs.path(3), by="group", alpha=0.1).fit(self.frame)

    def test_likelihood_and_distance_match_scipy(self, model):
        rows, vertex = self.frame[self.strata == 1], model.at(1)
        normal = stats.multivariate_normal(vertex.mean, vertex.covariance)
        np.testing.assert_allclose(model.score_samples(rows), normal.logpdf(rows[list("wxyz")]))
        distances = 2 * (normal.logpdf(vertex.mean) - normal.logpdf(rows[list("wxyz")]))
        np.testing.assert_allclose(model.mahalanobis(rows), distances)

    def test_samples_have_the_fitted_moments(self, model):
        draws = model.sample(40_000, strata=[0, 2], random_state=0)[40_000:]
        np.testing.assert_allclose(draws.mean(axis=0), model.mean_[2], atol=0.05)
        np.testing.assert_allclose(np.cov(draws.T), model.covariance_[2], atol=0.12)

    def test_conditioning_is_the_schur_complement(self, model):
        rows, (mu, S) = self.frame.iloc[[100]], (model.mean_[2], model.covariance_[2])
        gain = S[np.ix_([0, 2], [3, 1])] @ np.linalg.inv(S[np.ix_([3, 1], [3, 1])])
        seen = rows[["z", "x"]].to_numpy()
        for mean, covariance in (
            model.conditional(rows[["z", "x", "group"]]),
            model.conditional(rows, observed=["z", "x"]),
            model.conditional(rows.assign(w=np.nan, y=np.nan)),
            model.conditional(seen, observed=[3, 1], strata=[2]),
        ):
            np.testing.assert_allclose(mean[0], mu[[0, 2]] + gain @ (seen[0] - mu[[3, 1]]))
            expected = S[np.ix_([0, 2], [0, 2])] - gain @ S[np.ix_([3, 1], [0, 2])]
            np.testing.assert_allclose(covariance[0], expected, atol=1e-12)

    def test_the_network_holds_the_partial_correlations(self, model):
        network, P = model.at(0).network, model.precision_[0]
        expected = -P / np.sqrt(np.outer(P.diagonal(), P.diagonal())) + np.eye(4)
        assert list(network) == list("wxyz")
        np.testing.assert_allclose(nx.to_numpy_array(network), expected, atol=1e-12)
        table = model.link_table()
        assert list(table) == ["vertex", "source", "target", "weight"]
        assert len(table) == model.topology().sum() // 2 < 18
        assert (table.vertex == 0).sum() == network.number_of_edges()

    def test_pipelines_and_grid_searches_need_no_wiring(self, model):
        pipeline = make_pipeline(FunctionTransformer(), model)
        grid = {"stratifiedcovariance__alpha": [0.01, 10.0]}
        search = GridSearchCV(pipeline, grid, cv=KFold(3, shuffle=True, random_state=0))
        assert search.fit(self.frame).best_params_ == {"stratifiedcovariance__alpha": 0.01}

    def test_published_triangles_give_the_fit_of_the_rows(self):
        model = StratifiedCovariance(alpha=0.1, center="stratum")
        from_rows = model.fit(self.X, strata=self.strata).precision_
        triangles = {k: np.tril(np.cov(self.X[self.strata == k].T)) for k in (2, 0, 1)}
        model.fit_covariances(triangles, 40, ddof=1, variables=list("wxyz"))
        np.testing.assert_allclose(model.precision_, from_rows, atol=1e-8)
        assert model.variables_ == list("wxyz")


def test_complex_likelihood_and_samples_are_circular():
    X, _ = sample(9, [50], n=2, is_complex=True)
    model = StratifiedCovariance(center="none").fit(X)
    S = model.covariance_[0]
    real = stats.multivariate_normal(cov=np.block([[S.real, -S.imag], [S.imag, S.real]]) / 2)
    np.testing.assert_allclose(model.score_samples(X), real.logpdf(np.c_[X.real, X.imag]))
    draws = model.sample(50_000, random_state=0)
    np.testing.assert_allclose(draws.T @ draws.conj() / len(draws), S, atol=0.1)


@parametrize_with_checks(
    [StratifiedCovariance(alpha=0.1, trace=0.01)],
    expected_failed_checks=lambda _: {"check_complex_data": "complex data is supported"},
)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)
