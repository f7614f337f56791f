"""Each visible failure gives its warning. The other tests check that sound data gives none."""

import known_networks as known
import numpy as np
import pytest

from stratgm import (
    AssumptionWarning,
    NetworkDiscovery,
    StratifiedAR,
    StratifiedCovariance,
    StratifiedGranger,
)

RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(400, 8))
SECOND_ORDER = known.recording(RNG, np.array([0.2, 0.5])[:, None, None] * np.eye(8), 400)
DELAYED = NOISE + 0.7 * np.roll(NOISE[:, :1], 3) * (np.arange(8) == 1)
FACTOR = NOISE + 1.5 * RNG.normal(size=(400, 1))
TOTAL = np.c_[NOISE, NOISE[:, :2].sum(axis=1)]


@pytest.mark.parametrize(
    ("estimator", "X", "more", "message"),
    [
        (StratifiedGranger(), SECOND_ORDER, {}, "still autocorrelated.*their own"),
        (StratifiedAR(), SECOND_ORDER, {}, "still autocorrelated"),
        (StratifiedGranger(), DELAYED, {}, "those of 1 .* those of 0 at lag 3"),
        (StratifiedCovariance(), SECOND_ORDER, {}, "successive rows are correlated"),
        (StratifiedCovariance(), FACTOR, {}, "one common factor carries 7.% .* variables"),
        (StratifiedGranger(), FACTOR, {}, "one common factor .* residuals"),
        (StratifiedGranger(), NOISE.cumsum(axis=0), {}, "random walk"),
        (StratifiedGranger(), TOTAL, {}, "columns 0, 1, 8 depend on each other"),
        (StratifiedGranger(), NOISE, {"strata": np.arange(400) > 395}, "True has too few rows"),
    ],
)
@pytest.mark.filterwarnings("ignore::stratgm.AssumptionWarning")
def test_a_failure_is_named(estimator, X, more, message):
    with pytest.warns(AssumptionWarning, match=message) as caught:
        found = NetworkDiscovery(estimator).fit(X, **more)
    assert found.notes_ == [str(w.message) for w in caught if w.category is AssumptionWarning]
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_enough_lags_end_the_warning():
    assert NetworkDiscovery(StratifiedGranger(), lags="auto").fit(DELAYED).lags_ == 3
