import pickle

import numpy as np
import pandas as pd
import pytest
import zoo
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score

import stratgm
from stratgm import StratifiedAR, StratifiedCovariance, StratifiedGranger, Tuned, graphs
from stratgm.estimators._contract import Internals
from stratgm.selection import EdgeWarning

pytestmark = pytest.mark.filterwarnings("ignore::stratgm.selection.EdgeWarning")


def drifting(seed=0, n_rows=300, size=12):
    """Rows whose scale changes smoothly with the first label and not with the second."""
    rng = np.random.default_rng(seed)
    strata = np.column_stack([rng.integers(size, size=n_rows), rng.integers(4, size=n_rows)])
    return rng.normal(size=(n_rows, 3)).cumsum(axis=1) * np.exp(strata[:, :1] / size), strata


def second_order(n_rows=600):
    X = np.random.default_rng(0).normal(size=(n_rows, 3))
    for t in range(2, n_rows):
        X[t] += 0.3 * X[t - 1] - 0.5 * X[t - 2]
        X[t, 1] += 0.5 * X[t - 2, 0]
    return X


@pytest.mark.parametrize("name", zoo.MODELS)
def test_every_vertex_type_is_tuned_and_left_alone(name):
    model, X, y, strata = zoo.problem(name)
    before = dict(vars(model))
    tuned = Tuned(model, cv=2).fit(X, y, strata=strata)
    assert vars(model).keys() == before.keys()
    assert all(vars(model)[key] is value for key, value in before.items())
    assert set(tuned.best_params_) == {"strength"} | (
        {"alpha"} if hasattr(model, "network") else set()
    )
    assert tuned.best_score_ == tuned.results_["score"].max()
    again = clone(model).set_params(**tuned.best_params_).fit(X, y, strata=strata)
    assert tuned.score(X, y, strata=strata) == pytest.approx(again.score(X, y, strata=strata))


@pytest.mark.parametrize("name", zoo.MODELS)
def test_every_vertex_type_has_information_criteria(name):
    model, X, y, strata = zoo.problem(name)
    results = Tuned(model, {"strength": [0.001, 100.0]}, criterion="aic").fit(X, y, strata=strata)
    stiff, loose = results.results_.to_dict("records")
    assert stiff["df"] < loose["df"]
    assert stiff["log_likelihood"] < loose["log_likelihood"]


def test_grid_scores_match_scikit_learn():
    X, strata = drifting()
    frame = pd.DataFrame(X, columns=list("abc")).assign(k=strata[:, 0])
    model = StratifiedCovariance(graphs.path(12), by="k", tol=1e-10)
    grid, cv = {"strength": [0.1, 1.0], "alpha": [0.0, 0.1]}, KFold(3)
    peer = GridSearchCV(model, grid, cv=cv).fit(frame)
    tuned = Tuned(model, grid, cv=cv, search_tol=1e-10).fit(frame)
    ours = tuned.results_.sort_values(["alpha", "strength"])
    np.testing.assert_allclose(ours["score"], peer.cv_results_["mean_test_score"], atol=1e-4)
    assert tuned.best_params_ == peer.best_params_


def test_the_search_matches_a_wide_grid_with_fewer_fits():
    X, strata = drifting()
    model = StratifiedCovariance(graphs.product(scale=graphs.path(12), idle=graphs.path(4)))
    values = np.geomspace(1e-2, 1e4, 7)
    grid = Tuned(model, {"strength.scale": values, "strength.idle": values}, cv=3)
    tuned = Tuned(model, "strength", cv=3).fit(X, strata=strata)
    assert tuned.best_score_ > grid.fit(X, strata=strata).best_score_ - 2e-3
    assert len(tuned.results_) < 0.7 * len(grid.results_)
    strength = tuned.best_params_["strength"]
    assert strength["idle"] > 5 * strength["scale"]
    assert tuned.param_names_ == ["strength.scale", "strength.idle"]


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_the_result_does_not_depend_on_the_units(unit):
    X, strata = drifting()
    model = StratifiedCovariance(graphs.path(12), standardize=False)
    plain, scaled = (Tuned(model, cv=2).fit(X * u, strata=strata[:, 0]) for u in (1.0, unit))
    assert scaled.best_score_ + 3 * np.log(unit) == pytest.approx(plain.best_score_, abs=5e-3)


def test_statistics_are_computed_once_per_fold_and_starts_are_warm(monkeypatch):
    calls, summarize = [], Internals.summarize
    monkeypatch.setattr(Internals, "summarize", lambda *a: calls.append(1) or summarize(*a))
    X, strata = drifting()
    model, values = StratifiedCovariance(graphs.path(12)), np.geomspace(1, 1.2, 8)
    results = Tuned(model, {"strength": values}, cv=3).fit(X, strata=strata[:, 0]).results_
    assert len(calls) == 3 + 1
    assert results["n_iter"][1:].max() < 0.6 * results["n_iter"][0]


def test_a_validation_set_scores_and_is_not_fitted():
    (X, strata), (X_val, strata_val) = drifting(), drifting(1)
    tuned = Tuned(StratifiedCovariance(graphs.path(12)), ["strength", "ridge"], search_tol=1e-9)
    tuned.fit(X, strata=strata[:, 0], X_val=X_val, strata_val=strata_val[:, 0])
    assert tuned.best_score_ == pytest.approx(tuned.score(X_val, strata=strata_val[:, 0]), abs=1e-3)
    assert tuned.counts_.sum() == len(X)


def test_sample_weights_count_in_the_score():
    X, strata = drifting()
    weight, k = np.arange(300) % 3, strata[:, 0]
    model = StratifiedCovariance(graphs.path(12))
    tuned = Tuned(model, {"strength": [1.0]}, cv=[(range(200), range(200, 300))], search_tol=1e-6)
    tuned.fit(X, strata=k, sample_weight=weight)
    model.fit(X[:200], strata=k[:200], sample_weight=weight[:200])
    expected = model.score(X[200:], strata=k[200:], sample_weight=weight[200:])
    assert tuned.best_score_ == pytest.approx(expected)


@pytest.mark.parametrize("estimator", [StratifiedAR, StratifiedGranger])
@pytest.mark.parametrize("options", [{"criterion": "bic"}, {"cv": 3}, {"split": "forward"}])
def test_the_lag_order_is_found(estimator, options):
    tuned = Tuned(estimator(), ["lags"], **options).fit(second_order())
    assert tuned.best_params_ == {"lags": 2}


def test_lag_orders_are_compared_on_the_same_rows():
    X = second_order(200)
    results = Tuned(StratifiedAR(center="none"), {"lags": [1, 2, 5]}, criterion="bic").fit(X)
    for row in results.results_.itertuples():
        past = np.hstack([X[5 - lag : -lag] for lag in range(1, row.lags + 1)])
        errors = X[5:] - past @ np.linalg.lstsq(past, X[5:])[0]
        deviance = 195 * (np.linalg.slogdet(errors.T @ errors / 195)[1] + 3 * np.log(2 * np.pi) + 3)
        assert row.bic == pytest.approx(deviance + (6 + 9 * row.lags) * np.log(195), abs=0.01)


def test_failures_are_in_the_table():
    X = np.random.default_rng(0).normal(size=(12, 15))
    tuned = Tuned(StratifiedCovariance(), {"alpha": [0.0, 0.5]}, cv=3).fit(X)
    failed = tuned.results_.set_index("alpha").loc[0.0]
    assert (failed["status"], failed["rank"]) == ("failed", 2)
    assert "no finite optimum" in failed["message"]
    assert Tuned(StratifiedCovariance(), cv=3).fit(X).best_params_["alpha"] > 0.1
    with pytest.raises(ValueError, match="all 1 candidates failed.*no finite optimum"):
        Tuned(StratifiedCovariance(), {"alpha": [0.0]}).fit(X)


@pytest.mark.filterwarnings("error::stratgm.selection.EdgeWarning")
def test_only_a_best_value_at_an_edge_warns():
    X, strata = drifting()
    model, k = StratifiedCovariance(graphs.path(12)), strata[:, 0]
    with pytest.warns(EdgeWarning, match="strength, 1000, is the smallest of its grid"):
        Tuned(model, {"strength": [1e3, 1e4]}, cv=2).fit(X, strata=k)
    same = np.tile(X[:25], (12, 1)), np.repeat(np.arange(12), 25)
    with pytest.warns(EdgeWarning, match="pooling does as well"):
        Tuned(model, "strength", cv=2).fit(same[0], strata=same[1])
    Tuned(model, cv=2).fit(X, strata=k)
    Tuned(model, {"alpha": [0.0, 10.0]}, cv=2).fit(X, strata=k)


def test_a_strength_that_a_refit_undoes_is_no_sign_of_equal_groups():
    X, group = np.random.default_rng(0).normal(size=(400, 2)), np.arange(400) % 2
    X[:, 1] += (2 * group - 1) * X[:, 0]
    model = stratgm.StratifiedSEM(paths="x1 ~ x0", coupling="laplacian", refit=True)
    with pytest.warns(EdgeWarning, match="does not show that the vertices are alike"):
        tuned = Tuned(model, "strength", cv=2).fit(X, strata=group)
    np.testing.assert_allclose(tuned.best_estimator_.coef_[:, 1, 0], [-1, 1], atol=0.15)


def test_it_is_a_meta_estimator():
    model, X, y, strata = zoo.problem("logistic", by="k")
    frame = pd.DataFrame(X, columns=list("wxyz")).assign(k=strata)
    tuned = Tuned(model, {"strength": [0.1, 1.0]}, cv=2)
    assert is_classifier(tuned)
    assert hasattr(tuned, "predict_proba")
    assert not hasattr(tuned, "coef_")
    assert not hasattr(tuned, "network")
    with pytest.raises(NotFittedError):
        tuned.predict(frame)
    assert cross_val_score(tuned, frame, y, cv=KFold(2, shuffle=True, random_state=0)).min() > 0.6
    copy = pickle.loads(pickle.dumps(clone(tuned).set_params(estimator__alpha=0.0).fit(frame, y)))
    np.testing.assert_array_equal(copy.predict(frame), copy.best_estimator_.predict(frame))
    assert copy.at("a").coef.all()
    assert all(column.dtype != object for column in copy._table.values())


def test_groups_relaxed_folds_and_other_options():
    X, strata, _ = zoo.data()
    model = StratifiedCovariance(graphs.path(zoo.LABELS), alpha=0.1)
    params = {"coupling": ["fused", None], "strength": "auto"}
    tuned = Tuned(model, params, cv=GroupKFold(2), relax=True)
    tuned.fit(X, strata=strata, groups=np.arange(len(X)) % 6)
    assert set(tuned.results_["coupling"]) == {"fused", "None"}
    shrunk = clone(model).set_params(**tuned.best_params_).fit(X, strata=strata)
    np.testing.assert_array_equal(tuned.topology(), shrunk.topology())
    assert tuned.score(X, strata=strata) > shrunk.score(X, strata=strata)


def test_progress_is_reported_and_inner_fits_are_silent(capsys):
    X, strata, _ = zoo.data()
    Tuned(StratifiedCovariance(), {"alpha": [0.1, 0.2]}, verbose=True).fit(X, strata=strata)
    lines = capsys.readouterr().err.splitlines()
    assert lines[-1].startswith("tuning: 2 candidates, best alpha=")
    assert all(line.startswith("tuning") for line in lines)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"params": ["alhpa"]}, {}, "'alhpa', which cannot be tuned"),
        ({"params": {"alpha": 0.1}}, {}, "'auto' or a list of values"),
        ({"params": {"alpha": [-1.0]}}, {}, "alpha must be"),
        ({"params": ["center"]}, {}, "no range to search for 'center'"),
        ({"criterion": "r2"}, {}, "criterion must be one of"),
        ({"cv": 1}, {}, "cv must be a whole number of at least 2"),
        ({"cv": [([0, 1], [999])]}, {}, "row numbers below 240"),
        ({}, {"series": np.zeros(240)}, "takes no 'series'"),
        ({}, {"strata_val": [0]}, "without X_val"),
        ({}, {"X_val": np.ones((5, 3))}, "expecting 4 features"),
        ({"criterion": "bic"}, {"X_val": np.ones((5, 4))}, "holds no rows out"),
    ],
)
def test_bad_arguments_are_named(options, arguments, message):
    with pytest.raises(ValueError, match=message):
        Tuned(StratifiedCovariance(), **options).fit(zoo.data()[0], **arguments)


def test_shuffled_series_are_refused():
    with pytest.raises(ValueError, match="cannot be shuffled"):
        Tuned(StratifiedAR(), split="random").fit(second_order())


def test_ray_gives_the_same_scores(ray_session):
    X, strata, _ = zoo.data()
    grid, found = {"alpha": np.geomspace(0.01, 0.3, 8)}, []
    for backend in ("local", "ray"):
        model = StratifiedCovariance(graphs.path(zoo.LABELS), backend=backend)
        tuned = Tuned(model, grid, cv=2, search_tol=1e-9).fit(X, strata=strata)
        stability = stratgm.selection.stability_selection(
            model, X, strata=strata, alphas=0.2, n_resamples=4
        )
        found.append((tuned.results_["score"], stability.frequency))
    for local, remote in zip(*found, strict=True):
        np.testing.assert_allclose(remote, local, atol=1e-4)


@pytest.mark.filterwarnings("ignore::stratgm.selection.EdgeWarning")
@pytest.mark.parametrize("options", [{"relax": True}, {"criterion": "bic"}])
@pytest.mark.parametrize("coupling", ["laplacian", "fused"])
def test_only_the_last_fit_writes_the_checkpoint(tmp_path, coupling, options):
    model, X, _, strata = zoo.problem("covariance", coupling=coupling)
    tuned = Tuned(model, {"alpha": [0.1, 0.2]}, cv=2, **options)
    expected = tuned.fit(X, strata=strata).precision_
    model.set_params(checkpoint=tmp_path / "state")
    np.testing.assert_allclose(tuned.fit(X, strata=strata).precision_, expected)
    assert (tmp_path / "state").exists()


def on_a_grid():
    X, cell = np.random.default_rng(0).normal(size=(120, 2)), np.arange(120) % 4
    model = StratifiedCovariance(graphs.grid(a=2, b=2))
    return model, X * (1 + 3 * (cell[:, None] // 2)), np.c_[cell // 2, cell % 2]


@pytest.mark.filterwarnings("ignore::stratgm.selection.EdgeWarning")
def test_a_group_candidate_on_a_product_graph_searches_one_strength():
    model, X, strata = on_a_grid()
    params = {"coupling": ["group", "laplacian"], "strength": "auto"}
    results = Tuned(model, params, cv=2).fit(X, strata=strata).results_
    assert (results.status == "ok").all()
    assert results[results.coupling == "group"].strength.nunique() > 1


def test_whole_strengths_of_a_factor_have_a_lower_edge():
    model, X, strata = on_a_grid()
    with pytest.warns(EdgeWarning, match="strength.a, 10, is the smallest") as caught:
        Tuned(model, {"strength.a": [10, 100]}).fit(X, strata=strata)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"cv": "5"}, {}, "cv must be a number of folds"),
        ({"random_state": -1}, {}, "random_state must be"),
        ({"cv": [(range(9), range(9, 20))]}, {"groups": [0] * 20}, "groups is for a splitter"),
        ({}, {"groups": [0] * 20, "X_val": np.eye(2)}, "no use for groups"),
    ],
)
def test_bad_or_unused_ways_to_split_are_named(options, arguments, message):
    X = np.random.default_rng(0).normal(size=(20, 2))
    with pytest.raises(ValueError, match=message):
        Tuned(StratifiedCovariance(), **options).fit(X, **arguments)
