"""Dated rows give the same model in either direction, and lags cross no gap."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.tseries.holiday import USFederalHolidayCalendar
from scipy.signal import lfilter

import stratgm
from stratgm import StratifiedAR, StratifiedGranger, StratifiedSpectral
from stratgm._checks import silenced
from stratgm.data._dates import as_moments

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

N = 120
VALUES = np.random.default_rng(0).normal(size=(N, 2))
VALUES[1:, 1] += 0.7 * VALUES[:-1, 0]
PLAIN = pd.DataFrame(VALUES, columns=["cause", "effect"])
DAYS = pd.date_range("2019-12-05", periods=N)
MONTHS = pd.date_range("1995-01-01", periods=N, freq="MS")
HOURS = pd.date_range("2021-10-30 12:00", periods=N, freq="30min", tz="Europe/Paris")
WORKING = pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar())
TRADING = pd.date_range("2020-10-01", periods=N, freq=WORKING)
DATES = {
    "days": DAYS,
    "repeated hour": HOURS,
    "repeated hour as objects": pd.Index(HOURS.to_pydatetime(), dtype=object),
    "offsets": HOURS.map(pd.Timestamp.isoformat),
    "trading days": TRADING,
    "trading days in London": TRADING.tz_localize("Europe/London"),
    "Sunday to Thursday": pd.bdate_range("2020", periods=N) - pd.Timedelta("1D"),
    "dates": pd.Index(DAYS.date),
    "periods": pd.period_range("1990", periods=N, freq="Q"),
    "quarters": pd.period_range("1990", periods=N, freq="Q").astype(str),
    "categories": pd.CategoricalIndex(DAYS.astype(str)),
    "digits": TRADING.strftime("%Y%m%d").astype(int),
    "months as digits": MONTHS.strftime("%Y%m").astype(int).rename("month"),
    "years": pd.Index(np.arange(1900, 1900 + N), name="Year"),
    **{form: DAYS.strftime(form) for form in ("%m/%d/%Y", "%d.%m.%Y", "%d/%m/%y", "%b %d, %Y")},
    **{form: MONTHS.strftime(form) for form in ("%Y-%m", "%YM%m", "%b %Y", "%d/%m/%Y")},
}
MODELS = {
    "granger": (lambda **options: StratifiedGranger(lags=2, coupling=None, **options), "coef_"),
    "ar": (lambda **options: StratifiedAR(lags=2, coupling=None, **options), "coef_"),
    "spectral": (
        lambda **options: StratifiedSpectral(max_lag=2, coupling=None, **options),
        "precision_",
    ),
}


@pytest.mark.parametrize("name", DATES)
def test_an_index_of_dates_may_run_either_way(name):
    expected, frame = StratifiedGranger().fit(PLAIN), PLAIN.set_axis(DATES[name])
    for X in (frame, frame.iloc[::-1]):
        assert_allclose(StratifiedGranger().fit(X).coef_, expected.coef_)
    shuffled = frame.sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match="dates of X are out of order"):
        StratifiedGranger().fit(shuffled)
    if name != "%d/%m/%Y":
        assert_allclose(
            StratifiedGranger().fit(shuffled, time=shuffled.index).coef_, expected.coef_
        )


@pytest.mark.parametrize(
    "values", [["s1", "s2"], ["1", "2"], ["2001", "2002"], ["May", "1"], [1.5]]
)
def test_other_labels_are_no_dates(values):
    assert as_moments(values) is None


def test_an_index_of_numbers_says_nothing_of_time():
    frame = PLAIN.set_axis(np.arange(2020, 2020 - N, -1))
    assert_allclose(StratifiedGranger().fit(frame).coef_, StratifiedGranger().fit(PLAIN).coef_)


def test_a_time_whose_order_is_in_doubt_is_refused():
    with pytest.raises(ValueError, match="either the day or the month"):
        StratifiedGranger().fit(PLAIN[:4], time=["01/02/20", "02/01/20", "03/01/20", "04/01/20"])


@pytest.mark.parametrize("name", MODELS)
def test_results_by_row_come_back_in_the_callers_order(name, tmp_path):
    make, attribute = MODELS[name]
    frame = PLAIN.assign(g=np.repeat(["u", "v"], N // 2)).set_axis(
        DAYS[: N // 2].append(DAYS[: N // 2])
    )
    expected = make(by="g").fit(frame.reset_index(drop=True))
    scores = expected.score_samples(frame)
    mixed = np.r_[np.arange(N // 2), np.arange(N - 1, N // 2 - 1, -1)]
    for order in (np.arange(N)[::-1], mixed):
        X = frame.iloc[order]
        X.to_parquet(tmp_path / "x.parquet")
        parts = {g: part.drop(columns="g") for g, part in X.groupby("g")}
        for given in (X, X.set_index("g", append=True, drop=False), pa.table(X), tmp_path):
            found = make(by="g").fit(given)
            assert_allclose(getattr(found, attribute), getattr(expected, attribute), atol=1e-6)
        assert_allclose(getattr(make().fit(parts), attribute), getattr(found, attribute), atol=1e-6)
        for given in (X, pl.from_pandas(X.reset_index())):  # the dates are then a spare column
            assert_allclose(expected.score_samples(given), scores[order])


def test_a_forecast_continues_from_the_newest_row():
    frame = PLAIN.set_axis(DAYS)
    model = StratifiedGranger(lags=2, exog="cause").fit(frame)
    past, future = frame[:-3], frame[-3:]
    expected = model.forecast(past, 3, exog=future)
    assert_allclose(model.forecast(past[::-1], 3, exog=future[::-1]), expected)
    assert_allclose(model.residuals(frame[::-1]), model.residuals(frame)[::-1])


def test_tuning_sees_the_same_folds():
    frame = PLAIN.set_axis(DAYS)
    search = stratgm.Tuned(StratifiedGranger(), {"alpha": [0.01, 0.2]}, split="forward", cv=2)
    with silenced():
        assert search.fit(frame).best_score_ == pytest.approx(search.fit(frame[::-1]).best_score_)


def test_a_few_stray_dates_get_a_warning():
    frame = PLAIN.set_axis(DAYS[: N // 2].append(DAYS[: N // 2]))
    with pytest.warns(UserWarning, match="row 60 has 2019-12-05 after 2020-02-02.*series="):
        found = StratifiedGranger().fit(frame)
    assert_allclose(found.coef_, StratifiedGranger().fit(PLAIN).coef_)


def diary():
    """Ten of each day's 16 hours, of which a quarter are missed."""
    rng, t = np.random.default_rng(0), np.tile(np.arange(96), 8)
    values = lfilter([1], [1, -0.6], rng.normal(size=(len(t), 2)), axis=0)
    frame = pd.DataFrame(values, columns=["a", "b"]).assign(person=np.arange(len(t)) // 96, t=t)
    return frame[(t % 16 < 10) & (rng.random(len(t)) > 0.25)].reset_index(drop=True)


@pytest.mark.parametrize(
    ("clock", "max_gap"),
    [
        (lambda t: t, 1),
        (lambda t: 1.7e9 + 0.1 * t, 0.1),
        (lambda t: 2**60 + t, 1),
        (lambda t: pd.to_timedelta(t, unit="h"), np.timedelta64(1, "h")),
        (lambda t: pd.to_datetime(t, unit="h", utc=True), "90min"),
        (lambda t: pd.to_datetime(t, unit="h").astype(str), pd.Timedelta("1h")),
    ],
)
def test_max_gap_is_least_squares_on_the_successive_rows(clock, max_gap, tmp_path):
    frame = diary()
    follows = (frame.t.diff() == 1).to_numpy()
    values = frame[["a", "b"]].to_numpy()
    expected = np.linalg.lstsq(values[np.flatnonzero(follows) - 1], values[follows])[0].T
    frame = frame.assign(t=clock(frame.t))
    frame.to_parquet(tmp_path / "x.parquet")
    for X in (frame.sample(frac=1, random_state=0), tmp_path):
        model = StratifiedGranger(center="none", max_gap=max_gap).fit(X, series="person", time="t")
        assert_allclose(model.coef_[0, 0], expected, atol=1e-7)
        assert model.n_short_pieces_ == (np.bincount(np.cumsum(~follows)) == 1).sum() > 0
        with pytest.warns(UserWarning, match="steps in time are uneven.*max_gap"):
            StratifiedGranger().fit(X, series="person", time="t")
    assert_array_equal(np.isnan(model.score_samples(frame)), ~follows)
    stratgm.save(model, tmp_path / "model")
    assert stratgm.load(tmp_path / "model").score(frame) == model.score(frame)


@pytest.mark.parametrize("name", MODELS)
def test_a_gap_starts_a_new_recording(name):
    make, attribute = MODELS[name]
    time = DAYS + pd.to_timedelta(np.arange(N) // 40 * 30, unit="D")
    expected = getattr(make().fit(PLAIN, series=np.arange(N) // 40), attribute)
    assert_allclose(getattr(make(max_gap="1D").fit(PLAIN, time=time), attribute), expected)
    backwards = PLAIN.set_axis(time)[::-1]
    assert_allclose(getattr(make(max_gap="1D").fit(backwards), attribute), expected)
    with pytest.warns(UserWarning, match="2 of the 119 steps .* 2020-01-13 to 2020-02-13"):
        bridged = make().fit(backwards)
    assert_allclose(
        getattr(make(max_gap=np.inf).fit(backwards), attribute), getattr(bridged, attribute)
    )


def test_working_days_are_even_unless_many_are_missing():
    strata = np.arange(N) // 60
    assert StratifiedGranger().fit(PLAIN, strata=strata, time=TRADING).counts_.sum() == N - 2
    strata[30] = 1 - strata[29]
    with pytest.raises(ValueError, match="rows of 0 jump in time"):
        StratifiedGranger().fit(PLAIN, strata=strata, time=TRADING)
    frame = PLAIN.set_axis(TRADING)
    for X in (frame.sample(frac=0.7, random_state=0).sort_index(), frame.drop(TRADING[50:70])):
        with pytest.warns(UserWarning, match="uneven"):
            StratifiedGranger().fit(X)


def test_tuning_warns_once():
    frame, grid = diary(), {"alpha": [0.01, 0.2]}
    with warnings.catch_warnings(record=True, action="always") as caught:
        stratgm.Tuned(StratifiedGranger(), grid).fit(frame, series="person", time="t")
    assert sum("uneven" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize(
    ("max_gap", "time", "message"),
    [
        *((bad, DAYS, "must be a positive number") for bad in (0, -1, "3", "soon", "-1h", True)),
        (1, DAYS, "must be a duration"),
        ("1h", np.arange(N), "must be a number"),
        (1, None, "needs the rows' times"),
        (0.5, np.arange(N), "120 pieces"),
    ],
)
def test_a_bad_max_gap_is_refused(max_gap, time, message):
    with pytest.raises(ValueError, match=message):
        StratifiedGranger(max_gap=max_gap).fit(PLAIN, time=time)


def test_a_forecast_does_not_start_across_a_gap():
    model = StratifiedGranger(lags=2, max_gap=1).fit(PLAIN, time=np.arange(N))
    with pytest.raises(ValueError, match="longer than max_gap"):
        model.forecast(PLAIN[:3], time=[0, 1, 5])


def test_years_that_pandas_keeps_as_a_range_show_the_direction():
    dated = PLAIN.set_axis(pd.RangeIndex(1900, 1900 + N, name="year"))
    assert_allclose(
        StratifiedGranger().fit(dated[::-1]).coef_, StratifiedGranger().fit(PLAIN).coef_
    )


@pytest.mark.parametrize("clock", [HOURS - HOURS[0], HOURS.time, HOURS.strftime("%H:%M")])
def test_a_clock_that_falls_gets_a_warning(clock):
    StratifiedGranger().fit(PLAIN.set_axis(clock))
    with pytest.warns(UserWarning, match="times in the index of X fall"):
        StratifiedGranger().fit(PLAIN.set_axis(clock)[::-1])


def test_the_errors_of_a_panel_say_what_to_pass():
    panel = PLAIN.assign(subject=np.arange(N) % 3)
    with pytest.raises(ValueError, match="time= if the recordings' rows are interleaved"):
        StratifiedGranger().fit(panel, series="subject")
    with pytest.raises(ValueError, match="reset_index"):
        StratifiedGranger().fit(panel.set_index("subject"), series="subject")


def test_forward_folds_of_independent_rows_follow_their_dates(tmp_path):
    def score(X):
        search = stratgm.Tuned(stratgm.StratifiedCovariance(), {"alpha": [0.1]}, split="forward")
        return search.fit(X).best_score_

    dated = PLAIN.set_axis(DAYS)
    dated[::-1].to_parquet(tmp_path / "rows.parquet")
    for X in (dated[::-1], pa.table(dated[::-1]), tmp_path / "rows.parquet"):
        assert score(X) == pytest.approx(score(PLAIN))
    with pytest.warns(UserWarning, match="later than those held out"):
        score(dated.sample(frac=1, random_state=0))
