"""Assets that list late, halt, delist, join and leave."""

import copy
import pickle
import tracemalloc
from functools import cache

import markets
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

from stratgm import CovarianceForecaster, load, save
from stratgm.forecasting import _filter

WHOLE = pd.DataFrame(markets.garch(700, 5)[0], pd.bdate_range("2020", periods=700), list("abcde"))
CUT = 500


def ragged(seed=0):
    X = WHOLE.mask(np.random.default_rng(seed).random(WHOLE.shape) < 0.03)
    X.iloc[:300, 0] = X.iloc[:550, 1] = X.iloc[400:, 2] = X.iloc[490:520, 3] = np.nan
    X.iloc[[0, 200, 510]] = np.nan
    return X


@cache
def _fitted(has_gaps):
    return CovarianceForecaster().fit((ragged() if has_gaps else WHOLE[list("abcd")])[:CUT])


def fitted(has_gaps=True):
    return copy.deepcopy(_fitted(has_gaps))


def test_updates_equal_the_batch_across_gaps_and_saves(tmp_path):
    X, model = ragged(), fitted()
    batch, sizes = model.predict(X[CUT:]), set()
    assert_allclose(model.predict(X)[CUT:], batch, rtol=1e-9)
    assert np.linalg.eigvalsh(batch).min() > 0.05
    for t in range(80):
        assert_allclose(model.update(X.iloc[CUT + t]).covariance_, batch[t], rtol=1e-9)
        if t % 20 == 0:
            save(model, tmp_path / "risk")
            model = load(tmp_path / "risk")
            sizes.add(len(pickle.dumps(model)))
    assert len(sizes) == 1


@pytest.mark.parametrize("kept", [1, 15, 49, 55])
@pytest.mark.parametrize("horizon", [1, 5])
def test_neither_later_values_nor_later_gaps_change_a_forecast(kept, horizon):
    X = ragged()[CUT:]
    before = fitted().predict(X, horizon=horizon)
    for later in (9 * WHOLE[CUT + kept :], np.nan * X[kept:]):
        after = fitted().predict(pd.concat([X[:kept], later]), horizon=horizon)
        assert_array_equal(after[:kept], before[:kept])


def test_rows_are_scored_on_their_observed_entries():
    X, model = ragged()[CUT:], fitted()
    expected = [
        multivariate_normal.logpdf(x[seen], cov=S[seen][:, seen]) if seen.any() else 0
        for x, seen, S in zip(
            X.values, X.notna().values, [model.covariance_, *model.predict(X)], strict=False
        )
    ]
    assert_allclose(model.score_samples(X), expected)


def test_rows_with_blanks_teach_more_than_the_complete_ones_alone():
    X = pd.DataFrame(markets.garch(2000, 5)[0])
    X.iloc[:1400, 0] = np.nan
    scores = [CovarianceForecaster().fit(r).score(X[1500:]) for r in (X[:1500], X[:1500].dropna())]
    assert scores[0] > scores[1] + 0.02


def test_a_gap_is_not_a_zero():
    halted = WHOLE[CUT : CUT + 9][list("abcd")].assign(a=np.nan)
    gap, zero = (
        fitted(False).update(rows).covariance_[0, 0] for rows in (halted, halted.fillna(0))
    )
    assert zero < 0.8 * gap


def test_a_new_asset_borrows_and_then_shows_its_own_nature():
    model, later = fitted(False), WHOLE[CUT:].assign(e=-10 * WHOLE.e)
    S = model.update(later.iloc[0].to_dict() | {"e": None}, change_columns=True).covariance_
    assert model.variables_ == list("abcde")
    assert model.active_.tolist() == [True] * 4 + [False]
    assert 0.7 < S[4, 4] / S.diagonal()[:4].mean() < 2.5
    assert 0.3 < S[0, 4] / np.sqrt(S[0, 0] * S[4, 4]) < 0.7

    S, truth = model.update(later[1:]).covariance_, markets.garch(700, 5)[1][-1]
    assert model.active_.all()
    assert 0.4 < S[4, 4] / (100 * truth[4, 4]) < 2.5
    assert S[0, 4] / np.sqrt(S[0, 0] * S[4, 4]) < -0.25


def test_columns_leave_and_change_places():
    later = WHOLE[CUT : CUT + 30]
    expected = fitted(False).update(later[list("abcd")]).covariance_
    moved = fitted(False).update(later[list("dcba")], change_columns=True)
    assert_allclose(moved.covariance_, expected[::-1, ::-1])
    fewer = fitted(False).update(later[list("db")], change_columns=True)
    assert_allclose(fewer.covariance_, expected[np.ix_([3, 1], [3, 1])], rtol=0.25)
    assert list(fewer.volatility_coef_.index) == list(fewer.feature_names_in_) == ["d", "b"]


def test_a_regimes_shape_follows_its_columns():
    rng = np.random.default_rng(0)
    X, news = (
        pd.DataFrame(rng.normal(size=(1001, 3)), columns=list("abc")),
        rng.integers(2, size=1001),
    )
    X["b"] = 0.6 * X.b + 0.8 * X.a * (2 * np.roll(news, 1) - 1)
    model = CovarianceForecaster().fit(X[:-1], features=news[:-1])
    row = {"new": 0.1, "b": 0.1, "a": 0.1}
    for value, sign in ((0, -1), (1, 1)):
        S = copy.copy(model).update(row, features=value, change_columns=True).covariance_
        assert sign * S[1, 2] / np.sqrt(S[1, 1] * S[2, 2]) > 0.6


def test_columns_change_only_when_asked():
    model = fitted(False)
    before = pickle.dumps(model)
    for rows, change, message in [
        (WHOLE[CUT:][list("abc")], False, "lacks column 'd'.*change_columns=True"),
        (WHOLE[CUT:][["e"]], True, "none of the forecaster's columns"),
        (WHOLE[CUT:].values, True, "needs named columns"),
        (WHOLE[CUT - 1 :], True, "has seen rows up to"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.update(rows, change_columns=change)
    assert pickle.dumps(model) == before
    with pytest.warns(UserWarning, match="'e' of X is ignored"):
        assert model.update(WHOLE[CUT:]).variables_ == list("abcd")


@pytest.mark.parametrize("filler", [np.nan, 0.0])
def test_a_delisted_asset_stays_tame_and_out_of_the_way(filler):
    X = pd.DataFrame(markets.garch(3000, 4)[0])
    model = CovarianceForecaster().fit(X[:CUT])
    whole, X.loc[CUT:, 0] = model.predict(X[CUT:]), filler
    forecasts = model.predict(X[CUT:])
    assert model.update(X[CUT:]).active_.tolist() == [False, True, True, True]
    assert 0.1 < forecasts[:, 0, 0].min() < forecasts[:, 0, 0].max() < whole.max()
    losses = [markets.loss(S[:-1, 1:, 1:], X.values[CUT + 1 :, 1:]) for S in (forecasts, whole)]
    assert losses[0] < losses[1] + 0.05


def test_a_long_history_is_streamed(monkeypatch):
    X = markets.garch(900, 40)[0]
    model = CovarianceForecaster().fit(X[:100])
    monkeypatch.setattr(_filter, "CHUNK", 10 * 40 * 40)
    tracemalloc.start()
    traces = {t: S.trace() for t, S in model.iter_predict(X[100:])}
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    forecasts = model.predict(X[100:])
    assert peak < forecasts.nbytes / 4
    assert_allclose([traces[t] for t in range(800)], np.einsum("tii->t", forecasts))


def test_the_newest_row_may_come_first():
    X = ragged()
    model = CovarianceForecaster().fit(X[:CUT][::-1])
    assert_allclose(model.predict(X[CUT:][::-1]), fitted().predict(X[CUT:])[::-1])
    t, forecast = next(model.iter_predict(X[CUT:][::-1]))
    assert t == len(X) - CUT - 1
    assert_allclose(forecast, fitted().update(X.iloc[CUT]).covariance_)


@pytest.mark.parametrize(
    "write", [lambda i: i.strftime("%Y-%m-%d"), lambda i: i.date, lambda i: i.strftime("%FT%TZ")]
)
def test_dates_that_were_not_parsed_still_give_the_order(write):
    X, model = ragged()[CUT:], fitted()
    written = X.set_axis(write(X.index))
    assert_array_equal(model.predict(written[::-1])[::-1], model.predict(X))
    with pytest.warns(UserWarning, match="must be in time order"):
        model.predict(written.iloc[[0, 2, 1, 3]])
    model.update(written[:5])
    with pytest.warns(UserWarning, match="has seen rows up to"):
        model.update(written.iloc[4])


@pytest.mark.parametrize("change", [lambda X: X / 100, lambda X: X * 100, lambda X: X + 100])
@pytest.mark.parametrize("call", ["update", "predict", "score"])
def test_rows_in_other_units_draw_a_warning(change, call):
    with pytest.warns(UserWarning, match="units of the earlier rows"):
        getattr(fitted(), call)(change(WHOLE[CUT : CUT + 3]))


@pytest.mark.filterwarnings("error")
def test_a_crash_and_a_quiet_day_of_twins_draw_no_warning():
    model = fitted()
    model.update(-15 * np.sqrt(np.diag(model.covariance_)))
    rng = np.random.default_rng(0)
    twins = CovarianceForecaster().fit(rng.normal(size=(300, 1)) + rng.normal(0, 0.01, (300, 6)))
    assert twins.update(rng.normal(0, 0.01, 6)).n_rows_seen_ == 301
