"""The E-step by patterns, against the textbook formulas one row at a time."""

import numpy as np
import pytest
from scipy import stats

from stratgm.estimators._gaps import Patterns


@pytest.mark.parametrize("df", [None, 4.5])
@pytest.mark.parametrize("n", [4, 70])
def test_the_e_step_row_by_row(n, df):
    rng = np.random.default_rng(n)
    X, vertex, weight = rng.normal(size=(60, n)), rng.choice([0, 2], 60), rng.random(60)
    X[rng.random(X.shape) < 0.3] = np.nan
    X[0], X[1] = np.nan, 1.0
    roots, mean = rng.normal(size=(3, n, 2 * n)), rng.normal(size=(3, n))
    C = roots @ roots.transpose(0, 2, 1) / n

    loss, scatter, sums = np.zeros(3), np.zeros((3, n, n)), np.zeros((3, n))
    completed, densities = mean[vertex], np.zeros(60)
    for r, (x, k, w) in enumerate(zip(X, vertex, weight, strict=True)):
        o = ~np.isnan(x)
        seen, d = C[k][np.ix_(o, o)], (x - mean[k])[o]
        slopes, q = C[k][:, o] @ np.linalg.inv(seen), d @ np.linalg.solve(seen, d)
        u = 1 if df is None else (df + o.sum()) / (df + q)
        fit = q if df is None else (df + o.sum()) * np.log1p(q / df)
        loss[k] += w * (fit + np.linalg.slogdet(seen)[1])
        scatter[k] += w * (u * np.outer(slopes @ d, slopes @ d) + C[k] - slopes @ C[k][o])
        sums[k] += w * u * slopes @ d
        completed[r] += slopes @ d
        if o.any():
            law = stats.multivariate_t(np.zeros(o.sum()), seen, df=df or np.inf)
            densities[r] = law.logpdf(d)

    patterns, precision = Patterns.of(X, vertex, 3, weight), np.linalg.inv(C)
    found = patterns.expect(precision, mean, df)
    for ours, plain in zip(found, (loss, scatter, sums), strict=False):
        np.testing.assert_allclose(ours, plain, atol=1e-9)
    np.testing.assert_allclose(patterns.completed(precision, mean), completed, atol=1e-9)
    np.testing.assert_allclose(patterns.log_likelihood(precision, mean, df), densities, atol=1e-9)
    both = 1.0 * ~np.isnan(X[vertex == 2])
    np.testing.assert_allclose(patterns.pair_counts[2], both.T * weight[vertex == 2] @ both)
