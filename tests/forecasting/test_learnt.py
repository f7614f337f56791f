"""The learnt first stage, against simulated truths and plain formulas."""

import markets
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import sqrtm
from scipy.optimize import minimize
from scipy.stats import multivariate_t

from stratgm import CovarianceForecaster, graphs
from stratgm.forecasting._learnt import _correlation, _mixing, _roots
from stratgm.forecasting._matrices import correlation_of, mirrored


def test_it_comes_much_closer_to_the_truth_than_the_iterated_ewma():
    X, truth = markets.garch(3000)

    def regret(base):
        model = CovarianceForecaster(base=base, bins=3, n_splits=1).fit(X[:2000])
        ratios = np.linalg.solve(model.predict(X)[1999:-1], truth[2000:])
        return np.mean(np.einsum("tii->t", ratios) - np.linalg.slogdet(ratios)[1] - 4)

    assert regret("auto") < 0.6 * regret("ewma")


@pytest.mark.parametrize("kind", ["groups", "graph"])
def test_a_graph_of_assets_lets_groups_differ(kind):
    falls, rises = (
        markets.garch(2500, 3, seed, leverage=v)[0] for seed, v in ((1, 0.2), (2, -0.2))
    )
    X = pd.DataFrame(np.hstack([falls, rises]), columns=list("abcxyz"))
    assets = dict(zip("abcxyzq", ["falls"] * 3 + ["rises"] * 3 + [None], strict=True))
    if kind == "graph":
        assets = graphs.Graph(list("zyxcba"), [(0, 1), (1, 2), (3, 4), (4, 5)])

    def response_to_a_rise(**options):
        model = CovarianceForecaster(bins=1, **options).fit(X)
        return model.volatility_coef_.filter(regex="^sign").sum(axis=1)

    grouped = response_to_a_rise(assets=assets, asset_strength=0.1)
    assert grouped[list("abc")].max() < -0.2 < 0.2 < grouped[list("xyz")].min()
    assert np.ptp(response_to_a_rise(asset_strength=1e4)) < 0.01


def test_regimes_that_foretell_nothing_are_shrunk_away():
    X, noise = markets.garch(800)[0], np.random.default_rng(5).normal(size=(800, 2))
    model = CovarianceForecaster(bins=3).fit(X, features=noise)
    assert_array_equal(model.level_, 1)
    assert_allclose(model.model_.covariance_, np.tile(np.eye(4), (9, 1, 1)), atol=1e-6)
    assert_array_equal(model.predict(X, features=noise), model.predict(X, features=-noise))
    for stage, chosen in model.best_params_.items():
        assert any(
            row.items() >= {"stage": stage, **chosen}.items() for row in model.search_results_
        )


def test_many_columns_on_few_rows():
    """From 100 columns on, roots and factors are found by iteration."""
    X, truth = markets.garch(130, 104)
    model = CovarianceForecaster(warmup=20).fit(X[:120])
    forecasts = model.predict(X[120:])
    assert markets.loss(forecasts[:-1], X[121:]) < markets.loss(truth[121:], X[121:]) + 0.3 * 104
    for row, expected in zip(X[120:], forecasts, strict=True):
        assert_allclose(model.update(row).covariance_, expected, rtol=1e-8)


@pytest.mark.parametrize("n_rows", [3, 130, 1000])
def test_lanczos_gives_the_inverse_root(n_rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 120)) + rng.normal(size=(n_rows, 1))
    matrix, rows = X.T @ X / n_rows + 1e-3 * np.eye(120), rng.normal(size=(2, 120)) * [[1], [0]]
    expected = np.linalg.solve(sqrtm(matrix), rows.T).T
    assert_allclose(_roots.whiten([np.tril(matrix)] * 2, rows), expected, atol=1e-7)


def test_followed_eigenvectors_converge_and_stay_below_the_matrix():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(30, 3))
    matrix, axes = correlation_of(loadings @ loadings.T + np.eye(30)), rng.normal(size=(30, 5))
    for _ in range(5):
        values, axes = _correlation._leading(np.tril(matrix), axes, 5)
        assert np.linalg.eigvalsh(matrix - (axes * values) @ axes.T).min() > -1e-9
    assert_allclose(values[-3:], np.linalg.eigvalsh(matrix)[-3:], rtol=1e-6)


def test_the_mix_is_as_likely_as_a_general_optimiser_makes_it():
    Z = markets.garch(260, 3)[0]
    Z[200:230, 1] = np.nan
    tracker, parts = _correlation.Tracker(_correlation.start(3, 250)), np.empty((260, 6, 3, 3))
    for t in tracker.follow(Z, np.ones((261, 3))):
        tracker.parts(parts[t])
    parts, Z, usual = parts[180:], Z[180:], np.array(_correlation.USUAL)

    def loss(logs):
        weights, total = np.exp(logs), _mixing.PRIOR * (np.exp(logs) - usual * logs).sum()
        mixed = np.tensordot(mirrored(parts), weights[:-1], (1, 0)) + weights[-1] * np.eye(3)
        for z, seen, R in zip(Z, ~np.isnan(Z), mixed, strict=True):
            total -= 2 * multivariate_t.logpdf(z[seen], shape=0.75 * R[seen][:, seen], df=8)
        return total

    found = np.log(_mixing.best_weights(parts, Z))
    best = minimize(loss, found, options={"maxiter": 4}).fun
    assert loss(found) < best + 0.25 < loss(np.log(usual))
