"""Trials, recordings named by several columns, and recordings with levels of their own."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from stratgm import StratifiedAR, StratifiedCovariance, StratifiedGranger, StratifiedSpectral
from stratgm.data._levels import Levels
from stratgm.data._rows import Rows

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TRIALS = np.random.default_rng(0).normal(size=(6, 40, 3))
STRATA = ["rest", "task"] * 3
each_model = pytest.mark.parametrize("model", [StratifiedGranger, StratifiedAR, StratifiedSpectral])


def long_table(trials):
    frames = (
        pd.DataFrame(trial, columns=list("abc")).assign(
            g=STRATA[i], person=i // 3, day=i % 3, t=range(len(trial))
        )
        for i, trial in enumerate(trials)
    )
    return pd.concat(frames, ignore_index=True)


def by_hand(model, trials, **options):
    lengths = [len(trial) for trial in trials]
    labels = {"strata": np.repeat(STRATA, lengths), "series": np.repeat(range(6), lengths)}
    fitted = model(coupling=None, **options).fit(np.vstack(trials), **labels)
    return fitted.score_samples(np.vstack(trials), **labels)


@each_model
def test_trials_are_separate_recordings(model):
    ragged = [trial[: 25 + 3 * i] for i, trial in enumerate(TRIALS)]
    frames = [pd.DataFrame(trial, columns=list("abc")) for trial in ragged]
    for trials, layout, X in (
        (TRIALS, None, TRIALS),
        (TRIALS, None, TRIALS.tolist()),
        (TRIALS, "variable_by_time", TRIALS.swapaxes(1, 2)),
        (ragged, None, np.array(ragged, dtype=object)),
        (ragged, None, [frames[0], *(frame[[*"cab"]] for frame in frames[1:])]),
        (ragged, "variable_by_time", [trial.T for trial in ragged]),
    ):
        fitted = model(coupling=None, layout=layout).fit(X, strata=STRATA)
        assert_allclose(fitted.score_samples(X, strata=STRATA), by_hand(model, trials))
    in_dict = {"rest": X[::2], "task": X[1::2]}
    assert fitted.score(in_dict) == pytest.approx(fitted.score(X, strata=STRATA))
    total = np.nansum(fitted.score_samples(X[:1], strata=["rest"]))
    assert fitted.log_likelihoods(X[0])[0] == pytest.approx(total)


def test_trials_take_times_and_labels_in_every_form():
    expected = StratifiedGranger().fit(TRIALS, strata=STRATA).coef_
    t, backwards = np.arange(40)[::-1], TRIALS[:, ::-1]
    for time in (t, np.tile(t, (6, 1)), [t] * 6, np.tile(t, 6)):
        found = StratifiedGranger().fit(backwards, strata=np.repeat(STRATA, 40), time=time)
        assert_allclose(found.coef_, expected)
    frames = [
        pl.DataFrame(x).with_columns(g=pl.lit(g), t=t)
        for x, g in zip(backwards, STRATA, strict=True)
    ]
    found = StratifiedGranger(by="g").fit(frames, time="t", series=list("uuuvvv"))
    assert_allclose(found.coef_, expected)
    assert found.score(frames) == pytest.approx(found.score(frames, time="t"))
    with pytest.raises(ValueError, match="strata has 2 entries, but X has 6 trials with 240 rows"):
        StratifiedGranger().fit(TRIALS, strata=["rest", "task"])


def test_trials_that_look_transposed_get_a_message():
    epochs = TRIALS.swapaxes(1, 2)
    for X in (epochs, {"rest": epochs}, list(epochs), epochs[0]):
        with pytest.warns(UserWarning, match="looks transposed.*layout='variable_by_time'"):
            StratifiedGranger(alpha=5).fit(X)
    StratifiedGranger(alpha=5, layout="time_by_variable").fit(epochs)
    with pytest.raises(ValueError, match="too short for 5 lags.*layout='variable_by_time'"):
        StratifiedGranger(lags=5).fit(epochs)
    with pytest.raises(ValueError, match=r"X\[1\] has 30 columns.*layout='variable_by_time'"):
        StratifiedGranger().fit([epochs[0], epochs[1, :, :30]])
    with pytest.raises(ValueError, match="is for arrays"):
        StratifiedGranger(layout="variable_by_time").fit(pd.DataFrame(epochs[0]))


@each_model
def test_series_may_be_several_columns(model, tmp_path):
    frame, expected = long_table(TRIALS), by_hand(model, TRIALS)
    frame.to_parquet(tmp_path, partition_cols=["day"])
    for X in (frame, pl.from_pandas(frame[::-1]), tmp_path):
        fitted = model(by="g", coupling=None).fit(X, series=["person", "day"], time="t")
        assert_allclose(fitted.score_samples(frame), expected, rtol=1e-6)
        assert fitted.score(X) == pytest.approx(np.nanmean(expected))
    with pytest.raises(ValueError, match="no column 'night'"):
        model(by="g").fit(frame, series=["person", "night"])


@each_model
def test_center_series_is_a_fit_to_recordings_centred_by_hand(model, tmp_path):
    shifted = TRIALS + 2 * np.random.default_rng(1).normal(size=(6, 1, 3))
    expected = by_hand(model, TRIALS - TRIALS.mean(axis=1, keepdims=True), center="none")
    frame, named = long_table(shifted), {"series": ["person", "day"], "time": "t"}
    frame.to_parquet(tmp_path / "x.parquet")
    for X in (frame, tmp_path):
        fitted = model(by="g", coupling=None, center="series").fit(X, **named)
        assert_allclose(fitted.score_samples(long_table(TRIALS)), expected, rtol=1e-6)
        with pytest.warns(UserWarning, match="differ in their means of 'a'.*center='series'"):
            model(by="g", coupling=None).fit(X, **named)
    assert fitted.log_likelihoods(frame[:40])[0] == pytest.approx(np.nansum(expected[:40]))


def test_gaps_do_not_give_the_pieces_means_of_their_own():
    frame = long_table(TRIALS + np.arange(6)[:, None, None]).drop(columns="g").query("t % 5 > 0")
    frame.loc[frame.t == 12, "a"] = np.nan
    named = {"series": ["person", "day"], "time": "t"}
    means = frame.dropna().groupby(named["series"])[[*"abc"]].transform("mean")
    centred = frame.assign(**(frame[[*"abc"]] - means))
    model = StratifiedGranger(max_gap=1, missing="drop", center="none")
    expected = model.fit(centred, **named).coef_
    assert_allclose(model.set_params(center="series").fit(frame, **named).coef_, expected)


@pytest.mark.parametrize("exog", [None, 2])
def test_a_forecast_returns_to_the_recordings_own_level(exog):
    model = StratifiedGranger(center="series", exog=exog).fit(TRIALS)
    level, n = np.array([10.0, 20.0, 30.0]), len(model.variables_)
    inputs = None if exog is None else np.full(50, TRIALS[0, :, 2].mean() + 30)
    forecast = model.forecast(TRIALS[0] + level, 50, exog=inputs)
    assert_allclose(forecast[-1], (TRIALS[0].mean(axis=0) + level)[:n])


def test_center_series_refuses_what_it_cannot_centre():
    trials = TRIALS.copy()
    trials[:, :, 1] = 0.1 * np.arange(6)[:, None]
    with pytest.raises(ValueError, match="column 1 of X is constant within every recording"):
        StratifiedGranger(center="series").fit(trials)
    with pytest.raises(ValueError, match="center='series' is for models of time series"):
        StratifiedCovariance(center="series").fit(TRIALS[0])


def alarms(n_recordings, length, poles, level, repeats=20):
    rng, origin = np.random.default_rng(0), np.repeat(np.arange(n_recordings), length)
    count = 0
    for _ in range(repeats):
        noise = rng.normal(size=(len(poles), n_recordings, length + 300, 3))
        X = sum(lfilter([1 - p], [1, -p], e, axis=1) for p, e in zip(poles, noise, strict=True))
        X = X[:, 300:] / X[:, 300:].std() + level * rng.normal(size=(n_recordings, 1, 3))
        rows = Rows(X.reshape(-1, 3), 0 * origin, origin=origin)
        count += len(Levels.of(rows).differing()) > 0
    return count


@pytest.mark.parametrize("poles", [[0], [-0.7], [0.9], [0.98], [0, 0.95]])
@pytest.mark.parametrize(("n_recordings", "length"), [(2, 200), (10, 100), (60, 20)])
def test_persistence_is_not_taken_for_levels(n_recordings, length, poles):
    assert alarms(n_recordings, length, poles, level=0) == 0


@pytest.mark.parametrize(("pole", "level"), [(0, 0.5), (0, 1e4), (0.6, 1), (0.9, 5)])
def test_levels_are_noticed(pole, level):
    assert alarms(20, 100, [pole], level) == 20
