import markets
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.moments import EWMu
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior
from sklearn.base import clone

from stratgm import CovarianceForecaster
from stratgm.forecasting.skfolio import ForecastCovariance

X = pd.DataFrame(markets.garch(400)[0] / 100, pd.bdate_range("2020", periods=400), list("abcd"))


def least_variance(**options):
    prior = EmpiricalPrior(covariance_estimator=ForecastCovariance(**options))
    return MeanRisk(prior_estimator=prior, min_weights=None, max_weights=None)


@pytest.mark.parametrize("horizon", [1, 21])
def test_skfolio_finds_the_forecasts_minimum_variance_portfolio(horizon):
    weights = np.linalg.solve(CovarianceForecaster().fit(X).forecast(horizon), np.ones(4))
    assert_allclose(
        least_variance(horizon=horizon).fit(X).weights_, weights / weights.sum(), atol=1e-4
    )


def test_it_is_cloned_tuned_and_walked_forward():
    model = clone(least_variance(forecaster=CovarianceForecaster()))
    model.set_params(prior_estimator__covariance_estimator__forecaster__warmup=20)
    portfolio = cross_val_predict(model, X, cv=WalkForward(train_size=200, test_size=100))
    assert_allclose(portfolio.returns[100:], X[300:] @ model.fit(X[100:300]).weights_)
    assert model.prior_estimator_.covariance_estimator_.forecaster_.warmup_ == 20


def test_partial_fit_updates():
    estimator = ForecastCovariance().partial_fit(X[:300]).partial_fit(X[300:])
    assert_allclose(estimator.covariance_, CovarianceForecaster().fit(X[:300]).predict(X)[-1])
    assert np.isfinite(estimator.score(X[300:]))


@pytest.mark.filterwarnings("ignore:More than 5% of the return scenarios")
def test_an_asset_outside_the_universe_has_no_covariance():
    mask = np.ones(X.shape, bool)
    mask[:100, 0] = mask[350:, 2] = False
    masked = ForecastCovariance().fit(X, active_mask=mask).covariance_
    assert np.isnan(masked.diagonal()).tolist() == [False, False, True, False]
    assert_allclose(ForecastCovariance().fit(X.where(mask)).covariance_, masked)
    model = least_variance().set_params(prior_estimator__mu_estimator=EWMu())
    weights = model.fit(X.where(mask)).weights_
    assert weights[2] == 0
    assert weights.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"horizon": 0}, {}, "horizon must be"),
        ({"forecaster": "ewma"}, {}, "must be a CovarianceForecaster"),
        ({}, {"active_mask": np.ones(4)}, "active_mask has the shape"),
    ],
)
def test_bad_input(options, arguments, message):
    with pytest.raises(ValueError, match=message):
        ForecastCovariance(**options).fit(X, **arguments)
