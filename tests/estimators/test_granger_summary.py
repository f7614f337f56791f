"""The standard errors and Wald tests of Granger refits, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.tsa.api import VAR

from stratgm import StratifiedGranger, datasets, graphs


@pytest.fixture(scope="module")
def parts():
    X, _ = datasets.make_granger(4, n_vertices=2, random_state=0).sample([120, 200], random_state=0)
    frame = pd.DataFrame(X * [1, 50, 0.1, 3] + [0, 100, 1, -2], columns=list("abcd"))
    return {"p": frame[:120], "q": frame[120:].reset_index(drop=True)}


@pytest.mark.parametrize(
    ("options", "trend"), [({"fit_intercept": True}, "c"), ({"center": "none"}, "n")]
)
def test_without_a_penalty_it_equals_var(parts, options, trend):
    summary = StratifiedGranger(lags=2, coupling=None, **options).fit(parts).summary()
    assert (len(summary.parameters), len(summary.tests)) == (2 * 4 * (8 + (trend == "c")), 24)
    fits = {label: VAR(x).fit(2, trend=trend) for label, x in parts.items()}
    for row in summary.parameters.itertuples():
        fit, name = fits[row.vertex], f"L{row.lag}.{row.source}" if row.lag else "const"
        expected = [t.loc[name, row.target] for t in (fit.params, fit.stderr, fit.pvalues)]
        np.testing.assert_allclose([row.estimate, row.std_error, row.p_value], expected, 1e-6)
    for row in summary.tests.itertuples():
        test = fits[row.vertex].test_causality(row.target, row.source, kind="wald")
        expected = test.test_statistic, test.df, test.pvalue
        np.testing.assert_allclose([row.chi_square, row.df, row.p_value], expected, 1e-6)


def test_a_sparse_fit_with_an_input_equals_least_squares_on_its_links(parts):
    x = parts["q"]
    model = StratifiedGranger(lags=2, alpha=0.15, exog="d", fit_intercept=True).fit(x)
    summary = model.summary()
    assert 0 < model.topology().sum() == len(summary.tests) - 3 < 6
    for target, rows in summary.parameters.groupby("target"):
        columns = [x[r.source].shift(r.lag)[2:] for r in rows[1:].itertuples()]
        fit = sm.OLS(x[target][2:].values, sm.add_constant(np.column_stack(columns))).fit()
        np.testing.assert_allclose(rows["estimate"], fit.params, 1e-6)
        np.testing.assert_allclose(rows["std_error"], fit.bse, 1e-6)
        for test in summary.tests[summary.tests["target"] == target].itertuples():
            expected = fit.f_test(np.eye(len(rows))[rows["source"] == test.source]).pvalue
            assert test.f_p_value == pytest.approx(expected, rel=1e-5)
    assert "ignore any selection" in repr(summary)


def test_vertices_and_networks_may_be_empty(parts):
    model = StratifiedGranger(graphs.path(["p", "none", "q"]), alpha=100, fuse_diagonal=True)
    summary = model.fit(parts).summary()
    assert set(summary.parameters["vertex"]) == {"p", "q"}
    assert "Wald tests\nnone" in repr(summary)
