import markets
import numpy as np
from numpy.testing import assert_allclose

from stratgm import CovarianceForecaster, graphs
from stratgm.forecasting._regimes import _search, _supported
from stratgm.forecasting._regimes._features import Regimes
from stratgm.forecasting._regimes._search import descend, make_split


def test_descend_finds_the_minimum_within_its_ranges_without_repeats():
    seen = []

    def loss(point):
        seen.append(point)
        return (point[0] - 3) ** 2 + (point[1] + 9) ** 2 + 0.1 * point[0] * point[1]

    assert descend(loss, (0, 0), [range(-5, 6), range(-4, 5)]) == (3, -4)
    assert len(seen) == len(set(seen))


def test_outliers_are_capped_but_a_loud_regime_is_not():
    residuals = np.array([1, 1, 1, 1000, 10, 10, 10, 10, 1000.0])[:, None]
    vertex = np.array([0, 0, 0, 0, 1, 1, 1, 1, 2])
    split = make_split(residuals, vertex, Regimes(graphs.path(4), {}), len(vertex))
    assert_allclose(split.train.scatter.ravel(), [3 + 16, 400, 16, 0])


def test_a_split_learns_nothing_from_the_rows_that_judge_it(monkeypatch):
    made = []

    def spy(*arguments):
        made.append(make_split(*arguments))
        return made[-1]

    monkeypatch.setattr(_search, "make_split", spy)
    X = markets.returns(263)
    for factor in (1, 50):
        X[163:] *= factor
        CovarianceForecaster(base="ewma", bins=2, n_splits=1, n_jobs=1).fit(X)
    first, _, second, _ = made
    assert first.train.counts.sum() == first.test.counts.sum() == 100
    assert_allclose(first.train.scatter, second.train.scatter)
    assert not np.allclose(first.test.scatter, second.test.scatter)


def test_a_useless_feature_is_smoothed_more_than_a_useful_one():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(1500, 2))
    X = rng.normal(size=(1500, 3)) * np.exp(0.6 * np.roll(features[:, :1], 1))
    model = CovarianceForecaster(base="ewma", bins=4, n_splits=2, n_jobs=1).fit(
        X, features=features
    )
    strength = model.best_params_["level"]["strength"]
    assert strength["x1"] >= 16 * strength["x0"]
    for stage, chosen in model.best_params_.items():
        tried = [row for row in model.search_results_ if row["stage"] == stage]
        (loss,) = (row["loss"] for row in tried if row.items() >= chosen.items())
        assert loss <= min(row["loss"] for row in tried) + 1e-3


def test_newton_finds_the_solvers_levels():
    rng, graph = np.random.default_rng(0), graphs.path(6)
    vertex = rng.integers(5, size=300)
    split = make_split(
        rng.normal(size=(300, 1)) * (1 + vertex[:, None]), vertex, Regimes(graph, {}), 300
    )
    model = _search.fit_regimes(
        _search.regime_model(graph, 1).set_params(tol=1e-12), split.train, 40, 2
    )
    found = _supported.level_precisions(split, np.ones(6), 40, 2)
    assert_allclose(found, model.precision_.ravel(), rtol=2e-4)
