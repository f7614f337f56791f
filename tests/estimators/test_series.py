"""Recordings, and what all time-series models do with them."""

import numpy as np
import pandas as pd
import pytest

from stratgm import StratifiedGranger, StratifiedSpectral, datasets
from stratgm.data import _lags
from stratgm.data._rows import Rows

TRUTH = datasets.make_granger(4, n_vertices=2, n_changes=5, random_state=0)
X, STRATA = TRUTH.sample(90, random_state=0)
TRIAL = np.arange(180) // 30

each_model = pytest.mark.parametrize(
    "make",
    [
        lambda **options: StratifiedGranger(lags=3, alpha=0.05, strength=0.02, **options),
        lambda **options: StratifiedSpectral(max_lag=3, alpha=0.05, strength=0.02, **options),
    ],
    ids=["granger", "spectral"],
)


@pytest.mark.parametrize("work_per_call", [0, np.inf])
def test_sums_over_lags_match_loops(monkeypatch, work_per_call):
    monkeypatch.setattr(_lags, "SUMMED_CHUNK", 1)
    monkeypatch.setattr(_lags, "WORK_PER_CALL", work_per_call)
    vertex, recording = np.arange(180) // 7 % 3, np.arange(180) // 40
    rows = Rows(X, vertex, recording=recording)
    counts, products, sums = np.zeros(4), np.zeros((4, 12, 12)), np.zeros((4, 10, 4, 4))
    for t in range(180):
        if t % 40 >= 2:
            h = np.r_[X[t], X[t - 1], X[t - 2]]
            counts[vertex[t]] += 1
            products[vertex[t]] += np.outer(h, h)
        for m in range(min(9, t % 40) + 1):
            sums[vertex[t], m] += (vertex[t] == vertex[t - m]) * np.outer(X[t], X[t - m])
    found = _lags.lagged_products(rows, 2, 4)
    np.testing.assert_array_equal(found[0], counts)
    np.testing.assert_allclose(found[1], products[:, np.tri(12, dtype=bool)])
    np.testing.assert_allclose(_lags.autocovariance_sums(rows, 9, 4), sums)


@each_model
def test_lags_do_not_cross_recordings(make):
    order = np.argsort(np.array([2, 4, 0, 5, 1, 3])[TRIAL], kind="stable")
    first = make().fit(X, strata=STRATA, series=TRIAL).objective_
    assert make().fit(
        X[order], strata=STRATA[order], series=TRIAL[order]
    ).objective_ == pytest.approx(first)
    assert make().fit(X, strata=STRATA).objective_ != pytest.approx(first)


@each_model
def test_a_time_column_orders_shuffled_rows(make):
    frame = pd.DataFrame(X, columns=list("abcd")).assign(group=STRATA, trial=TRIAL, t=range(180))
    shuffled = frame.sample(frac=1, random_state=0)
    expected = make().fit(X, strata=STRATA, series=TRIAL)
    model = make(by="group").fit(shuffled, series="trial", time="t")
    scores = expected.score_samples(X, strata=STRATA, series=TRIAL)
    np.testing.assert_allclose(model.score_samples(shuffled), scores[shuffled.index], rtol=1e-6)
    one = shuffled[shuffled.trial == 4]
    np.testing.assert_allclose(model.log_likelihoods(one), expected.log_likelihoods(X[TRIAL == 4]))


@each_model
def test_a_new_recording_is_likeliest_under_its_own_vertex(make):
    model, (new, strata) = make().fit(X, strata=STRATA), TRUTH.sample(200, random_state=5)
    for k in range(2):
        likelihoods = model.log_likelihoods(new[strata == k])
        assert likelihoods.argmax() == k
        assert likelihoods[k] == pytest.approx(
            np.nansum(model.score_samples({k: new[strata == k]}))
        )


@each_model
def test_errors_name_the_recording(make):
    with pytest.raises(ValueError, match=r"recording \('b', 1\) \(from row 170\) has 3 rows"):
        make().fit({"a": X[:90], "b": [X[90:170], X[170:173]]})
    holed = X.copy()
    holed[100, 2] = np.nan
    with pytest.raises(ValueError, match=r"NaN at row 100, column 2 \(recording 3\)"):
        make().fit(holed, strata=STRATA, series=TRIAL)


def test_a_constant_series_lets_lags_cross_regimes():
    regime, series = np.arange(180) // 2 % 2, np.zeros(180)
    model = StratifiedGranger(lags=3, alpha=0.05).fit(X, strata=regime, series=series)
    assert list(model.counts_) == [88, 89]
    assert np.isnan(model.score_samples(X, strata=regime, series=series)).nonzero()[0].tolist() == [
        0,
        1,
        2,
    ]


def test_a_forecast_needs_only_the_last_lags():
    model = StratifiedGranger(lags=3, alpha=0.05, by=0).fit(np.c_[STRATA, X])
    expected = model.forecast(np.c_[STRATA, X], 4, label=1)
    np.testing.assert_array_equal(model.forecast(X[-3:], 4, label=1), expected)
    with pytest.raises(ValueError, match="needs the last 3"):
        model.forecast(X[-2:], label=1)
    with pytest.raises(ValueError, match="name one's label"):
        model.forecast(X)


@each_model
@pytest.mark.parametrize("coupling", ["laplacian", "fused", "network", "group", None])
def test_a_fit_at_alpha_max_is_empty(make, coupling):
    model = make(coupling=coupling)
    top = model.alpha_max(X, strata=STRATA)
    assert not model.set_params(alpha=top).fit(X, strata=STRATA).topology().any()
    assert model.set_params(alpha=0.99 * top).fit(X, strata=STRATA).topology().any()


@pytest.mark.parametrize(
    "time",
    [
        np.arange(240),
        pd.date_range("2000", periods=240, freq="MS"),
        pd.date_range("2000", periods=240, freq="h", tz="Europe/Oslo"),
        pd.period_range("2000", periods=240, freq="Q"),
    ],
)
def test_lags_do_not_skip_the_time_spent_in_another_stratum(time):
    X, model = np.random.default_rng(0).normal(size=(240, 2)), StratifiedGranger()
    assert model.fit(X, strata=np.arange(240) // 120, time=time).counts_.sum() == 238
    spells = np.arange(240) // 60
    with pytest.raises(ValueError, match=r"rows of 0 jump in time.*series"):
        model.fit(X, strata=spells % 2, time=time)
    assert model.fit(X, strata=spells % 2, time=time, series=spells).counts_.sum() == 236
