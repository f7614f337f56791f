"""What every estimator promises."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import zoo
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from stratgm import graphs

pytestmark = pytest.mark.parametrize("name", zoo.MODELS)


def columns_of(X, strata):
    return {f"x{j}": X[:, j] for j in range(X.shape[1])} | {"group": strata}


def test_pickle_and_clone(name):
    model, X, y, strata = zoo.problem(name)
    score = model.fit(X, y, strata=strata).score(X, y, strata=strata)
    assert model.converged_
    assert pickle.loads(pickle.dumps(model)).score(X, y, strata=strata) == score
    with pytest.raises(NotFittedError):
        clone(model).score(X, y, strata=strata)


def test_every_option_is_public(name):
    assert not [option for option in zoo.problem(name)[0].get_params() if option.startswith("_")]


def test_the_callers_data_may_be_read_only(name):
    model, X, y, strata = zoo.problem(name)
    for array in (X, y, strata):
        if array is not None:
            array.flags.writeable = False
    assert model.fit(X, y, strata=strata).converged_


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_data_frames_are_matched_by_column_name(name, frame):
    model, X, y, strata = zoo.problem(name)
    expected = clone(model).fit(X, y, strata=strata).score(X, y, strata=strata)
    columns = columns_of(X, strata)
    model.set_params(by="group").fit(frame(columns), y)
    shuffled = {"unused": strata} | dict(reversed(columns.items()))
    assert model.score(frame(shuffled), y) == pytest.approx(expected, rel=1e-9)


def test_a_dict_by_label_equals_labelled_rows(name):
    model, X, y, strata = zoo.problem(name)
    parts = {label: X[strata == label] for label in zoo.LABELS}
    targets = None if y is None else {label: y[strata == label] for label in zoo.LABELS}
    assert model.fit(parts, targets).objective_ == pytest.approx(zoo.fitted(name).objective_)


def test_at_reads_axis_zero(name):
    model = zoo.fitted(name)
    assert list(model.vertices_) == zoo.LABELS
    assert model._per_vertex
    for attribute in model._per_vertex:
        np.testing.assert_allclose(
            getattr(model.at("c"), attribute), getattr(model, attribute + "_")[2]
        )


def test_the_order_of_the_vertices_does_not_matter(name):
    forward = zoo.fitted(name)
    backward = zoo.fitted(name, graph=graphs.path(zoo.LABELS[::-1]))
    assert backward.objective_ == pytest.approx(forward.objective_, rel=1e-5)


def test_a_warm_start_from_the_answer_is_quick(name):
    model, X, y, strata = zoo.problem(name, warm_start=True)
    cold = model.fit(X, y, strata=strata).n_iter_
    assert model.fit(X, y, strata=strata).n_iter_ <= max(2, cold // 3)


def test_running_out_of_iterations_warns(name):
    with pytest.warns(ConvergenceWarning, match="within about"):
        model = zoo.fitted(name, max_iter=2, tol=1e-12)
    assert not model.converged_
    assert model.n_iter_ == len(model.history_["gap"]) == 2


def test_an_unknown_label_is_named(name):
    model, X, y, strata = zoo.problem(name)
    strata[-60:] = "z"
    with pytest.raises(ValueError, match="not in the graph: 'z'"):
        model.fit(X, y, strata=strata)
