"""Inputs that must simply work, and inputs that must be refused with their cause."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_breast_cancer

from stratgm import StratifiedCovariance, graphs

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 4)) @ (np.eye(4) + 0.5 * RNG.normal(size=(4, 4)))
STRATA = np.arange(60) % 3


def assert_sound(model):
    assert model.converged_
    np.testing.assert_array_equal(model.precision_, model.precision_.transpose(0, 2, 1))
    np.linalg.cholesky(model.precision_)
    assert np.isfinite(model.covariance_).all()


def lasso_duality_gap(model, data):
    """The exact gap of a single graphical lasso, from the nearest dual feasible point."""
    S = np.cov((data / model.scale_).T, ddof=0)
    theta = model.precision_[0] * np.outer(model.scale_, model.scale_)
    off = 1 - np.eye(len(S))
    dual = np.where(theta != 0, model.alpha * np.sign(theta), np.linalg.inv(theta) - S)
    sign, log_det = np.linalg.slogdet(S + off * np.clip(dual, -model.alpha, model.alpha))
    assert sign > 0
    primal = (
        (S * theta).sum() - np.linalg.slogdet(theta)[1] + model.alpha * np.abs(theta * off).sum()
    )
    assert primal == pytest.approx(model.objective_)
    return (primal - log_det - len(S)) / abs(primal)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (RNG.normal(size=(31, 200)), {"alpha": 0.1}),
        (np.c_[X, X[:, :2]], {"alpha": 0.05}),
        (load_breast_cancer().data, {"alpha": 0.01}),
        (load_breast_cancer().data, {"alpha": 0.01, "standardize": False}),
    ],
    ids=["wide", "duplicates", "cancer", "cancer-raw"],
)
def test_problems_that_break_other_solvers(data, options):
    model = StratifiedCovariance(**options).fit(data)
    assert_sound(model)
    tight = StratifiedCovariance(tol=1e-11, **options).fit(data)
    assert lasso_duality_gap(tight, data) < 1e-6
    assert model.objective_ == pytest.approx(tight.objective_, rel=1e-5)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_units_do_not_matter(factor):
    model = StratifiedCovariance(graphs.path(3), alpha=0.05)
    expected = model.fit(X, strata=STRATA).precision_
    found = model.fit(X * factor, strata=STRATA).precision_ * factor**2
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
@pytest.mark.parametrize("coupling", ["laplacian", "fused", "network", "group"])
def test_extreme_units_without_standardising(factor, coupling):
    options = {"coupling": coupling, "standardize": False, "center": "none"}
    assert_sound(StratifiedCovariance(alpha=0.1, **options).fit(X * factor, strata=STRATA))
    power = 4 if coupling == "laplacian" else 2
    plain = StratifiedCovariance(alpha=0.1, strength=0.1, **options).fit(X, strata=STRATA)
    scaled = StratifiedCovariance(alpha=0.1 * factor**2, strength=0.1 * factor**power, **options)
    scaled.fit(X * factor, strata=STRATA)
    assert scaled.objective_ == pytest.approx(plain.objective_ + 24 * np.log(factor), rel=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.int8, np.int64])
def test_narrow_types_are_computed_in_double_precision(dtype):
    data = np.round(X * 20).astype(dtype)
    found = StratifiedCovariance().fit(data, strata=STRATA).precision_
    expected = StratifiedCovariance().fit(data.astype(float), strata=STRATA).precision_
    np.testing.assert_array_equal(found, expected)


def test_one_row_per_vertex_keeps_the_correlations():
    rng = np.random.default_rng(1)
    data = rng.multivariate_normal([5, -5], [[1, 0.8], [0.8, 1]], size=200)
    model = StratifiedCovariance(graphs.cycle(200), strength=30).fit(data, strata=np.arange(200))
    assert_sound(model)
    assert np.median(model.partial_correlation_[:, 0, 1]) == pytest.approx(0.8, abs=0.1)
    assert np.median(model.covariance_[:, 0, 0]) == pytest.approx(data[:, 0].var(), rel=0.15)


def test_empty_vertices_interpolate_their_neighbours():
    model = StratifiedCovariance(graphs.path(41), tol=1e-10).fit(X, strata=20 * STRATA)
    assert_sound(model)
    np.testing.assert_allclose(model.precision_[10], model.precision_[[0, 20]].mean(0), atol=1e-4)


def test_components_are_fitted_separately():
    options = {"weighting": "equal", "standardize": False, "center": "none", "tol": 1e-10}
    both = StratifiedCovariance(graphs.Graph(3, [(0, 1)]), **options).fit(X, strata=STRATA)
    alone = StratifiedCovariance(**options).fit(X[STRATA == 2])
    np.testing.assert_allclose(both.precision_[2], alone.precision_[0], rtol=1e-3)


def test_trace_that_empties_a_vertex_warns_and_names_it():
    model = StratifiedCovariance(graphs.path(["a", "b", "far"]), trace=1.0, strength=0.01)
    with pytest.warns(RuntimeWarning, match="'far'.*trace"):
        model.fit(X, strata=np.array(["a", "b"])[STRATA % 2])
    assert_sound(model)


def with_value(value):
    frame = pd.DataFrame(X, columns=list("abcd"))
    frame.loc[7, "c"] = value
    return frame


@pytest.mark.parametrize(
    ("options", "data", "strata", "message"),
    [
        ({}, with_value(np.nan), STRATA, "NaN at row 7, column 'c'"),
        ({}, with_value(np.inf).to_numpy(), STRATA, "infinity at row 7, column 2"),
        ({}, with_value(0).assign(b=0.1), STRATA, "column 'b' of X is constant"),
        ({}, with_value(0).assign(b="x"), STRATA, "column 'b' of X is not numeric"),
        ({"center": "stratum"}, np.c_[X, 0.1 * STRATA], STRATA, "constant within every stratum"),
        ({"graph": graphs.path(2)}, X, STRATA, "not in the graph: 2"),
        ({"graph": graphs.path(3)}, X, None, "each row needs a label"),
        ({"graph": nx.Graph([(0, 1, {"weight": -1}), (1, 2)])}, X, STRATA, "negative"),
        ({"graph": nx.DiGraph([(0, 1), (1, 2)])}, X, STRATA, "directed"),
        ({}, X, STRATA[1:], "strata has 59 rows, but X has 60"),
        ({"graph": graphs.Graph(5, [(0, 1), (3, 4)])}, X, STRATA, "vertices 3, 4 have no data"),
        ({"graph": graphs.path(4), "coupling": "group"}, X, STRATA, "vertices 3 have no data"),
        (
            {"graph": graphs.path(4), "coupling": "fused", "fuse_diagonal": False},
            X,
            STRATA,
            "fuse_diagonal=True",
        ),
        ({}, np.c_[X, X[:, 0]], STRATA, "no finite optimum.*alpha, trace or ridge"),
        ({"coupling": None}, X[:10], STRATA[:10], "no finite optimum: the data of vertex"),
        ({"zeros": [(0, 1)]}, np.c_[X, X[:, 0]], STRATA, "no finite optimum"),
        (
            {"coupling": None, "alpha": 0.1, "center": "stratum"},
            X,
            np.r_[7, STRATA[1:]],
            "no variance in the data of vertex 7. Set trace",
        ),
        ({"alpha": -1}, X, STRATA, "alpha must be"),
        ({"coupling": "lasso"}, X, STRATA, "coupling must be one of"),
        ({"center": True}, X, STRATA, "center must be one of"),
        ({"backend": "dask"}, X, STRATA, "backend must be"),
        ({"by": "group"}, with_value(0), None, "no column 'group'"),
    ],
)
def test_bad_input_names_its_cause(options, data, strata, message):
    with pytest.raises(ValueError, match=message):
        StratifiedCovariance(**options).fit(data, strata=strata)


def test_a_continuous_column_as_strata_is_refused_at_once():
    data = np.random.default_rng(2).normal(size=(500_000, 3))
    with pytest.raises(ValueError, match=r"GiB.*continuous column"):
        StratifiedCovariance(by=0).fit(data)
