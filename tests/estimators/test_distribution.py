"""StratifiedDistribution against CVXPY and SciPy."""

import linear_reference as linear
import numpy as np
import optima
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import reference
from scipy import stats
from sklearn.base import clone

from stratgm import StratifiedDistribution

FAMILIES = ["gaussian", "bernoulli", "poisson", "categorical"]


def data(family):
    rng, vertex = np.random.default_rng(0), np.repeat(np.arange(5), [30, 0, 20, 1, 40])
    z = rng.normal(size=(len(vertex), 2)) + vertex[:, None] / 3
    return {
        "gaussian": z * [1, 3] + 2,
        "bernoulli": z > 0.5,
        "poisson": rng.poisson(np.exp(z)),
        "categorical": np.array(["high", "low", "mid"])[np.digitize(z[:, 0], [0, 1])],
    }[family], vertex


@pytest.mark.parametrize("coupling", ["laplacian", "fused", "network"])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_objective_is_cvxpys(family, coupling):
    X, vertex = data(family)
    options = {"coupling": coupling, "strength": 0.1, "ridge": 0.01 * (coupling == "fused")}
    model = StratifiedDistribution(linear.GRAPH, family=family, standardize=False, **options)
    model.fit(X, strata=vertex)
    objective, theta = optima.distribution_objective(model, X, vertex)
    assert reference.relative_gap(model.objective_, reference.minimise(objective)) < 1e-5
    theta.value = model.natural_
    assert objective.value == pytest.approx(model.objective_, rel=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_one_vertex_has_the_sample_mean_and_scipys_likelihood(family):
    X, _ = data(family)
    model = StratifiedDistribution(family=family).fit(X)
    outcomes = X[:, None] == np.unique(X) if X.ndim == 1 else X
    mean = outcomes.mean(axis=0)
    np.testing.assert_allclose(model.mean_[0], mean, rtol=1e-7)
    expected = {
        "gaussian": lambda: stats.norm.logpdf(X, mean, X.std(axis=0)),
        "bernoulli": lambda: stats.bernoulli.logpmf(X, mean),
        "poisson": lambda: stats.poisson.logpmf(X, mean),
        "categorical": lambda: outcomes * np.log(mean),
    }[family]()
    np.testing.assert_allclose(model.score_samples(X), expected.sum(axis=1), rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_samples_have_the_fitted_moments(family):
    X, vertex = data(family)
    model = StratifiedDistribution(linear.GRAPH, family=family, strength=0.1).fit(X, strata=vertex)
    draws = model.sample(20_000, strata=[4, 1], random_state=0).reshape(2, 20_000, -1)
    draws = draws == model.categories_ if family == "categorical" else draws
    np.testing.assert_allclose(draws.mean(axis=1), model.mean_[[4, 1]], rtol=0.02, atol=0.01)
    np.testing.assert_allclose(draws.var(axis=1), model.variance_[[4, 1]], rtol=0.06)


def test_categories_come_in_any_container(tmp_path):
    X, vertex = data("categorical")
    model = StratifiedDistribution(linear.GRAPH, family="categorical").fit(X, strata=vertex)
    columns, expected = {"level": X, "g": vertex}, model.score(X, strata=vertex)
    pd.DataFrame(columns).to_parquet(tmp_path / "a.parquet")
    for table, by in (
        (pd.DataFrame(columns, index=np.arange(len(X))[::-1]).astype({"level": "category"}), "g"),
        (pl.DataFrame(columns), "g"),
        (pa.table(columns), 1),
        (tmp_path / "a.parquet", "g"),
        (list(zip(X.tolist(), vertex.tolist(), strict=True)), -1),
        ({k: X[vertex == k].tolist() for k in range(5)}, None),
    ):
        other = clone(model).set_params(by=by).fit(table)
        assert other.categories_.tolist() == ["high", "low", "mid"]
        assert other.score(table) == pytest.approx(expected)
    assert model.score_samples(["new"], strata=[0]) == -np.inf
    assert model.mean_table().iloc[7].tolist() == [2, "low", model.mean_[2, 1]]


@pytest.mark.parametrize(
    ("options", "X", "message"),
    [
        ({"alpha": 0.1}, [1, 2, 3, 4], "alpha concerns links"),
        ({"coupling": "group"}, [1, 2, 3, 4], "'group' concerns links"),
        ({"family": "bernoulli"}, [1, 2, 1, 0], "row 1 of X has 2"),
        ({"family": "poisson"}, [1, 2, -1, 0], "row 2 of X has -1"),
        ({"family": "categorical"}, np.eye(4), "one column"),
        ({"family": "categorical"}, [0.5, 1, 2, 3], "continuous"),
        ({"family": "bernoulli", "coupling": None}, [0, 1, 1, 1], "below 1 in vertex 'b'.*ridge"),
        ({"family": "poisson", "coupling": None}, [0, 0, 1, 1], "above 0 in vertex 'a'"),
        ({"family": "categorical", "coupling": None}, list("xyxx"), "category 'y' in vertex 'b'"),
    ],
)
def test_bad_input_is_named(options, X, message):
    with pytest.raises(ValueError, match=message):
        StratifiedDistribution(**options).fit(X, strata=list("aabb"))
