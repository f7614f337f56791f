"""Tuning on Parquet files and Ray Datasets, against the same folds in memory."""

import numpy as np
import pandas as pd
import pytest
import zoo
from sklearn.base import clone
from sklearn.model_selection import KFold

from stratgm import (
    StratifiedAR,
    StratifiedCovariance,
    StratifiedDistribution,
    StratifiedGranger,
    StratifiedRegressor,
    Tuned,
    _memory,
    graphs,
)
from stratgm.data import _streaming
from stratgm.distributed import _sources
from stratgm.selection import _fold_tasks, _opening, regularization_path

pytestmark = pytest.mark.filterwarnings("ignore::stratgm.selection.EdgeWarning")

GRID = {"strength": [0.1, 10.0]}


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(_sources, "BATCH_VALUES", 400)
    monkeypatch.setattr(_streaming, "GROUP_VALUES", 600)


@pytest.fixture
def never_loaded(monkeypatch):
    monkeypatch.setattr(_opening, "load", None)


def table(name, **options):
    """A model, its rows, and the arguments that name their columns."""
    model, X, y, strata = zoo.problem(name, by="group", tol=1e-9, **options)
    frame = pd.DataFrame(X, columns=list("pqrs")).assign(group=strata)
    columns = {"sample_weight": np.random.default_rng(0).integers(3, size=len(X))}
    if model._reader_class.is_series:
        columns = {"time": np.arange(len(X))}
    columns |= {} if y is None else {"y": y}
    return model, frame.assign(**columns), {key: key for key in columns}


def written(frame, folder, row_group_size=30):
    frame = frame.sample(frac=1, random_state=0)
    for number in range(3):
        frame.iloc[number::3].to_parquet(
            folder / f"{number}.parquet", row_group_size=row_group_size
        )
    return folder


def assert_same_search(first, second):
    np.testing.assert_allclose(first.results_["score"], second.results_["score"], rtol=2e-5)
    assert first.best_params_ == second.best_params_
    assert first.objective_ == pytest.approx(second.objective_, rel=1e-6)
    np.testing.assert_allclose(first.counts_, second.counts_)
    assert (first.variables_, first.n_splits_) == (second.variables_, second.n_splits_)


@pytest.mark.parametrize("name", zoo.MODELS)
def test_every_model_has_the_criteria_that_it_has_in_memory(name, tmp_path):
    model, frame, named = table(name)
    tuned = Tuned(model, GRID, criterion="bic", relax=False)
    assert_same_search(
        clone(tuned).fit(written(frame, tmp_path), **named), tuned.fit(frame, **named)
    )


def outcomes(family):
    rng, group = np.random.default_rng(0), np.repeat(zoo.LABELS, 40)
    values = {
        "gaussian": rng.normal(1e6, size=(160, 2)),
        "poisson": rng.poisson(3, (160, 2)),
        "bernoulli": rng.integers(2, size=(160, 2)),
        "categorical": rng.choice(["x", "y", "z"], (160, 1)),
    }[family]
    model = StratifiedDistribution(graphs.path(zoo.LABELS), by="group", family=family, tol=1e-9)
    return model, pd.DataFrame(values).add_prefix("x").assign(group=group), {}


@pytest.mark.usefixtures("never_loaded")
@pytest.mark.parametrize(
    "name", ["covariance", "sem", "squared", "gaussian", "poisson", "bernoulli", "categorical"]
)
def test_folds_score_as_the_same_folds_do_in_memory(name, tmp_path, monkeypatch):
    model, frame, named = (
        table(name) if name in ("covariance", "sem", "squared") else outcomes(name)
    )
    frame.to_parquet(tmp_path / "rows.parquet", row_group_size=50)
    seen, stages = [], _fold_tasks.FoldPlan._stages
    monkeypatch.setattr(
        _fold_tasks.FoldPlan, "_stages", lambda *a: seen.append(stages(*a)) or seen[-1]
    )
    tuned = Tuned(model, GRID, cv=3, search_tol=1e-9).fit(tmp_path, **named)
    fold, again = np.concatenate(seen).reshape(2, len(frame))  # the two passes of a fit
    np.testing.assert_array_equal(fold, again)
    assert np.bincount(fold).min() > 0.3 * len(frame)
    cv = [(np.flatnonzero(fold != f), np.flatnonzero(fold == f)) for f in range(3)]
    assert_same_search(tuned, clone(tuned).set_params(cv=cv).fit(frame, **named))


@pytest.mark.usefixtures("never_loaded")
@pytest.mark.parametrize(
    "options", [{"cv": 3}, {"cv": 2, "split": "forward"}, {"criterion": "bic"}]
)
@pytest.mark.parametrize("estimator", [StratifiedAR, StratifiedGranger])
@pytest.mark.parametrize("crosses_strata", [False, True])
def test_shuffled_time_series_are_cut_in_time(estimator, options, crosses_strata, tmp_path):
    _, frame, named = table("ar")
    frame["p"] += np.repeat([0, 5, -5, 9], 60)
    if crosses_strata:
        frame["series"], named["series"] = "one", "series"
    model = estimator(graphs.path(zoo.LABELS), by="group", fuse_diagonal=True, tol=1e-9)
    tuned = Tuned(model, {"lags": [1, 2]}, search_tol=1e-9, **options)
    assert_same_search(
        clone(tuned).fit(written(frame, tmp_path), **named), tuned.fit(frame, **named)
    )


@pytest.mark.usefixtures("never_loaded")
def test_many_short_recordings_are_held_out_whole_and_give_the_order(tmp_path, monkeypatch):
    X = np.random.default_rng(0).normal(size=(60, 12, 2))
    X[:, 2:] += 0.8 * X[:, :-2].copy()
    series, time = np.indices((60, 12)).reshape(2, -1)
    frame = pd.DataFrame(X.reshape(-1, 2), columns=["a", "b"]).assign(series=series, time=time)
    held_out, add = [], _fold_tasks.SecondSums.add_held_out
    monkeypatch.setattr(
        _fold_tasks.SecondSums, "add_held_out", lambda *a: held_out.append(a[2]) or add(*a)
    )
    tuned = Tuned(StratifiedGranger(), ["lags"], cv=3)
    tuned.fit(written(frame, tmp_path), series="series", time="time")
    assert (tuned.best_params_, tuned.n_splits_) == ({"lags": 2}, 3)
    assert {int(size) for rows in held_out for size in np.bincount(rows.recording)} == {12}


@pytest.mark.usefixtures("never_loaded")
def test_rows_that_a_fit_needs_are_not_held_out_and_dropped_ones_are_counted(tmp_path):
    frame = table("covariance")[1].iloc[:182].drop(columns="sample_weight")  # "d" has two rows
    frame.loc[:9, "p"] = np.nan
    model = StratifiedCovariance(by="group", coupling=None, ridge=0.1, missing="drop")
    tuned = Tuned(model, {"alpha": [0.1]}).fit(written(frame, tmp_path))
    assert (tuned.n_dropped_, tuned.counts_.sum(), tuned.n_splits_) == (10, 172, 5)
    assert tuned.best_score_ == pytest.approx(clone(tuned).fit(frame).best_score_, abs=0.15)


def test_other_models_and_splits_read_the_rows_once(tmp_path):
    for name, options in [("logistic", {}), ("squared", {"cv": KFold(3)})]:
        model, frame, named = table(name)
        frame.to_parquet(tmp_path / "rows.parquet", row_group_size=50)
        tuned = Tuned(model, GRID, **options)
        assert_same_search(clone(tuned).fit(tmp_path, **named), tuned.fit(frame, **named))


def test_a_validation_set_may_be_a_file_too(tmp_path):
    model, frame, named = table("squared")
    paths = tmp_path / "train.parquet", tmp_path / "val.parquet"
    for start, path in enumerate(paths):
        frame[start::2].to_parquet(path)
    tuned = Tuned(model, GRID, search_tol=1e-9)
    from_files = clone(tuned).fit(paths[0], X_val=paths[1], **named)
    assert_same_search(from_files, tuned.fit(frame[::2], X_val=frame[1::2], **named))


def test_what_cannot_be_done_is_named(tmp_path, monkeypatch):
    model, frame, named = table("logistic")
    written(frame, tmp_path)
    with pytest.raises(ValueError, match="only Tuned takes Parquet"):
        regularization_path(model, tmp_path, **named)
    with pytest.raises(ValueError, match="time= must name"):
        Tuned(StratifiedAR(by="group")).fit(tmp_path)
    frame[["p", "q"]][:2].to_parquet(tmp_path / "two")
    with pytest.raises(ValueError, match="2 samples cannot be split"):
        Tuned(StratifiedRegressor(), ["ridge"]).fit(tmp_path / "two", "q")
    monkeypatch.setattr(_memory, "total_memory", lambda: 1e4)
    with pytest.raises(ValueError, match="loading 240 rows needs.*on a sample"):
        Tuned(model).fit(tmp_path / "[0-9]*", **named)


def test_a_cluster_makes_the_same_folds(ray_session, tmp_path, monkeypatch):
    import ray.data

    monkeypatch.undo()  # its workers keep their own batch size
    for name in ("covariance", "granger", "logistic"):
        model, frame, named = table(name)
        (folder := tmp_path / name).mkdir()
        tuned = Tuned(model, GRID, cv=2, search_tol=1e-9)
        local = clone(tuned).fit(written(frame, folder, None), **named)  # a batch for each block
        if name == "covariance":
            assert_same_search(
                clone(tuned).set_params(estimator__backend="ray").fit(folder, **named), local
            )
        blocks = [pd.read_parquet(folder / f"{n}.parquet").reset_index(drop=True) for n in range(3)]
        assert_same_search(tuned.fit(ray.data.from_pandas(blocks), **named), local)
    with pytest.raises(ValueError, match="no fixed order"):
        tuned.set_params(split="blocked").fit(ray.data.from_pandas(blocks), **named)
