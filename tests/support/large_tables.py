"""The zoo's problems as shuffled tables in Parquet files."""

import numpy as np
import pandas as pd
import pytest
import zoo
from sklearn.base import clone


def shuffled_frame(name, **options):
    """A model, its rows in random order, and the arguments that name their columns."""
    model, X, y, strata = zoo.problem(name, by="group", tol=1e-9, **options)
    frame = pd.DataFrame(X, columns=list("pqrs")[: X.shape[1]]).assign(group=strata)
    rng = np.random.default_rng(0)
    if model._reader_class.is_series:
        columns = {"time": np.arange(len(X)), "series": np.arange(len(X)) // 40}
    else:
        columns = {"sample_weight": rng.integers(3, size=len(X))}
    columns |= {} if y is None else {"y": y}
    frame = frame.assign(**columns).iloc[rng.permutation(len(X))]
    return model, frame, {key: key for key in columns}


def written(frame, folder, n_files=3):
    for number, rows in enumerate(np.array_split(np.arange(len(frame)), n_files)):
        frame.iloc[rows].to_parquet(folder / f"{number}.parquet", row_group_size=25)
    return folder


def assert_same_fit(model, source, frame, named):
    expected = clone(model).set_params(backend="local").fit(frame, **named)
    model.fit(source, **named)
    assert model.objective_ == pytest.approx(expected.objective_, rel=1e-7, abs=1e-8)
    assert (model.variables_, model.vertices_) == (expected.variables_, expected.vertices_)
    np.testing.assert_allclose(model.counts_, expected.counts_)
    assert model.score(source, **named) == pytest.approx(model.score(frame, **named), rel=1e-10)
    assert model.score(frame, **named) == pytest.approx(expected.score(frame, **named), abs=1e-3)
