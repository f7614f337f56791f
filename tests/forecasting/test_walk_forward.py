from functools import cache

import markets
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.covariance import LedoitWolf
from statsmodels.regression.linear_model import OLS

from stratgm import CovarianceForecaster, walk_forward
from stratgm.forecasting import _filter

X = markets.returns(260)
FRAME = pd.DataFrame(X, pd.bdate_range("2020-01-01", periods=len(X), tz="Europe/Oslo"))
QUICK = CovarianceForecaster(bins=2, n_splits=1, n_jobs=1)
OPTIONS = {"start": 200, "refit_every": 40, "window": 50, "ewma_halflife": 20}


@cache
def result():
    return walk_forward(X, QUICK, **OPTIONS)


def expected_forecasts(method):
    if method == "forecaster":
        first, second = (clone(QUICK).fit(X[:cut]).predict(X) for cut in (200, 240))
        return [*first[199:239], *second[239:-1]]
    if method == "iterated EWMA":
        return [root @ root.T for root in markets.iterated_ewma(X)[0][200:-1]]
    forecasts = []
    for t in range(200, len(X)):
        rows = X[:t] if method == "EWMA" else X[t - 50 : t]
        weights = 0.5 ** (-np.arange(t) / 20) if method == "EWMA" else None
        S = np.average(rows[:, :, None] * rows[:, None], axis=0, weights=weights)
        if method == "Ledoit-Wolf":
            scale = np.sqrt(np.diag(S))
            shrinkage = LedoitWolf(assume_centered=True).fit(rows / scale).shrinkage_
            S = (1 - shrinkage) * S + shrinkage * np.diag(scale**2)
        forecasts.append(S)
    return forecasts


@pytest.mark.parametrize("method", ["forecaster", "iterated EWMA", "EWMA", "Ledoit-Wolf", "sample"])
def test_each_method_against_its_definition(method):
    precisions = np.linalg.inv(expected_forecasts(method))
    loss = np.einsum("ti,tij,tj->t", X[200:], precisions, X[200:]) - np.log(
        np.linalg.det(precisions)
    )
    weights = precisions.sum(axis=2) / precisions.sum(axis=(1, 2))[:, None]
    returns = (weights * X[200:]).sum(axis=1)
    assert_allclose(result().losses[method], loss, rtol=1e-7)
    assert_allclose(result().portfolio_returns[method], returns, rtol=1e-7)
    summary = {
        "loss": loss.mean(),
        "log_likelihood": -(loss.mean() + 3 * np.log(2 * np.pi)) / 2,
        "realized_risk": np.sqrt(np.mean(returns**2)),
        "predicted_risk": np.sqrt(np.mean(1 / precisions.sum(axis=(1, 2)))),
    }
    assert result().summary.loc[method, list(summary)].to_dict() == pytest.approx(summary)
    assert method in repr(result())


def test_later_rows_change_no_earlier_loss():
    changed = np.vstack([X[:245], 30 * X[245:]])
    losses = walk_forward(changed, QUICK, **OPTIONS).losses
    assert_array_equal(losses.loc[:244], result().losses.loc[:244])
    assert (losses.loc[245] > result().losses.loc[245]).all()
    assert not hasattr(QUICK, "model_")


def test_dates_units_and_chunks_leave_the_losses_alone(monkeypatch):
    monkeypatch.setattr(_filter, "CHUNK", 9 * 7)
    start = str(FRAME.index[200].date())
    losses = walk_forward(FRAME * [1e-8, 1, 1e8], QUICK, **OPTIONS | {"start": start}).losses
    assert losses.index.equals(FRAME.index[200:])
    assert_allclose(losses, result().losses, rtol=1e-6)


def test_features_are_cut_with_the_rows():
    signal = np.roll(np.abs(X).sum(axis=1), -1)  # gives the next row away
    given = walk_forward(X, QUICK, start=-60, features=signal).summary["loss"]
    table = pl.DataFrame(np.column_stack([X, signal]), schema=list("abcs"))
    named = walk_forward(table, clone(QUICK).set_params(by="s"), start=200 / 260).summary["loss"]
    assert_allclose(named, given, rtol=1e-6)
    assert given["forecaster"] < given["iterated EWMA"] - 0.5


def test_regimes_help_when_volatility_clusters_and_cost_little_otherwise():
    def gain(rows):
        losses = walk_forward(rows, start=1000, refit_every=None).summary["loss"]
        return losses["iterated EWMA"] - losses["forecaster"]

    assert gain(markets.returns(1500)) > 0.3
    assert gain(np.random.default_rng(0).normal(size=(1500, 3))) > -0.02


def test_a_singular_sample_covariance_has_an_infinite_loss():
    summary = walk_forward(X, QUICK, start=250, window=2).summary
    assert summary.loc["sample", "loss"] == np.inf
    assert np.isnan(summary.loc["sample", "realized_risk"])
    assert np.isfinite(summary.loc["forecaster"]).all()


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (X, {"start": 260}, "on either side"),
        (X, {"start": 1.5}, "on either side"),
        (X, {"start": 20}, "start=20 leaves 20 rows"),
        (X, {"start": "2020-06-01"}, "no index of dates"),
        (FRAME, {"start": "soon"}, "no position, fraction or date"),
        (X, {"refit_every": 0}, "refit_every"),
        (X, {"window": 1}, "window"),
        (X, {"baselines": ["GARCH"]}, "each of baselines"),
        (X, {"forecaster": "ewma"}, "must be a CovarianceForecaster"),
    ],
)
def test_bad_input(rows, options, message):
    with pytest.raises(ValueError, match=message):
        walk_forward(rows, **options)


def test_an_index_of_periods_takes_a_period_as_the_start():
    months = pd.period_range("2000-01", periods=150, freq="M")
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(150, 2)), months)
    result = walk_forward(X, CovarianceForecaster(bins=2), start=months[140])
    assert result.losses.index.equals(months[140:])


def test_differences_have_the_errors_of_newey_and_west():
    summary, losses = result().summary, result().losses
    assert list(summary.index[-2:]) == ["CM-IEWMA", "DCC"]
    options = {"maxlags": int(np.sqrt(60)) - 1, "use_correction": True}
    fit = OLS(losses["DCC"] - losses["forecaster"], np.ones(60)).fit(
        cov_type="HAC", cov_kwds=options
    )
    assert_allclose(summary.loc["DCC", ["loss_difference", "loss_se"]], [*fit.params, *fit.bse])


def test_calibration_and_exceeded_limits():
    forecasts, row = np.array(expected_forecasts("sample")), result().summary.loc["sample"]
    forms = np.einsum("ti,tij,tj->t", X[200:], np.linalg.inv(forecasts), X[200:])
    exceeded = -X[200:].sum(axis=1) > 2.3263 * np.sqrt(forecasts.sum(axis=(1, 2)))
    assert exceeded.any()
    assert_allclose(row[["calibration", "var_exceeded"]], [forms.mean() / 3, exceeded.mean()])


def test_gaps_are_judged_only_where_every_method_can_be():
    rows = X.copy()
    rows[:50, 0] = rows[210, 1] = np.nan
    with pytest.warns(UserWarning, match="only the 59 complete rows of 60"):
        both = walk_forward(rows, QUICK, **OPTIONS).losses
    alone = walk_forward(rows, QUICK, baselines=[], **OPTIONS).losses
    assert alone.shape == (60, 1)
    assert np.isfinite(both).all(axis=None)
    assert_allclose(both["forecaster"], alone["forecaster"].drop(210))
    rows[:190, 0] = np.nan
    with pytest.raises(ValueError, match=r"10 complete rows before start.*baselines=\[\]"):
        walk_forward(rows, QUICK, **OPTIONS)
