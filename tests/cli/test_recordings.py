"""Lags never jump over a dropped row, or from one recording to another."""

import numpy as np
import pandas as pd
import pytest
from commands import VARIABLES, predictions, refusal, result
from sklearn.base import clone

import stratgm

GRANGER = "fit granger data.csv --columns a,b,c --lags 2 --center none --tol 1e-12 -o m.stratgm"


def least_squares(data, recording):
    """The coefficients from the rows whose two predecessors are there, and their number."""
    X = data[VARIABLES]
    past = [X.groupby(recording).shift(lag) for lag in (1, 2)]
    rows = pd.concat([X, *past], axis=1).dropna().to_numpy()
    coef = np.linalg.lstsq(rows[:, 3:], rows[:, :3])[0]
    return coef.reshape(2, 3, 3).transpose(0, 2, 1), len(rows)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shuffled", [False, True])
def test_a_dropped_row_breaks_its_recording(seed, shuffled, data):
    gaps = [10, 12, *np.random.default_rng(seed).choice(range(20, 240), 12, replace=False)]
    data.loc[gaps, "b"] = np.nan
    (data.sample(frac=1, random_state=seed) if shuffled else data).to_csv("data.csv", index=False)
    command = f"{GRANGER} --series subject" + " --time day" * shuffled
    assert "--drop-missing" in refusal(command)

    fitted, model = result(f"{command} --drop-missing"), stratgm.load("m.stratgm")
    coef, count = least_squares(data, data.subject)
    assert model.counts_[0] == count
    np.testing.assert_allclose(model.coef_[0], coef, atol=1e-5)
    assert fitted["dropped_rows"] > len(gaps)  # the row between 10 and 12 is of no use
    assert fitted["rows"] + fitted["dropped_rows"] == 240
    assert result("score m.stratgm data.csv --drop-missing")["rows"] == fitted["rows"]


def test_a_gap_breaks_only_its_own_series(data):
    data["day"] += np.repeat([0, 0.25, 0.5, 0.75], 60)
    data.loc[30, "a"] = np.nan
    data.sort_values("day").to_csv("data.csv", index=False)
    result(f"{GRANGER} --series subject --time day --drop-missing")
    assert stratgm.load("m.stratgm").counts_[0] == least_squares(data, data.subject)[1]


def test_a_row_without_its_series_or_time(data):
    data.assign(subject=data.subject.mask(data.index == 30)).to_csv("data.csv", index=False)
    command = f"{GRANGER} --series subject --time day --drop-missing"
    result(command)
    assert stratgm.load("m.stratgm").counts_[0] == 4 * 58 - 3
    data.assign(day=data.day.mask(data.index == 30)).to_csv("data.csv", index=False)
    assert "line 32, column 'day': the time is missing" in refusal(command)


def test_regimes_on_one_clock_are_not_joined_across_spells(data):
    data = data.assign(day=range(240), site=np.tile(np.repeat(["calm", "wild"], 20), 6))
    data.sample(frac=1, random_state=0).to_csv("data.csv", index=False)
    result(f"{GRANGER} --by site --time day")
    assert stratgm.load("m.stratgm").counts_.tolist() == [6 * 18, 6 * 18]
    result(f"{GRANGER} --by site --time day --one-series")
    assert stratgm.load("m.stratgm").counts_.tolist() == [118, 120]


def test_strata_side_by_side_share_a_clock(data):
    data = data.drop(30)
    data.sort_values("day").to_csv("data.csv", index=False)
    result(f"{GRANGER} --by subject --time day")
    assert stratgm.load("m.stratgm").counts_.tolist() == [55, 58, 58, 58]


def test_disorder_is_refused_by_line(data):
    assert "lines 2 and 62: one recording has the time 0 twice" in refusal(
        f"{GRANGER} --by site --time day"
    )
    assert "'s1' is not a number or a date" in refusal(f"{GRANGER} --time subject")
    data.sort_values("day").to_csv("data.csv", index=False)
    assert "pass --time if recordings are interleaved" in refusal(f"{GRANGER} --series subject")


def test_a_jump_in_time_gets_a_warning(data):
    data.drop(range(20, 40)).to_csv("data.csv", index=False)
    (warning,) = result(f"{GRANGER} --series subject --time day")["warnings"]
    assert "one goes from 19 to 40" in warning
    data["day"] = pd.bdate_range("2021-01-04", periods=245).delete([3, 50, 51, 120, 200])
    data.to_csv("data.csv", index=False)
    assert not result(f"{GRANGER} --time day")["warnings"]  # weekends and holidays


def test_a_forecaster_drops_rows_only_at_the_ends(data):
    command = "fit forecaster data.csv --columns a,b --bins 2 --warmup 20 --drop-missing"
    data.loc[0, "a"] = np.nan
    data.to_csv("data.csv", index=False)
    assert result(command)["dropped_rows"] == 1
    data.loc[100, "a"] = np.nan
    data.to_csv("data.csv", index=False)
    assert "between lines 101 and 103" in refusal(command)


def prompts():
    """Six subjects with levels of their own, asked eight times a day."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6, 12, 8, 2))
    for beep in range(1, 8):
        X[:, :, beep, 0] += 0.6 * X[:, :, beep - 1, 0]
    X += 3 * rng.normal(size=(6, 1, 1, 1))
    subject, day, beep = np.indices(X.shape[:3]).reshape(3, -1)
    when = pd.Timestamp("2024-03-01 08:00") + pd.to_timedelta(24 * day + beep, unit="h")
    frame = pd.DataFrame(X.reshape(-1, 2), columns=["a", "b"]).assign(subject=subject, when=when)
    return frame.drop(index=[1, 100]).reset_index(drop=True)  # the first leaves a piece of one row


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("clock", ["--time when", ""])
@pytest.mark.parametrize("name", ["granger", "ar"])
def test_gaps_and_levels_are_treated_as_in_python(name, clock):
    (frame := prompts()).to_csv("prompts.csv", index=False)
    command = f"fit {name} prompts.csv --series subject {clock} --tol 1e-10"
    warnings = " ".join(result(command)["warnings"])
    assert "Set --max-gap to the longest step" in warnings
    assert "--center series removes them" in warnings
    facts = result(f"{command} --max-gap 90min --center series -o m.stratgm")
    assert (facts["warnings"], facts["dropped_rows"]) == ([], 1)

    model, frame = stratgm.load("m.stratgm"), frame[1:]
    expected = clone(model).fit(frame, series="subject", time="when")
    assert model.max_gap == "90min"
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    assert result("score m.stratgm prompts.csv")["score"] == pytest.approx(expected.score(frame))
    assert predictions("m.stratgm prompts.csv --max-gap inf").log_likelihood.isna().sum() == 6
    last = frame[frame.subject == 5]
    ahead = predictions("m.stratgm prompts.csv --steps 1")[["predicted_a", "predicted_b"]]
    np.testing.assert_allclose(ahead[-1:], expected.forecast(last, 1), atol=1e-5)


@pytest.mark.usefixtures("data")
def test_a_gap_must_suit_the_times():
    prompts().to_csv("prompts.csv", index=False)
    command = "fit granger prompts.csv --series subject --max-gap"
    assert "must be a duration" in refusal(f"{command} 3 --time when")
    assert "--max-gap must be a positive" in refusal(f"{command} soon", 2)
    assert "within --max-gap" in refusal(f"{command} 1min")
    assert "needs the rows' times" in refusal(f"{command} 3 --keep-order")
