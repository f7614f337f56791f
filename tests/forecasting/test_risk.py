"""Horizons, value at risk and expected shortfall."""

import copy
from dataclasses import astuple
from functools import cache

import markets
import numpy as np
import pandas as pd
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from stratgm import CovarianceForecaster
from stratgm.forecasting import _risk
from stratgm.forecasting._learnt._horizons import variance_ratios

X = pd.DataFrame(markets.garch(9000, 3, df=5)[0], columns=list("abc"))
CUT = 3000


@cache
def fitted():
    return CovarianceForecaster().fit(X[:CUT])


@pytest.mark.parametrize("horizon", [5, 21])
def test_a_horizon_beats_the_scaled_forecast_of_one_row(horizon):
    sums = sliding_window_view(X.values[CUT + 1 :], horizon, axis=0).sum(axis=2)
    own, scaled = (
        horizon / h * fitted().predict(X[CUT:], horizon=h)[:-horizon] for h in (horizon, 1)
    )
    assert markets.loss(own, sums) < markets.loss(scaled, sums)


@pytest.mark.parametrize("factor", [0.2, 4.0])
def test_volatility_reverts_to_its_mean(factor):
    model = copy.copy(fitted()).update(factor * np.sign(X[CUT : CUT + 15]))
    distances = [abs(np.log(model.forecast(h).trace() / (3 * h))) for h in (1, 21, 250, 5000)]
    assert distances == sorted(distances, reverse=True)
    assert distances[-1] < 0.4 * distances[0]
    assert_allclose(model.forecast(), model.covariance_)


def test_stale_prices_add_up_to_more():
    rows = lfilter([1], [1, -0.3], np.random.default_rng(0).normal(size=(2000, 4)), axis=0)
    truth = toeplitz(0.3 ** np.arange(10)).sum() / (1 - 0.3**2)
    assert CovarianceForecaster().fit(rows).forecast(10).trace() / 4 == pytest.approx(
        truth, rel=0.2
    )


@pytest.mark.parametrize("r", [-0.5, 0.0, 0.9])
@pytest.mark.parametrize("horizon", [1, 2, 21])
def test_the_variance_ratio_of_an_autoregression(r, horizon):
    expected = toeplitz(r ** np.arange(horizon)).sum() / horizon
    assert variance_ratios(np.array(r), horizon) == pytest.approx(expected)


@pytest.mark.parametrize("weights", [[1, 1, 1], [-1, -1, -1], [1, -1, 0], [0, 0, 1]])
def test_limits_are_exceeded_as_often_as_they_say(weights):
    risk, losses = fitted().predict_risk(X[CUT:], weights)[:-1], -(X.values[CUT + 1 :] @ weights)
    beyond = losses > risk.value_at_risk.values
    assert 0.006 < beyond.mean() < 0.014
    assert np.mean(losses[beyond] / risk.expected_shortfall[beyond]) == pytest.approx(1, abs=0.12)


def test_each_side_has_its_own_tail():
    rng = np.random.default_rng(0)
    losses = np.where(
        rng.random(40000) < 0.5, np.abs(rng.standard_t(4, 40000)), -np.abs(rng.normal(size=40000))
    )
    tails = _risk.learn_tails(-losses, rng.normal(size=(20000, 1)))
    one = np.ones((1, 1, 1))
    long, short = (_risk.measures(np.array([w]), one, one, tails, 0.99)[0, 1:] for w in (1, -1))
    for found, law in ((long, stats.t(4)), (short, stats.norm())):
        limit = law.ppf(0.99)
        assert_allclose(found, [limit, law.expect(lb=limit, conditional=True)], rtol=0.04)


def test_the_three_ways_to_ask_agree():
    rows, weights = (
        X[CUT : CUT + 4],
        pd.DataFrame({"c": [1, 2, 3, 4], "a": -1}, range(CUT, CUT + 4)),
    )
    table = fitted().predict_risk(rows, weights, confidence=0.975, horizon=10)
    model = copy.copy(fitted()).update(rows)
    risk, held = model.risk({"a": -1, "c": 4}, confidence=0.975, horizon=10), np.array([-1, 0, 4])
    assert_allclose(table.iloc[-1], astuple(risk))
    assert risk.volatility == pytest.approx(np.sqrt(held @ model.forecast(10) @ held))
    assert_allclose(astuple(model.risk(7 * held, confidence=0.975, horizon=10)), 7 * table.iloc[-1])
    assert astuple(model.risk([0, 0, 0])) == (0, 0, 0)
    with pytest.raises(ValueError, match="different indexes"):
        fitted().predict_risk(rows, weights[::-1])


@pytest.mark.parametrize(
    ("weights", "options", "message"),
    [
        ([1, 1], {}, "each of the 3 columns"),
        ({"z": 1}, {}, "weights has 'z'"),
        (pd.Series([1, 1], ["a", "a"]), {}, "twice"),
        ([1, np.nan, 1], {}, "weight of 'b' is not finite"),
        ("equal", {}, "must be numbers"),
        ([1, 1, 1], {"confidence": 0.01}, "such as 0.99"),
        ([1, 1, 1], {"confidence": 99}, "such as 0.99"),
        ([1, 1, 1], {"horizon": 0}, "horizon must be"),
        ([1, 1, 1], {"horizon": 2.5}, "horizon must be"),
    ],
)
def test_bad_input(weights, options, message):
    with pytest.raises(ValueError, match=message):
        fitted().risk(weights, **options)


def test_the_iterated_ewma_says_what_it_cannot_do():
    model = CovarianceForecaster(base="ewma", bins=1, n_splits=1).fit(X[:100])
    assert_allclose(model.forecast(), model.covariance_, rtol=1e-12)
    for ask in (lambda: model.forecast(2), lambda: model.risk([1, 1, 1])):
        with pytest.raises(ValueError, match="fit with base='auto'"):
            ask()
