"""The regressor and the classifier against CVXPY, scikit-learn and invariances."""

import warnings

import linear_reference as linear
import numpy as np
import optima
import pandas as pd
import pytest
import reference
from scipy import integrate, stats
from sklearn import linear_model, metrics
from sklearn.base import clone
from sklearn.utils.estimator_checks import check_estimator

from stratgm import StratifiedClassifier, StratifiedRegressor, graphs
from stratgm.estimators._contract import Internals

SETTINGS = [
    {"coupling": "laplacian", "strength": 0.5},
    {"coupling": "laplacian", "alpha": 0.05, "penalize_diagonal": True, "weighting": "count"},
    {"coupling": "fused", "strength": 0.05, "alpha": 0.02, "standardize": True},
    {"coupling": "network", "strength": 0.1, "ridge": 0.1, "weighting": "equal"},
    {"coupling": "group", "strength": 0.2},
    {"coupling": None, "ridge": 0.05, "alpha": 0.03},
]


def model_for(kind, graph=linear.GRAPH, **options):
    if kind in ("logistic", "softmax"):
        return StratifiedClassifier(graph, **options)
    return StratifiedRegressor(graph, **linear.OPTIONS[kind] | options)


@pytest.mark.parametrize("options", SETTINGS, ids=lambda options: str(options["coupling"]))
@pytest.mark.parametrize("kind", linear.KINDS)
def test_the_objective_is_cvxpys(kind, options):
    has_edges = options["coupling"] not in ("group", None)
    X, y, vertex, weight = linear.data(kind, (30, 0, 25, 2, 40) if has_edges else (20,) * 5)
    model = model_for(kind, **{"standardize": False} | options)
    model.fit(X, y, strata=vertex, sample_weight=weight)

    centre, scale = np.zeros(3), np.ones(3)
    if model.standardize:
        centre = np.average(X, axis=0, weights=weight)
        scale = np.sqrt(np.average((X - centre) ** 2, axis=0, weights=weight))
    objective, theta = optima.linear_objective(model, kind, (X - centre) / scale, y, vertex, weight)
    assert reference.relative_gap(model.objective_, reference.minimise(objective)) < 1e-5

    intercept = model.intercept_ + model.coef_ @ centre
    theta.value = np.concatenate([model.coef_ * scale, intercept[..., None]], -1).reshape(5, -1)
    assert objective.value == pytest.approx(model.objective_, rel=1e-9)


@pytest.mark.parametrize(
    ("kind", "options", "peer"),
    [
        ("squared", {}, linear_model.LinearRegression()),
        ("outputs", {"fit_intercept": False}, linear_model.LinearRegression(fit_intercept=False)),
        ("outputs", {"alpha": 0.1}, linear_model.Lasso(0.1, tol=1e-12)),
        ("poisson", {"ridge": 0.1}, linear_model.PoissonRegressor(alpha=0.1, tol=1e-10)),
        ("quantile", {}, linear_model.QuantileRegressor(quantile=0.3, alpha=0)),
        ("quantile", {"alpha": 0.05}, linear_model.QuantileRegressor(quantile=0.3, alpha=0.05)),
        ("logistic", {"ridge": 0.01}, linear_model.LogisticRegression(C=1, tol=1e-10)),
        ("softmax", {"ridge": 0.01}, linear_model.LogisticRegression(C=1, tol=1e-10)),
    ],
)
def test_one_vertex_is_scikit_learns_model(kind, options, peer):
    X, y, _, weight = linear.data(kind, (100,))
    model = model_for(kind, None, standardize=False, tol=1e-11, **options).fit(X, y)
    peer.fit(X, y)
    np.testing.assert_allclose(model.coef_.ravel(), peer.coef_.ravel(), atol=1e-4)
    np.testing.assert_array_equal(model.coef_.ravel() == 0, peer.coef_.ravel() == 0)
    method = "predict_proba" if hasattr(peer, "predict_proba") else "predict"
    np.testing.assert_allclose(getattr(model, method)(X), getattr(peer, method)(X), atol=1e-4)
    measure = metrics.r2_score if method == "predict" else metrics.accuracy_score
    expected = measure(y, model.predict(X), sample_weight=weight)
    assert model.score(X, y, sample_weight=weight) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "model",
    [
        StratifiedClassifier(),
        StratifiedClassifier(ridge=0.1),
        StratifiedRegressor(),
        *(StratifiedRegressor(loss=loss) for loss in ("poisson", "huber", "quantile")),
    ],
    ids=repr,
)
def test_scikit_learns_estimator_checks(model):
    results = check_estimator(model, on_fail=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert not failed


@pytest.mark.parametrize("kind", linear.KINDS)
def test_the_columns_units_and_origins_do_not_matter(kind):
    X, y, vertex, _ = linear.data(kind)
    units, origins = np.array([1e-6, 1e5, -3]), np.array([1.0, -1e9, 2020])
    model = model_for(kind, alpha=0.02, tol=1e-10).fit(X, y, strata=vertex)
    other = clone(model).fit(X * units + origins, y, strata=vertex)
    np.testing.assert_allclose(other.coef_ * units, model.coef_, atol=1e-4)
    expected = model.score(X, y, strata=vertex)
    assert other.score(X * units + origins, y, strata=vertex) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("kind", ["squared", "huber", "quantile"])
def test_a_huge_mean_of_y_moves_only_the_intercept(kind):
    X, y, vertex, _ = linear.data(kind)
    model = model_for(kind).fit(X, y, strata=vertex)
    other = clone(model).fit(X, y + 1e8, strata=vertex)
    assert other.objective_ == pytest.approx(model.objective_, rel=1e-5)
    np.testing.assert_allclose(other.intercept_ - 1e8, model.intercept_, atol=1e-2)


@pytest.mark.parametrize("kind", ["squared", "huber", "quantile"])
@pytest.mark.parametrize("slope", [0.0, 2.0])
def test_exact_data_is_fitted_exactly(kind, slope):
    X, _, vertex, _ = linear.data(kind)
    y = 0.1 + slope * X[:, 0]
    model = model_for(kind).fit(X, y, strata=vertex)
    np.testing.assert_allclose(model.predict(X, strata=vertex), y, atol=1e-3)


@pytest.mark.parametrize("kind", linear.KINDS)
def test_constant_columns_get_zero_and_copies_share(kind):
    X, y, vertex, _ = linear.data(kind)
    plain = model_for(kind).fit(X, y, strata=vertex)
    padded = clone(plain).fit(np.c_[X, np.tile([0.1, 0], (len(X), 1))], y, strata=vertex)
    assert not padded.coef_[..., 3:].any()
    assert padded.objective_ == pytest.approx(plain.objective_, rel=1e-5)
    twice = clone(plain).fit(np.c_[X, X[:, 0]], y, strata=vertex)
    np.testing.assert_allclose(twice.coef_[..., 0], twice.coef_[..., 3], atol=1e-5)


def test_a_column_of_ones_stands_in_for_the_intercept():
    X, y, _, _ = linear.data("squared")
    model = StratifiedRegressor(fit_intercept=False).fit(np.c_[X, np.ones(len(X))], y)
    assert model.coef_[0, -1] == pytest.approx(StratifiedRegressor().fit(X, y).intercept_[0])


def test_more_parameters_than_newtons_method_takes():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 80))
    y = np.digitize(X[:, 0] + rng.normal(size=200), [-0.5, 0.5])
    model = StratifiedClassifier(ridge=0.05, standardize=False, tol=1e-10).fit(X, y)
    peer = linear_model.LogisticRegression(C=0.1, tol=1e-10, max_iter=1000).fit(X, y)
    np.testing.assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-4)


def test_the_target_may_be_a_column_and_results_are_tables():
    X, y, vertex, _ = linear.data("softmax")
    frame = pd.DataFrame(X, columns=list("abc")).assign(g=vertex, y=np.array(list("zxy"))[y])
    model = StratifiedClassifier(linear.GRAPH, by="g").fit(frame, "y")
    predictions = model.predict(frame.drop(columns="y"))
    assert model.score(frame) == np.mean(predictions == frame["y"]) > 0.4
    table = model.coef_table().set_index(["vertex", "output", "variable"])["coef"]
    assert table[2, "z", "b"] == model.at(2).coef[2, 1]
    assert table[4, "x", "(intercept)"] == model.intercept_[4, 0]


def test_an_absent_class_is_refused_unless_something_bounds_it():
    X, y, vertex, _ = linear.data("softmax", (20,) * 5)
    y[(vertex == 3) & (y == 2)] = 0
    for options, remedy in (
        ({"coupling": None, "ridge": 1}, "use a coupling along edges"),
        ({"coupling": "fused", "fuse_diagonal": False}, "set fuse_diagonal=True"),
        ({"graph": graphs.path(5, weight=[1, 1, 0, 0])}, "add an edge"),
    ):
        with pytest.raises(ValueError, match=f"no row of class 2 in vertex 3.*{remedy}"):
            model_for("softmax", **options).fit(X, y, strata=vertex)
    for options in ({}, {"coupling": None, "alpha": 0.05, "penalize_diagonal": True}):
        model = model_for("softmax", **options).fit(X, y, strata=vertex)
        assert 0.01 < model.predict_proba(X, strata=vertex)[vertex == 3, 2].mean() < 0.33
    with pytest.raises(ValueError, match="no row with y above 0 in vertex 3"):
        model_for("poisson", coupling=None).fit(X, y * (vertex != 3), strata=vertex)


def test_separation_warns_unless_something_bounds_it():
    X, y, vertex, _ = linear.data("logistic", (40,) * 5)
    y[vertex == 1] = X[vertex == 1, 0] > 0.5
    with pytest.warns(RuntimeWarning, match="separate class 0 .* in vertex 1. .* ridge") as seen:
        model_for("logistic", coupling=None).fit(X, y, strata=vertex)
    assert seen[0].filename == __file__
    with pytest.warns(RuntimeWarning, match="separate class False .* in the data"):
        model = model_for("logistic").fit(X, X[:, 0] > 0.5, strata=vertex)
    assert model.score(X, X[:, 0] > 0.5, strata=vertex) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model_for("logistic").fit(X, y, strata=vertex)
        model_for("logistic", coupling=None, ridge=0.01).fit(X, y, strata=vertex)


@pytest.mark.parametrize("kind", ["logistic", "poisson"])
def test_a_rare_category_with_one_outcome_warns(kind):
    X, y, vertex, _ = linear.data(kind)
    X[:, 2] = (y == 0) & (np.arange(len(y)) < 15)
    with pytest.warns(RuntimeWarning, match="same extreme value of column 2") as seen:
        model_for(kind).fit(X, y, strata=vertex)
    assert seen[0].filename == __file__


@pytest.mark.parametrize("kind", ["squared", "huber", "quantile"])
def test_the_likelihood_is_a_density(kind):
    X, y, _, _ = linear.data(kind)
    model, grid = model_for(kind, None).fit(X, y), np.linspace(-60, 60, 24001)
    density = np.exp(model._log_likelihood(model._read(np.tile(X[0], (len(grid), 1)), y=grid)))
    assert integrate.trapezoid(density, grid) == pytest.approx(1, abs=1e-4)
    assert grid[density.argmax()] == pytest.approx(model.predict(X[:1])[0], abs=0.01)


def test_the_likelihood_of_counts_and_classes():
    X, y, _, _ = linear.data("poisson")
    model = model_for("poisson", None).fit(X, y)
    expected = stats.poisson.logpmf(y, model.predict(X))
    np.testing.assert_allclose(model._log_likelihood(model._read(X, y=y)), expected)
    model = StratifiedClassifier().fit(X, y % 3)
    expected = -metrics.log_loss(y % 3, model.predict_proba(X))
    inner = Internals(model)
    assert inner.scores([inner.score_sums(X, y=y % 3)])[1] == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["squared", "poisson", "quantile", "softmax"])
def test_parquet_gives_the_same_fit(kind, tmp_path):
    X, y, vertex, weight = linear.data(kind)
    frame = pd.DataFrame(X, columns=list("abc")).assign(g=vertex, y=y, w=weight)
    for part in range(3):
        frame[part::3].to_parquet(tmp_path / f"{part}.parquet", index=False)
    model = model_for(kind, by="g").fit(frame, "y", sample_weight="w")
    other = clone(model).fit(tmp_path, "y", sample_weight="w")
    assert other.objective_ == pytest.approx(model.objective_, rel=1e-5)
    assert model.score(tmp_path) == pytest.approx(model.score(frame))


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (StratifiedRegressor(loss="l1"), [0, 1, 2], "loss must be one of"),
        (StratifiedRegressor(quantile=0.9), [0, 1, 2], "set loss='quantile'"),
        (StratifiedRegressor(loss="quantile", quantile=1), [0, 1, 2], "between 0 and 1"),
        (StratifiedRegressor(loss="poisson"), [0, -1, 2], "row 1 of y has -1"),
        (StratifiedRegressor(loss="huber"), np.eye(3), "only loss='squared'"),
        (StratifiedRegressor(), [0, 1, np.nan], "y has NaN at row 2"),
        (StratifiedRegressor(), ["a", "b", "c"], "use StratifiedClassifier"),
        (StratifiedRegressor(fit_intercept=False, penalize_diagonal=True), [0, 1, 2], "intercept"),
        (StratifiedClassifier(), [0.5, 1, 2], "continuous"),
        (StratifiedClassifier(), ["a", None, "b"], "no value at row 1"),
        (StratifiedClassifier(), np.array(["a", 1, "b"], object), "mixes text"),
        (StratifiedClassifier(), [1, 1, 1], "only one class"),
    ],
)
def test_bad_input_is_named(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(np.eye(3), y)


def test_without_an_intercept_an_empty_vertex_needs_no_fused_diagonal():
    X, y, vertex, _ = linear.data("squared", (30, 0, 25, 2, 40))
    model = model_for("squared", coupling="fused", strength=0.1, fit_intercept=False)
    expected = clone(model).fit(X, y, strata=vertex).coef_
    model.set_params(fuse_diagonal=False).fit(X, y, strata=vertex)
    np.testing.assert_allclose(model.coef_, expected)
