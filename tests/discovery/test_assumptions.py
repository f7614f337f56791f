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
    StratifiedIsing,
)

RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(400, 8))
SECOND_ORDER = known.recording(RNG, np.array([0.2, 0.5])[:, None, None] * np.eye(8), 400)
DELAYED = NOISE + 0.7 * np.roll(NOISE[:, :1], 3) * (np.arange(8) == 1)
FACTOR = NOISE + 1.5 * RNG.normal(size=(400, 1))
UNLIKE = [known.recording(RNG, np.array([[[0.3, 0], [b, 0.3]]]), 200) for b in (0.1, 0.5, 0.9)]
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
        (StratifiedGranger(), UNLIKE, {}, "links vary between recordings"),
        (StratifiedGranger(), NOISE, {"subject": np.arange(400) // 8}, "many more subjects"),
        (StratifiedIsing(), NOISE > 0, {"subject": np.arange(400) // 8}, "remove their levels"),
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


@pytest.mark.filterwarnings("error")
def test_trials_of_one_process_give_no_warning():
    case = known.granger(0, rows=600)
    NetworkDiscovery(case.estimator).fit(case.X, strata=case.strata, series=np.arange(1800) // 60)
