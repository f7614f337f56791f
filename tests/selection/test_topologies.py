"""Paths, rankings and stability."""

from itertools import pairwise

import numpy as np
import pytest
import zoo
from sklearn.covariance import graphical_lasso
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import lasso_path

from stratgm import (
    StratifiedAR,
    StratifiedCovariance,
    StratifiedGranger,
    StratifiedRegressor,
    StratifiedSEM,
    Tuned,
    graphs,
)
from stratgm.estimators._contract import Internals
from stratgm.selection import (
    information_criteria,
    rank_topologies,
    regularization_path,
    stability_selection,
)


def chain(n_rows=400, n=4):
    X = np.random.default_rng(0).normal(size=(n_rows, n))
    for j in range(1, n):
        X[:, j] += 0.6 * X[:, j - 1]
    return X, np.abs(np.subtract.outer(range(n), range(n))) == 1


def driven(n_rows=600):
    X = np.random.default_rng(0).normal(size=(n_rows, 4))
    X[2:, 1] += 0.7 * X[:-2, 0]
    return X


def test_the_path_is_the_graphical_lassos():
    X, _ = chain()
    path = regularization_path(StratifiedCovariance(tol=1e-10), X, values=6)
    assert path.values[0] == pytest.approx(np.abs(np.corrcoef(X.T) - np.eye(4)).max(), rel=2e-3)
    assert path.n_links[:, 0].tolist() == (path.topologies.sum(axis=(1, 2, 3)) // 2).tolist()
    for alpha, weights in zip(path.values, path.weights[:, 0], strict=True):
        precision = graphical_lasso(np.corrcoef(X.T), alpha, tol=1e-8, enet_tol=1e-10)[1]
        roots = np.sqrt(np.diag(precision))
        np.testing.assert_allclose(
            weights, np.eye(4) - precision / np.outer(roots, roots), atol=1e-4
        )


def test_a_regressors_path_is_the_lassos():
    X, _, targets = zoo.data()
    model = StratifiedRegressor(standardize=False, fit_intercept=False, tol=1e-11)
    path = regularization_path(model, X, targets["real"], values=5)
    peer = lasso_path(X, targets["real"], alphas=path.values, tol=1e-12)[1]
    np.testing.assert_allclose(path.weights[:, 0], peer.T, atol=1e-4)


def test_adaptive_tracing_follows_the_chords_and_bounds_the_curve():
    X, model = chain(n=6)[0], StratifiedCovariance(tol=1e-10)
    path = regularization_path(model, X, values=3, adaptive=True)
    loss = path.objective - path.values * path.link_norm
    assert path.values[1] == pytest.approx((loss[0] - loss[2]) / path.link_norm[2])

    def curve(**options):
        path = regularization_path(model, X, **options)
        return path.link_norm, path.objective - path.values * path.link_norm

    norms, losses = curve(values=60)

    def error(**options):
        return np.abs(np.interp(norms, *curve(**options)) - losses).max()

    assert error(values=9, adaptive=True) < 0.5 * error(values=9)
    assert error(values=100, adaptive=True) < 1e-3 * np.ptp(losses)


def test_a_path_of_strengths_and_one_that_fails():
    model, X, _, strata = zoo.problem("covariance", coupling="fused")
    path = regularization_path(model, X, strata=strata, param="strength", values=5)
    assert not np.ptp(path.weights[0], axis=0).any()
    assert path.log_likelihood[-1] > path.log_likelihood[0]
    with pytest.warns(FitFailedWarning, match="at alpha 0.0 failed"):
        path = regularization_path(StratifiedCovariance(), X[:3], values=[0.0, 0.5])
    assert np.isnan(path.n_links[:, 0]).tolist() == [False, True]


@pytest.mark.parametrize("criterion", ["bic", "ebic", "kicc"])
def test_the_path_and_the_exhaustive_search_find_a_chain(criterion):
    X, truth = chain()
    model = StratifiedCovariance()
    path = rank_topologies(model, X, criterion=criterion)
    every = rank_topologies(model, X, criterion=criterion, search="exhaustive")
    assert len({links.tobytes() for links in every.topologies}) == len(every.results) == 64
    assert len({links.tobytes() for links in path.topologies}) == len(path.results)
    known = information_criteria(StratifiedCovariance(zeros=~truth & ~np.eye(4, dtype=bool)), X)
    for ranking in (path, every):
        np.testing.assert_array_equal(ranking.topologies[0, 0], truth)
        np.testing.assert_array_equal(ranking.best_estimator.topology()[0], truth)
        assert ranking.results["score"].is_monotonic_increasing
        assert ranking.results["score"][0] == pytest.approx(known[criterion], abs=0.01)
    tuned = Tuned(model, criterion=criterion).fit(X)
    np.testing.assert_allclose(tuned.precision_, every.best_estimator.precision_)


@pytest.mark.parametrize("model", [StratifiedCovariance(), StratifiedAR(lags=2)])
def test_branch_and_bound_keeps_the_same_models(model):
    X = driven() + chain(600)[0] / 2
    every = rank_topologies(model, X, search="exhaustive")
    pruned = rank_topologies(model, X, search="exhaustive", keep=3)
    np.testing.assert_array_equal(pruned.topologies, every.topologies[:3])
    assert pruned.n_fits < 0.6 * every.n_fits


def test_exhaustive_search_respects_zeros_and_its_limit():
    ranking = rank_topologies(StratifiedCovariance(zeros=[(0, 1)]), chain()[0], search="exhaustive")
    assert len(ranking.topologies) == 32
    assert not ranking.topologies[:, 0, 0, 1].any()
    with pytest.raises(ValueError, match="28 possible links"):
        rank_topologies(StratifiedCovariance(), chain(n=8)[0], search="exhaustive")


def test_best_subset_regression():
    X, _, targets = zoo.data()
    y = targets["real"]
    ranking = rank_topologies(StratifiedRegressor(tol=1e-10), X, y, search="exhaustive")
    assert len(ranking.results) == 16
    for chosen, found in zip(
        ranking.topologies[:, 0], ranking.results["log_likelihood"], strict=True
    ):
        design = np.column_stack([X[:, chosen], np.ones(len(X))])
        variance = np.mean((y - design @ np.linalg.lstsq(design, y)[0]) ** 2)
        assert found == pytest.approx(-len(y) / 2 * (np.log(2 * np.pi * variance) + 1), abs=1e-3)


def test_order_and_topology_of_an_ar_model():
    ranking = rank_topologies(StratifiedAR(), driven(), params={"lags": [1, 2, 3]})
    assert ranking.best_estimator.lags == 2
    assert list(ranking.best_estimator.network().edges) == [(0, 1)]


def test_a_threshold_drops_weak_links_before_the_refit():
    X, truth = chain()
    model, params = StratifiedCovariance(), {"alpha": [0.0]}
    assert rank_topologies(model, X, params=params).results["df"][0] == 10
    ranking = rank_topologies(model, X, params=params, threshold=0.2)
    assert ranking.results["df"][0] == 7
    np.testing.assert_array_equal(ranking.best_estimator.topology()[0], truth)


def test_exploratory_sem_finds_the_paths():
    X, truth = chain(2000)
    ranking = rank_topologies(StratifiedSEM(paths=np.tri(4, k=-1, dtype=bool), refit=True), X)
    np.testing.assert_array_equal(ranking.topologies[0, 0], np.tril(truth))


def test_bic_finds_a_change_point_with_fused_links():
    X = chain(1200, 3)[0]
    X[600:, 0] *= -1
    model = StratifiedCovariance(graphs.path(4), coupling="fused")
    tuned = Tuned(model, criterion="bic").fit(X, strata=np.arange(1200) // 300)
    assert [a == b for a, b in pairwise(tuned.precision_[:, 0, 1])] == [True, False, True]
    assert not tuned.precision_[:, 0, 2].any()


def test_stable_links_are_the_true_ones():
    X = np.random.default_rng(0).normal(size=(300, 8))
    X[:, 1] += 0.6 * X[:, 0]
    X[:, 5] -= 0.6 * X[:, 4]
    stability = stability_selection(StratifiedCovariance(), X, n_resamples=20)
    assert np.argwhere(np.tril(stability.topology(threshold=0.95)[0])).tolist() == [[1, 0], [5, 4]]
    assert ((stability.frequency > 0) & (stability.frequency < 1)).any()


def test_frequencies_match_a_direct_simulation():
    """With two variables the link is there exactly when the correlation exceeds alpha."""
    X, rng = chain(100, 2)[0], np.random.default_rng(1)
    alpha = np.corrcoef(X.T)[0, 1] + 0.04
    halves = (X[rng.permutation(100)[:50]] for _ in range(2000))
    expected = np.mean([np.corrcoef(half.T)[0, 1] > alpha for half in halves])
    for weighting, factor in (("proportional", 1), ("count", 100)):
        model = StratifiedCovariance(alpha=alpha * factor, weighting=weighting)
        found = stability_selection(model, X, n_resamples=150).frequency[0, 0, 1]
        assert found == pytest.approx(expected, abs=0.11)  # three standard errors


def test_time_series_are_resampled_in_blocks(monkeypatch):
    X, seen, summarize = driven(), [], Internals.summarize
    monkeypatch.setattr(Internals, "summarize", lambda *a: seen.append(a[1]) or summarize(*a))
    model = StratifiedGranger(lags=2, alpha=0.3)
    stability = stability_selection(model, X, n_resamples=10, block_length=50)
    assert np.argwhere(stability.topology()[0]).tolist() == [[1, 0]]
    assert len(seen) == 10
    for rows in seen:
        time = (rows.X[:, None, 0] == X[:, 0]).argmax(axis=1)
        assert np.bincount(time // 50).tolist().count(50) == 6 == len(rows) / 50
        np.testing.assert_array_equal(np.diff(time) > 1, np.diff(rows.recording) > 0)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (regularization_path, {"param": "center"}, "must be a penalty"),
        (regularization_path, {"values": []}, "at least one number"),
        (regularization_path, {"param": "ridge", "adaptive": True}, "needs param='alpha'"),
        (stability_selection, {"fraction": 1.0}, "between 0 and 1"),
        (stability_selection, {"alphas": [-1.0]}, "each of alphas"),
        (rank_topologies, {"search": "exhaustive", "params": ["ridge"]}, "cannot vary 'ridge'"),
        (rank_topologies, {"criterion": "likelihood"}, "criterion must be one of"),
    ],
)
def test_bad_arguments_are_named(function, options, message):
    with pytest.raises(ValueError, match=message):
        function(StratifiedCovariance(), chain()[0], **options)


@pytest.mark.parametrize("coupling", ["fused", "network", "group"])
@pytest.mark.parametrize("name", ["granger", "spectral"])
def test_a_path_starts_at_the_estimators_own_alpha_max(name, coupling):
    model, X, _, strata = zoo.problem(name, coupling=coupling)
    path = regularization_path(model, X, strata=strata, values=2)
    assert path.values[0] == pytest.approx(model.alpha_max(X, strata=strata), rel=2e-3)
    assert not path.n_links[0].any()


def test_an_exhaustive_search_leaves_the_checkpoint_to_its_last_fit(tmp_path):
    X = np.random.default_rng(0).normal(size=(200, 3)).cumsum(axis=1)
    model = StratifiedCovariance(checkpoint=tmp_path / "state")
    best = rank_topologies(model, X, search="exhaustive").best_estimator
    assert list(best.network().edges) == [(0, 1), (1, 2)]
