import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.preprocessing import KBinsDiscretizer
from sklearn.utils import estimator_checks

from stratgm import graphs
from stratgm.graphs import Binner

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "load": rng.exponential(size=200),
        "wind": rng.uniform(-360, 720, 200),
        "when": pd.date_range("2023-02-20", periods=200, freq="53h"),
    }
)


@estimator_checks.parametrize_with_checks([Binner()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_transformer_get_feature_names_out,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_set_output_transform_pandas,
    ],
)
def test_scikit_learn_checks_of_names(check):
    check("Binner", Binner())


@pytest.mark.parametrize("strategy", ["quantile", "uniform"])
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_matches_kbins_discretizer(strategy):
    X = FRAME[["load", "wind"]].to_numpy()
    binner = Binner(5, strategy=strategy).fit(X)
    peer = KBinsDiscretizer(5, encode="ordinal", strategy=strategy).fit(X)
    np.testing.assert_array_equal(binner.transform(X), peer.transform(X))
    assert binner.transform([[-1e9, 1e9]]).tolist() == [[0, 4]]
    assert binner.graph_ == graphs.grid(x0=5, x1=5)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_settings_by_column(convert):
    binner = Binner(
        {"load": [0, 1, 2, np.inf], 1: [-45, 45, 135, 225, 315]},
        period={"wind": 360},
        calendar=["hour", "month"],
    )
    labels = binner.fit_transform(convert(FRAME))
    expected = [FRAME.load.clip(0, 2) // 1, (FRAME.wind + 45) // 90 % 4]
    np.testing.assert_array_equal(labels.T, [*expected, FRAME.when.dt.hour, FRAME.when.dt.month])
    assert binner.graph_ == graphs.product(
        load=graphs.path(3),
        wind=graphs.cycle(4),
        when_hour=graphs.cycle(24),
        when_month=graphs.cycle(range(1, 13)),
    )
    vertices = [binner.graph_.labels[k] for k in binner.graph_.indices(labels)]
    np.testing.assert_array_equal(vertices, labels)


def test_cyclic_bins_cover_the_period():
    binner = Binner(4, strategy="uniform", period=24).fit([[7.0], [8.0]])
    assert binner.transform([[0], [23], [24], [-1], [31]]).ravel().tolist() == [0, 3, 0, 3, 1]


def test_ties_leave_fewer_bins_but_keep_values_apart():
    X = np.column_stack([np.arange(100) >= 80, np.arange(100) >= 20, np.ones(100)])
    np.testing.assert_array_equal(Binner().fit_transform(X)[[0, -1]], [[0, 0, 0], [1, 1, 0]])


def test_calendar_features():
    moment = datetime.datetime(2023, 3, 1, 17, 45)  # a Wednesday
    expected = {"minute": 45, "hour": 17, "weekday": 2, "hour_of_week": 65, "day_of_month": 1}
    expected |= {"day_of_year": 61, "week": 9, "month": 3, "quarter": 1}
    for X in pd.Series([moment]), np.array([[moment]]), np.array([[moment]], "M8[s]"):
        assert Binner(calendar=list(expected)).fit_transform(X).tolist() == [[*expected.values()]]
    hours = pd.date_range("2020-01-01", "2021-01-01", freq="61min")
    for feature in expected:
        binner = Binner(calendar=feature).fit(hours)
        assert len(set(binner.graph_.indices(binner.transform(hours)))) == len(binner.graph_)


def test_dates_are_binned_along_time():
    dates = FRAME[["when"]]
    assert Binner(4).fit_transform(dates).ravel().tolist() == np.repeat(range(4), 50).tolist()
    binner = Binner(["2023-01-01", "2024-01-01", "2025-01-01"], calendar=["time", "weekday"])
    np.testing.assert_array_equal(binner.fit_transform(dates)[:, 0], FRAME.when.dt.year - 2023)


def test_dates_are_read_on_the_clock_of_fit():
    local = pd.Series(pd.date_range("2024-03-09", periods=60, freq="h", tz="America/New_York"))
    binner = Binner(calendar="hour").fit(local)
    np.testing.assert_array_equal(binner.transform(local.dt.tz_convert("UTC"))[:, 0], local.dt.hour)
    with pytest.raises(ValueError, match="no time zone"):
        binner.transform(local.dt.tz_localize(None))


@pytest.mark.parametrize(
    ("settings", "X", "message"),
    [
        ({}, FRAME.assign(load=FRAME.load.mask(FRAME.index == 3)), "row 3, column 'load'"),
        ({}, FRAME.assign(when=FRAME.when.shift()), "row 0, column 'when'"),
        ({}, FRAME.assign(city="Oslo"), "column 'city'.*neither"),
        ({"bins": {"lod": 3}}, FRAME, "'lod', but X has only 'load'"),
        ({"bins": 0}, FRAME, "positive integer"),
        ({"bins": {"load": [2, 1]}}, FRAME, "increasing numbers"),
        ({"bins": {"when": [0, 10**18]}}, FRAME, "increasing dates"),
        ({"bins": {"wind": [0, 90]}, "period": 360}, FRAME, "span one period"),
        ({"strategy": "kmeans"}, FRAME, "'quantile' or 'uniform'"),
        ({"period": {"when": 7}}, FRAME, "does not hold numbers"),
        ({"calendar": "hours"}, FRAME, "one or more of"),
        ({"calendar": "hour"}, FRAME[["load"]], "no column of dates"),
    ],
)
def test_bad_input_is_named(settings, X, message):
    with pytest.raises(ValueError, match=message):
        Binner(**settings).fit(X)
