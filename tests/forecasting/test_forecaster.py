import copy
import pickle
from functools import cache, partial

import markets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from stratgm import CovarianceForecaster, StratifiedCovariance, graphs, load, save
from stratgm.forecasting import _filter

X = markets.returns(400)
X.flags.writeable = False
CUT = 300
FRAME = pd.DataFrame(X, pd.bdate_range("2020-01-01", periods=len(X)), ["a", "b", "c"])
ONLY_EWMA = pytest.mark.parametrize("base", ["ewma"])


def make(base, /, *graph, **options):
    options = {"base": base, "bins": 3, "n_splits": 1, "n_jobs": 1} | options
    return CovarianceForecaster(*graph, **options)


@cache
def _fitted(base, dated):
    return make(base).fit((FRAME if dated else X)[:CUT])


@pytest.fixture(params=["auto", "ewma"])
def base(request):
    return request.param


@pytest.fixture
def quick(base):
    return partial(make, base)


@pytest.fixture
def fitted(base):
    return lambda dated=False: copy.deepcopy(_fitted(base, dated))


@cache
def reference():
    roots, residuals, features = markets.iterated_ewma(X)
    edges = _fitted("ewma", False).bin_edges_
    size = np.digitize(features[:, 0], edges["size"][1:-1])
    return (
        roots,
        residuals,
        features,
        3 * size + np.digitize(features[:, 1], edges["direction"][1:-1]),
    )


@ONLY_EWMA
def test_forecasts_follow_the_formula(fitted):
    model, (roots, _, features, vertex) = fitted(), reference()
    expected = [
        root @ (model.level_[k] * model.model_.covariance_[k]) @ root.T
        for root, k in zip(roots[1:], vertex, strict=True)
    ]
    assert_allclose(model.predict(X), expected, rtol=1e-9)
    assert_allclose(model.covariance_, expected[CUT - 1], rtol=1e-9)
    assert model.regime_ == divmod(vertex[CUT - 1], 3)
    terciles = np.quantile(features[62 : CUT - 1, 0], [1 / 3, 2 / 3])
    assert_allclose(model.bin_edges_["size"][1:-1], terciles)


@ONLY_EWMA
def test_levels_and_shapes_are_optimal_for_the_residuals_that_follow_each_regime(fitted):
    model, (_, residuals, _, vertex) = fitted(), reference()
    residuals, vertex = residuals[63:CUT], vertex[62 : CUT - 1]
    assert (residuals**2).mean(axis=1).max() < 16  # so that none is capped
    scatter = np.array([residuals[vertex == k].T @ residuals[vertex == k] for k in range(9)])
    level = model.level_[:, None, None]
    stages = {
        "level": (np.trace(scatter, axis1=1, axis2=2)[:, None, None] / 3, level),
        "shape": (scatter / level, model.model_.covariance_),
    }
    for stage, (sums, covariance) in stages.items():
        chosen = model.best_params_[stage]
        counts = (np.bincount(vertex, minlength=9) + chosen["prior_rows"])[:, None, None]
        sums = sums + chosen["prior_rows"] * np.eye(sums.shape[1])
        laplacian = model.graph_.scaled(chosen["strength"]).laplacian().toarray()
        pull = np.tensordot(laplacian, np.linalg.inv(covariance), 1)
        assert_allclose((sums + pull) / counts, covariance, atol=0.01)


@pytest.mark.filterwarnings("ignore:X begins with values")
@pytest.mark.parametrize("first", [0, CUT])
@pytest.mark.parametrize("kept", [1, 2, 30, 90])
def test_later_rows_cannot_change_a_forecast(first, kept, fitted):
    model, rows = fitted(), X[first:]
    changed = rows.copy()
    changed[kept:] = 1e3 * np.random.default_rng(0).normal(size=changed[kept:].shape)
    before, after = model.predict(rows), model.predict(changed)
    assert_array_equal(after[:kept], before[:kept])
    assert not np.allclose(after[kept], before[kept])
    assert_allclose(model.predict(rows[:kept]), before[:kept], rtol=1e-12)


def test_new_rows_follow_the_training_rows_unless_they_restart(fitted):
    model = fitted()
    whole = model.predict(X)
    assert_allclose(model.predict(X[CUT:]), whole[CUT:], rtol=1e-10)
    assert not np.allclose(model.predict(X[CUT:], restart=True), whole[CUT:])
    assert not np.allclose(model.predict(X, restart=False)[0], whole[0])
    assert_array_equal(model.update(X[CUT:]).predict(X), whole)


def test_a_first_row_that_may_recur_is_not_guessed_at(quick):
    rows = np.vstack([np.zeros(3), X])
    model = quick().fit(rows[:CUT])
    with pytest.raises(ValueError, match="restart=True if X repeats"):
        model.predict(rows)
    assert_allclose(model.predict(rows, restart=True)[CUT - 1], model.covariance_)


def test_updates_equal_the_batch_and_keep_the_state_small(fitted):
    model = fitted()
    batch, size = model.predict(X[CUT:]), len(pickle.dumps(model.update(X[CUT])))
    for row, expected in zip(X[CUT + 1 :], batch[1:], strict=True):
        assert_allclose(model.update(row).covariance_, expected, rtol=1e-10)
    assert len(pickle.dumps(model)) == size
    assert model.n_rows_seen_ == len(X)
    assert_allclose(fitted().update(X[CUT:]).covariance_, batch[-1], rtol=1e-10)


def test_chunks_do_not_show(monkeypatch, quick, fitted):
    model = fitted()
    forecasts, scores = model.predict(X), model.score_samples(X)
    monkeypatch.setattr(_filter, "CHUNK", 9 * 7)
    assert_allclose(quick().fit(X[:CUT]).predict(X), forecasts, rtol=1e-6)
    assert_allclose(model.score_samples(X), scores, rtol=1e-9)


def test_each_row_is_scored_under_the_forecast_before_it(fitted):
    model = fitted()
    forecasts = [np.diag((X[:63] ** 2).mean(axis=0)), *model.predict(X)[:-1]]
    first = int(model.base == "auto")  # its first forecast is not the warm-up's variance alone
    expected = [multivariate_normal(cov=S).logpdf(x) for S, x in zip(forecasts, X, strict=True)]
    assert_allclose(model.score_samples(X)[first:], expected[first:])
    assert model.score(X[CUT:]) == pytest.approx(np.mean(expected[CUT:]))


def test_each_column_may_have_its_own_units(quick, fitted):
    units = np.array([1e-9, 1.0, 1e9])
    model = quick().fit(X[:CUT] * units)
    assert_allclose(model.predict(X * units), fitted().predict(X) * np.outer(units, units), 1e-6)
    assert model.score(X * units) == pytest.approx(fitted().score(X))


def test_the_order_of_the_columns_does_not_matter(quick, fitted):
    order = [2, 0, 1]
    model = quick().fit(X[:CUT, order])
    assert model.best_params_ == fitted().best_params_
    assert_allclose(model.level_, fitted().level_, rtol=1e-6)
    # The solver promises the objective to tol, which fixes the matrices to its square root.
    tol, shapes = model.model_.tol, fitted().model_.covariance_
    assert model.model_.objective_ == pytest.approx(fitted().model_.objective_, rel=10 * tol)
    assert_allclose(model.model_.covariance_, shapes[:, order][:, :, order], atol=np.sqrt(tol))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_data_frames_are_matched_by_name(frame, fitted):
    model = fitted(dated=True)
    shuffled = frame({"c": X[CUT:, 2], "other": X[CUT:, 0], "a": X[CUT:, 0], "b": X[CUT:, 1]})
    assert_allclose(model.predict(shuffled), fitted().predict(X[CUT:]), rtol=1e-6)
    assert model.variables_ == model.model_.variables_ == list(model.feature_names_in_)


def test_a_row_may_be_a_series_a_dict_or_a_list(fitted):
    row, expected = FRAME.iloc[CUT], fitted(dated=True).predict(FRAME)[CUT]
    for given in (
        row[::-1],
        row[::-1].to_dict(),
        row.tolist(),
        pl.Series(X[CUT]),
        FRAME.iloc[[CUT]],
    ):
        assert_allclose(fitted(dated=True).update(given).covariance_, expected)


def test_dates_guard_against_rows_seen_twice_or_out_of_order(quick, fitted):
    model = fitted(dated=True).update(FRAME.iloc[CUT])
    for repeat in (lambda: model.update(FRAME.iloc[CUT]), lambda: model.predict(FRAME[100:])):
        with pytest.raises(ValueError, match="has seen rows up to"):
            repeat()
    assert model.n_rows_seen_ == CUT + 1
    with pytest.raises(ValueError, match="time order, but row 1"):
        quick().fit(FRAME.iloc[[1, 0, *range(2, CUT)]])


def announced(n_rows=1500):
    """Rows whose volatility and correlation depend on a signal of the row before."""
    rng = np.random.default_rng(1)
    signal = (rng.random(n_rows) < 0.2).astype(float)
    rows = rng.normal(size=(n_rows, 2))
    rows[1:][signal[:-1] == 1] @= 3 * np.linalg.cholesky([[1, 0.8], [0.8, 1]]).T
    return rows, signal


def test_own_features_set_the_regime_of_the_next_row(quick):
    rows, signal = announced()
    model = quick(n_splits=2).fit(rows[:1200], features=signal[:1200])
    forecasts = model.predict(rows[1200:], features=signal[1200:])
    for value, truth in {0: np.eye(2), 1: 9 * np.array([[1, 0.8], [0.8, 1]])}.items():
        mean = forecasts[signal[1200:] == value].mean(axis=0)
        assert_allclose(mean, truth, atol=0.25 * truth[0, 0])
    for t in range(1200, 1210):
        assert_allclose(model.update(rows[t], features=signal[t]).covariance_, forecasts[t - 1200])
    assert_allclose(model.update(rows[[1210]], features=signal[1210]).covariance_, forecasts[10])


def test_features_may_be_columns_of_x_or_labels_of_a_graph(quick):
    rows, signal = announced(400)
    expected = quick().fit(rows, features=signal).predict(rows, features=signal)
    table = pd.DataFrame({"u": rows[:, 0], "news": signal, "v": rows[:, 1]})
    model = quick(by="news").fit(table)
    assert_allclose(model.predict(table), expected, rtol=1e-6)
    assert list(model.graph_.factors) == ["news"]
    assert model.update({"v": 0.1, "u": 0.2, "news": 1}).regime_ == (1,)

    table["news"] = np.where(signal, "loud", "calm")
    model = quick(graphs.path(["calm", "loud"]), by="news").fit(table)
    assert_allclose(model.predict(table), expected, rtol=1e-6)
    assert model.update(table.iloc[0].replace("calm", "loud")).regime_ == "loud"


def test_a_product_graph_may_have_empty_regimes(quick):
    rows, signal = announced(300)
    graph = graphs.product(news=graphs.path(3), day=graphs.cycle(5))
    labels = np.column_stack([signal.astype(int), np.arange(300) % 5])
    model = quick(graph).fit(rows, features=labels).update(rows[0], features=(2, 4))
    assert model.regime_ == (2, 4)
    assert np.linalg.eigvalsh(model.covariance_).min() > 0


def test_builtin_features_can_stay_beside_named_ones(quick):
    own = pd.DataFrame(np.random.default_rng(0).normal(size=(len(X), 2)), FRAME.index, ["p", "q"])
    model = quick(keep_builtin=True, bins={"size": 2, "direction": 1, "p": 3, "q": [-9, 0, 9]})
    model.fit(FRAME[:CUT], features=own[:CUT])
    assert [len(factor) for factor in model.graph_.factors.values()] == [2, 1, 3, 2]
    expected = model.predict(FRAME, features=own)
    assert_array_equal(model.predict(FRAME, features=own[["q", "p"]]), expected)
    model.update(FRAME.iloc[CUT], features=own[["q", "p"]].iloc[CUT])
    assert_allclose(model.covariance_, expected[CUT])


def test_pickle_and_clone(fitted):
    model = fitted()
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
    with pytest.raises(NotFittedError):
        clone(model).predict(X)


def test_a_saved_forecaster_goes_on_where_it_stopped(tmp_path, fitted):
    model = fitted(dated=True).update(FRAME.iloc[CUT])
    save(model, tmp_path / "risk.stratgm")
    loaded, row = load(tmp_path / "risk.stratgm"), FRAME.iloc[CUT + 1]
    assert_array_equal(loaded.update(row).covariance_, model.update(row).covariance_)
    assert_array_equal(loaded.predict(FRAME), model.predict(FRAME))


def test_the_fitted_state_is_plain(fitted):
    def is_plain(value):
        if isinstance(value, dict):
            return all(isinstance(key, str) and is_plain(item) for key, item in value.items())
        if isinstance(value, list):
            return all(map(is_plain, value))
        kinds = np.ndarray | int | float | str | graphs.Graph | StratifiedCovariance | None
        return isinstance(value, kinds)

    model = fitted(dated=True)
    assert is_plain(vars(model))
    assert model.model_._solution is None


def hard_inputs():
    late, halted, spiked = X.copy(), X.copy(), X.copy()
    late[:100, 0], halted[100:250], spiked[200, 1] = 0, 0, 1e8
    return {
        "late start": late,
        "halt": halted,
        "spike": spiked,
        "duplicate": X[:, [0, 0, 1]],
        "one column": X[:, :1],
        "integers": np.round(3 * X).astype(np.int8),
        "wide": markets.returns(25, 30),
    }


@pytest.mark.parametrize("name", hard_inputs())
def test_forecasts_of_hard_input_are_symmetric_and_definite(name, quick):
    rows = hard_inputs()[name]
    model = quick(bins=2, warmup=10).fit(rows)
    forecasts = model.predict(rows, restart=True)
    assert_array_equal(forecasts, forecasts.transpose(0, 2, 1))
    assert np.isfinite(np.linalg.cholesky(forecasts)).all()
    assert np.isfinite(model.score(rows, restart=True))
    assert model.level_.max() < 20
    assert model.warmup_ == (101 if (name, model.base) == ("late start", "ewma") else 10)


def test_prices_draw_a_warning(quick):
    with pytest.warns(UserWarning, match="column 'b' .* not prices"):
        quick(bins=1).fit(FRAME.assign(b=100 + FRAME["b"].cumsum()))


@pytest.mark.parametrize(
    ("options", "rows", "features", "message"),
    [
        (
            {"base": "ewma"},
            FRAME.assign(b=np.r_[X[:7, 1], np.nan, X[8:, 1]]),
            None,
            "NaN at row 7, column 'b'",
        ),
        ({}, FRAME.assign(b=np.r_[X[:7, 1], np.inf, X[8:, 1]]), None, "row 7, column 'b'"),
        ({"base": "garch"}, X, None, "base must be"),
        ({"base": "ewma", "assets": {0: "oil"}}, X, None, "assets needs base='auto'"),
        ({"base": "auto", "assets": {"a": "oil"}}, FRAME, None, "assets lacks column 'b'"),
        ({"base": "auto", "assets": ["oil", "oil", "gas"]}, X, None, "dict from column to group"),
        (
            {"base": "auto"},
            np.where(np.arange(400)[:, None] < 350, np.nan, X),
            None,
            "only 50 rows",
        ),
        ({"asset_strength": 0}, X, None, "asset_strength must be"),
        ({}, FRAME.assign(b=0.0), None, "column 'b' of X is constant"),
        (
            {"base": "ewma"},
            FRAME.assign(b=np.arange(400) == 398),
            None,
            "'b' of X is zero until row 398",
        ),
        ({}, X[:70], None, "70 rows, but warmup=63"),
        ({}, X, X[1:], "features has 399 rows"),
        ({}, X, np.r_[X[1:, 0], np.inf], "features must be finite.* row 399"),
        ({}, X, pd.Series(["u", "v"] * 200, name="k"), "labels of a graph"),
        ({}, FRAME, FRAME.shift(1, freq="D"), "align them"),
        ({}, FRAME, "a", "in by="),
        ({"by": "a"}, FRAME, X, "given twice"),
        ({"bins": 30}, X, X, "27,000 regimes"),
        ({"bins": 0}, X, None, "bins for column 'size'"),
        ({"keep_builtin": True}, X, pd.DataFrame({"size": X[:, 0]}), "called 'size'"),
        ({"graph": graphs.path(2)}, X, None, "needs a label"),
        ({"graph": graphs.path(2)}, X, np.arange(400) % 3, "features .*not in the graph"),
        ({"size_halflife": 0}, X, None, "size_halflife must be"),
        ({"n_splits": 0}, X, None, "n_splits must be"),
    ],
)
def test_bad_input_to_fit(options, rows, features, message, quick):
    with pytest.raises(ValueError, match=message):
        quick(**options).fit(rows, features=features)


def test_a_refused_update_changes_nothing(fitted):
    model = fitted()
    before = pickle.dumps(model)
    gaps = [[0.0, np.nan, 0.0], np.ma.array(X[0], mask=[0, 1, 0])] if model.base == "ewma" else []
    for row, features, message in [
        *((row, None, "NaN") for row in gaps),
        ([0.0, np.inf, 0.0], None, "row 0"),
        ([0.0, 1.0], None, "expecting 3"),
        (X[0], 1.0, "without features"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.update(row, features=features)
    assert pickle.dumps(model) == before


def test_features_that_bins_leaves_out_keep_the_default():
    X = np.random.default_rng(0).normal(size=(200, 2))
    factors = CovarianceForecaster(bins={"size": 3}).fit(X).graph_.factors
    assert {name: len(factor) for name, factor in factors.items()} == {"size": 3, "direction": 8}


def test_one_row_takes_a_dated_slice_of_its_feature():
    X = pd.DataFrame(
        np.random.default_rng(0).normal(size=(200, 2)), pd.date_range("2020", periods=200)
    )
    feature = X[0].abs().rename("size")
    forecaster = CovarianceForecaster(bins=2).fit(X[:-1], features=feature[:-1])
    expected = forecaster.predict(X[-1:], features=feature[-1:])[0]
    with pytest.raises(ValueError, match="is dated"):
        forecaster.update(X.iloc[-1], features=feature[:1])
    assert_allclose(forecaster.update(X.iloc[-1], features=feature[-1:]).covariance_, expected)
