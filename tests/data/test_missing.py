"""``missing="drop"`` is a fit to the complete rows, for every model and every way in."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import stratgm

INDEPENDENT = {
    "covariance": (stratgm.StratifiedCovariance(), {}, "precision_"),
    "sem": (stratgm.StratifiedSEM(paths="b ~ a + c"), {}, "coef_"),
    "distribution": (stratgm.StratifiedDistribution(), {"sample_weight": "w"}, "mean_"),
    "regressor": (stratgm.StratifiedRegressor(), {"y": "y"}, "coef_"),
    "huber": (stratgm.StratifiedRegressor(loss="huber"), {"y": "y"}, "coef_"),
    "classifier": (stratgm.StratifiedClassifier(), {"y": "kind"}, "coef_"),
}
SERIES = {
    "granger": (stratgm.StratifiedGranger(lags=2, coupling=None), "coef_"),
    "ar": (stratgm.StratifiedAR(lags=2, coupling=None), "coef_"),
    "spectral": (stratgm.StratifiedSpectral(max_lag=2, coupling=None), "precision_"),
}


def holed(n_rows=240, **arguments):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n_rows, 3)), columns=list("abc"))
    frame["g"] = np.repeat(["u", "v"], n_rows // 2)
    extra = {"y": frame.a + frame.b**2, "kind": rng.choice(["no", "yes"], n_rows)}
    extra["w"] = rng.uniform(1, 2, n_rows)
    frame = frame.assign(**{name: extra[name] for name in arguments.values()})
    return frame.mask(rng.random(frame.shape) < 0.03)


def ways_in(frame, folder):
    """The first file has no complete row."""
    worst = frame.isna().any(axis=1)
    frame[worst].to_parquet(folder / "0.parquet", index=False)
    frame[~worst].to_parquet(folder / "1.parquet", index=False)
    return frame, frame.convert_dtypes(), pl.from_pandas(frame), pa.table(frame), folder


@pytest.mark.parametrize("name", INDEPENDENT)
def test_a_fit_is_that_of_the_complete_rows(name, tmp_path):
    model, arguments, attribute = INDEPENDENT[name]
    frame = holed(**arguments)
    complete = clone(model).set_params(by="g").fit(frame.dropna(), **arguments)
    for X in ways_in(frame, tmp_path):
        found = clone(complete).set_params(missing="drop").fit(X, **arguments)
        assert found.n_dropped_ == frame.isna().any(axis=1).sum() > 0 == complete.n_dropped_
        assert_allclose(found.counts_, complete.counts_)
        assert_allclose(getattr(found, attribute), getattr(complete, attribute), atol=1e-5)
        assert found.score(X) == pytest.approx(complete.score(frame.dropna()), abs=1e-5)


@pytest.mark.parametrize("name", INDEPENDENT)
def test_a_dropped_row_gets_nan(name):
    model, arguments, _ = INDEPENDENT[name]
    frame = holed(**arguments)
    model = clone(model).set_params(by="g", missing="drop").fit(frame, **arguments)
    X = frame[[*"abcg"]]
    lacking = X.isna().any(axis=1).to_numpy()
    for method in ("score_samples", "predict", "predict_proba", "decision_function", "mahalanobis"):
        if function := getattr(model, method, None):
            values = function(X)
            assert pd.isna(values[lacking]).all()
            assert_array_equal(values[~lacking], function(X.dropna()))
            assert pd.isna(function(X[lacking])).all()


def test_a_dropped_row_of_items_gets_nan():
    frame = holed()
    frame[[*"abc"]] = (frame[[*"abc"]] > 0).mask(frame[[*"abc"]].isna()).astype(float)
    model = stratgm.StratifiedIsing(by="g", missing="drop").fit(frame)
    lacking = frame.isna().any(axis=1)
    assert_array_equal(np.isnan(model.score_samples(frame)), lacking)
    assert_array_equal(np.isnan(model.conditional_probability(frame)).all(axis=1), lacking)


def test_arrays_and_lists_lose_the_same_rows():
    frame = holed(y="y")
    model = stratgm.StratifiedRegressor(by="g", missing="drop").fit(frame, "y")
    pairs = [(None if pd.isna(g) else g, 0) for g in frame.g]
    for strata in (frame.g.tolist(), frame.g.to_numpy(), pairs):
        found = stratgm.StratifiedRegressor(missing="drop")
        found.fit(frame[[*"abc"]].to_numpy(), frame.y.tolist(), strata=strata)
        assert_allclose(found.coef_, model.coef_)


@pytest.mark.parametrize("name", SERIES)
def test_no_lag_crosses_a_dropped_row(name, tmp_path):
    model, attribute = SERIES[name]
    frame = holed().assign(t=np.arange(240), s=np.repeat([0, 1], 120))
    lacking = frame.isna().any(axis=1)
    model = clone(model).set_params(by="g", missing="drop")
    in_order = clone(model).fit(frame.drop(columns="t"), series="s")
    spoilt = lacking.groupby(frame.s).transform(lambda s: s.rolling(3).max().fillna(1.0)) > 0
    unscored = lacking if name == "spectral" else spoilt
    assert in_order.counts_.sum() == (~unscored).sum()
    assert in_order.n_dropped_ == lacking.sum()
    lengths = frame[~lacking].groupby([lacking.cumsum(), "s"]).size()
    assert in_order.n_short_pieces_ == (lengths <= 2).sum() > 0
    assert_array_equal(np.isnan(in_order.score_samples(frame)), unscored)
    for X in ways_in(frame.sample(frac=1, random_state=0).reset_index(drop=True), tmp_path):
        found = clone(model).fit(X, series="s", time="t")
        assert_allclose(getattr(found, attribute), getattr(in_order, attribute), atol=1e-5)
        assert found.n_dropped_ == lacking.sum()


def test_granger_is_least_squares_on_the_whole_windows():
    X = holed()[[*"abc"]].to_numpy(copy=True)
    windows = np.hstack([X[2:], X[1:-1], X[:-2]])
    windows = windows[~np.isnan(windows).any(axis=1)]
    expected = np.linalg.lstsq(windows[:, 3:], windows[:, :3])[0].T
    model = stratgm.StratifiedGranger(lags=2, center="none", missing="drop").fit(X)
    assert_allclose(np.hstack(model.coef_[0]), expected, atol=1e-7)
    X[-3:] = 1.0
    assert_allclose(model.forecast(X), model.forecast(X[-2:]))
    X[-1, 0] = np.nan
    with pytest.raises(ValueError, match="NaN at row 239"):
        model.forecast(X)


def test_refusals_name_the_cause():
    X = holed()[[*"abc"]]
    with pytest.raises(ValueError, match="NaN at row .* missing='drop'.*missing='model'"):
        stratgm.StratifiedCovariance().fit(X)
    with pytest.raises(ValueError, match="StratifiedGranger does not take missing='model'"):
        stratgm.StratifiedGranger(missing="model").fit(X)
    with pytest.raises(ValueError, match="each of the 240 rows lacks a value"):
        stratgm.StratifiedCovariance(missing="drop").fit(X.assign(d=np.nan))
    with pytest.raises(ValueError, match="none has more than 1 row"):
        stratgm.StratifiedGranger(missing="drop").fit(X.assign(a=X.a[::2]))
    X.loc[200] = np.inf
    with pytest.raises(ValueError, match="infinity at row 200"):
        stratgm.StratifiedCovariance(missing="drop").fit(X)
