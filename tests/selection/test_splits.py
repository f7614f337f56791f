import numpy as np
import pytest

from stratgm import StratifiedAR, StratifiedClassifier, StratifiedCovariance, graphs
from stratgm.selection._data import Folding, TrainingData
from stratgm.selection._splits import make_splits


def splits_of(model, X, y=None, kind="auto", lead_in=0, cv=4, **per_row):
    data = TrainingData(model, X, y, per_row)
    return data, make_splits(data, cv, kind, None, lead_in, 0)


def noise(n_rows, n=2):
    return np.random.default_rng(0).normal(size=(n_rows, n))


def test_random_folds_partition_each_vertex_evenly():
    strata = np.random.default_rng(1).integers(3, size=103)
    _, splits = splits_of(StratifiedCovariance(), noise(103), strata=strata)
    assert sorted(np.concatenate([test for _, test in splits])) == list(range(103))
    sizes = np.array([np.bincount(strata[test]) for _, test in splits])
    assert np.ptp(sizes, axis=0).max() <= 1
    assert all(len(np.union1d(*split)) == sum(map(len, split)) == 103 for split in splits)


def test_rows_that_a_fit_needs_are_never_held_out():
    X, strata, y = noise(62), np.r_[np.zeros(60, int), 1, 1], np.arange(62) % 2
    X[:, 1] = np.arange(62) == 7  # one row keeps this column from being constant
    _, splits = splits_of(StratifiedCovariance(coupling=None), X, strata=strata)
    assert set(range(62)) - set(np.concatenate([test for _, test in splits])) == {7, 60, 61}
    y[11] = 2
    _, splits = splits_of(StratifiedClassifier(), noise(62), y, strata=strata)
    assert set(range(62)) - set(np.concatenate([test for _, test in splits])) == {11}


def test_no_lag_crosses_a_cut_and_no_mean_leaks():
    X = noise(80)
    X[20:40] += 1000
    data, splits = splits_of(StratifiedAR(lags=3, standardize=False), X, lead_in=3)
    fold = Folding(data, 3, splits).folds({})[1]
    np.testing.assert_array_equal(fold.rows.X, X[20:40])
    mean = np.r_[X[:20], X[40:]].mean(axis=0)
    np.testing.assert_allclose(fold.summary.scaling.means[0], mean)
    lagged = np.array([(X[t - 3 : t + 1][::-1] - mean).ravel() for t in np.r_[3:20, 43:80]])
    products = (lagged.T @ lagged)[np.tril_indices(lagged.shape[1])]
    np.testing.assert_allclose(fold.summary.statistics["products"][0], products)


def test_each_subject_is_cut_and_short_trials_stay_whole():
    strata = np.repeat([0, 1], [120, 40])
    _, splits = splits_of(StratifiedAR(), noise(160), lead_in=1, strata=strata)
    assert list(splits[1][1]) == [*range(30, 60), *range(130, 140)]
    series = np.arange(160) // 8
    _, splits = splits_of(StratifiedAR(), noise(160), lead_in=1, strata=strata, series=series)
    for train, test in splits:
        assert not set(series[train]) & set(series[test])
        assert set(strata[test]) == {0, 1}


@pytest.mark.parametrize("estimator", [StratifiedCovariance, StratifiedAR])
def test_forward_splits_fit_only_to_the_past(estimator):
    strata = np.arange(200) // 10 % 3
    _, splits = splits_of(estimator(graphs.path(3)), noise(200), kind="forward", strata=strata)
    assert len(splits) == 4
    for train, test in splits:
        assert list(np.r_[train, test]) == list(range(test.max() + 1))
    assert splits[-1][1].max() == 199


def test_given_splits_number_the_callers_rows():
    X, time = noise(40), np.arange(40)[::-1]
    data, [(_, test)] = splits_of(StratifiedAR(), X, cv=[(range(10, 40), range(10))], time=time)
    np.testing.assert_array_equal(data.rows.X[test], X[:10])
