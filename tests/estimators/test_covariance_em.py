"""Gaps and heavy tails against a plain EM, SciPy and closed forms."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import reference
from scipy import optimize, stats

from stratgm import StratifiedCovariance, Tuned, graphs
from stratgm.estimators._covariance._observed import warn_of_inflated


def sample(counts, n=4, share=0.2, seed=0):
    rng = np.random.default_rng(seed)
    strata = np.repeat(np.arange(len(counts)), counts)
    X = rng.standard_t(5, size=(len(strata), n)) @ (np.eye(n) + 0.4 * rng.normal(size=(n, n)))
    X = X * (1 + 0.2 * strata[:, None]) + strata[:, None]
    return np.where(rng.random(X.shape) < share, np.nan, X), strata


def e_step(X, mean, C, df):
    """Row by row: the mean loss, the next mean, and the next S around any centre."""
    loss, filled, weights, spread = 0.0, X.copy(), np.ones(len(X)), np.zeros(C.shape)
    for r, x in enumerate(X):
        o = ~np.isnan(x)
        inverse, d = np.linalg.inv(C[np.ix_(o, o)]), (x - mean)[o]
        q = d @ inverse @ d
        filled[r] = mean + C[:, o] @ inverse @ d
        spread += C - C[:, o] @ inverse @ C[o]
        weights[r] = (df + o.sum()) / (df + q) if df else 1.0
        loss += ((df + o.sum()) * np.log1p(q / df) if df else q) - np.linalg.slogdet(inverse)[1]

    def around(centre):
        return ((filled - centre).T * weights @ (filled - centre) + spread) / len(X)

    return loss / len(X), weights @ filled / weights.sum(), around


def plain_em(model, X, strata):
    """The objective, precisions and means; each M-step is a fit to covariance matrices."""
    counts, n = np.bincount(strata), X.shape[1]
    options = model.get_params() | {"df": None, "missing": "error", "tol": 1e-12}
    step = StratifiedCovariance(**options | {"warm_start": True})
    means, C = np.zeros((len(counts), n)), np.tile(np.eye(n), (len(counts), 1, 1))
    S, history = None, [np.inf, np.inf]
    while len(history) < 5 or history[-2] - history[-1] > 1e-10:
        parts = [e_step(X[strata == k], means[k], C[k], model.df) for k in range(len(counts))]
        if S is not None:
            fit = np.einsum("kij,kij->k", S, step.precision_) + np.linalg.slogdet(C)[1]
            observed = np.array([loss for loss, _, _ in parts])
            history.append(step.objective_ + reference.loss_weights(counts) @ (observed - fit))
        if model.center == "stratum":
            means = np.array([mean for _, mean, _ in parts])
        S = np.array([around(mean) for (_, _, around), mean in zip(parts, means, strict=True)])
        C = step.fit_covariances(S, counts).covariance_
    return history[-1], step.precision_, means


def by_quasi_newton(X, strata, strength):
    """The least objective of equally large vertices on a path, each with one pattern of gaps."""
    parts, n = [X[strata == k] for k in np.unique(strata)], X.shape[1]

    def objective(x):
        roots = np.zeros((len(parts), n, n))
        roots[:, *np.tril_indices(n)] = x.reshape(len(parts), -1)
        theta = roots @ roots.mT
        total = strength / 2 * (np.diff(theta, axis=0) ** 2).sum()
        for rows, C in zip(parts, np.linalg.inv(theta), strict=True):
            o = ~np.isnan(rows[0])
            S, own = rows[:, o].T @ rows[:, o] / len(rows), C[o][:, o]
            total += np.trace(np.linalg.solve(own, S)) + np.linalg.slogdet(own)[1]
        return total

    return optimize.minimize(objective, np.tile(np.eye(n)[np.tril_indices(n)], len(parts))).fun


@pytest.mark.parametrize(
    "options",
    [
        {"coupling": "laplacian", "alpha": 0.0},
        {"coupling": "fused", "df": 4, "center": "none"},
        {"coupling": "group", "df": 6, "link_weights": 2 - np.eye(4, k=1) - np.eye(4, k=-1)},
        {"coupling": "network", "blocks": [0, 1, 0, 2]},
        {"coupling": None, "latent": 0.15, "df": 5},
        {"latent": 0.15, "latent_strength": 1.0, "blocks": [0, 1, 0, 2]},
    ],
    ids=lambda options: "-".join(options),
)
def test_it_reaches_the_fixed_point_of_a_plain_em(options):
    X, strata = sample([30, 20])
    options = {"alpha": 0.1, "strength": 0.1, "center": "stratum", "standardize": False} | options
    model = StratifiedCovariance(graphs.path(2), missing="model", **options).fit(X, strata=strata)
    objective, precision, means = plain_em(model, X, strata)
    assert model.converged_
    assert reference.relative_gap(model.objective_, objective) < 1e-5
    model.set_params(tol=1e-10).fit(X, strata=strata)
    assert model.converged_
    np.testing.assert_allclose(model.precision_, precision, atol=1e-3)
    np.testing.assert_allclose(model.mean_, means, atol=1e-3)


def test_gaps_that_depend_on_another_column_give_the_closed_form():
    """Anderson (1957): the first column's own moments, and a regression on the complete rows."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    y = np.where(x < 0.3, 5 + 2 * x + rng.normal(size=400), np.nan)
    model = StratifiedCovariance(missing="model", tol=1e-11).fit(np.c_[x, y])
    slope, intercept = np.polyfit(x[x < 0.3], y[x < 0.3], 1)
    np.testing.assert_allclose(model.mean_[0], [x.mean(), intercept + slope * x.mean()], atol=1e-4)
    np.testing.assert_allclose(model.covariance_[0, 0], [x.var(), slope * x.var()], atol=1e-4)
    assert abs(np.nanmean(y) - model.mean_[0, 1]) > 1


@pytest.mark.parametrize("center", ["auto", "none", "pooled", "stratum"])
def test_complete_rows_and_huge_df_give_the_plain_fit(center):
    X, strata = sample([30, 0, 20, 25], share=0)
    model = StratifiedCovariance(graphs.path(4), alpha=0.05, center=center, tol=1e-10)
    model.fit(X + 100 * (center != "none"), strata=strata)
    precision, mean = model.precision_, model.mean_
    for options in ({"missing": "model"}, {"df": 1e9}):
        model.set_params(**options).fit(X + 100 * (center != "none"), strata=strata)
        np.testing.assert_allclose(model.precision_, precision, atol=1e-4)
        np.testing.assert_allclose(model.mean_, mean, atol=1e-6)


def test_a_weight_counts_as_rows():
    X, strata = sample([30, 20])
    weight = np.arange(50) % 3
    model = StratifiedCovariance(graphs.path(2), missing="model", df=5, alpha=0.05, tol=1e-10)
    weighted = model.fit(X, strata=strata, sample_weight=weight).precision_
    repeated = model.fit(X.repeat(weight, axis=0), strata=strata.repeat(weight)).precision_
    np.testing.assert_allclose(weighted, repeated, atol=1e-4)


@pytest.mark.filterwarnings("ignore:vertex 1 never measures")
def test_a_variable_that_a_vertex_never_measures_comes_from_its_neighbours():
    X, strata = sample([60, 60, 60], share=0)
    X[strata == 1, 2] = np.nan
    options = {"missing": "model", "center": "none", "standardize": False, "strength": 0.3}
    model = StratifiedCovariance(graphs.path(3), **options).fit(X, strata=strata)
    # A plain EM takes minutes here, and an unguarded extrapolation stops at a saddle, 22.383.
    assert reference.relative_gap(model.objective_, by_quasi_newton(X, strata, 0.3)) < 1e-5
    for center in ("auto", "stratum"):
        mean = model.set_params(center=center).fit(X, strata=strata).mean_[:, 2]
        assert abs(mean[1] - mean[[0, 2]].mean()) < 0.3
    for options in ({"coupling": "group"}, {"coupling": "fused", "fuse_diagonal": False}):
        with pytest.raises(ValueError, match="column 2 has no value at vertex 1"):
            model.set_params(**options).fit(X, strata=strata)


def test_an_absent_variable_that_turns_into_a_hidden_factor_is_reported():
    rng = np.random.default_rng(0)
    X, strata = rng.normal(size=(400, 6)), np.repeat([0, 1], 200)
    X[:200] += rng.normal(size=(200, 1))
    X[200:] += 0.2 * rng.normal(size=(200, 1))
    X[:200, 0] = np.nan
    model = StratifiedCovariance(graphs.path(2), missing="model", strength=3.0, tol=1e-4)
    with pytest.warns(RuntimeWarning, match="vertex 0 never measures 0, and the fit uses it"):
        model.fit(X * np.where(strata, 1, 2)[:, None], strata=strata)


def test_every_inflated_variable_is_named():
    statistics = {"counts": np.ones(3), "centring": SimpleNamespace(seen=np.c_[[0, 0, 1], [1] * 3])}
    schema = SimpleNamespace(graph=graphs.path(list("abc")), variables=["x", "y"])
    covariances = np.array([np.diag([v, 1.0]) for v in (900, 200, 1)])
    with pytest.warns(RuntimeWarning, match=r"'a' never measures 'x'.*900 times.*\('b', 'x'\)"):
        warn_of_inflated(SimpleNamespace(statistics=statistics, schema=schema), covariances)


def test_latent_is_no_switch():
    with pytest.raises(ValueError, match="price of hidden factors, not True"):
        StratifiedCovariance(latent=True).fit(np.eye(3))


@pytest.mark.parametrize("df", [None, 5.0])
def test_rows_with_gaps_are_scored_conditioned_and_imputed(df):
    X, strata = sample([30, 20])
    X[0] = np.nan
    model = StratifiedCovariance(graphs.path(2), missing="model", df=df).fit(X, strata=strata)
    scores, filled = model.score_samples(X, strata=strata), model.impute(X, strata=strata)
    distances = model.mahalanobis(X, strata=strata)
    means, covariances = model.conditional(X, strata=strata)
    _, of_last = model.conditional(X, observed=[0, 1, 2], strata=strata)
    np.testing.assert_allclose(model.scatter_, np.linalg.inv(model.precision_), atol=1e-10)
    np.testing.assert_allclose(model.covariance_, model.scatter_ * (5 / 3 if df else 1))
    np.testing.assert_allclose(means, filled)
    assert abs(scores[0]) < 1e-12
    assert (filled == X)[~np.isnan(X)].all()
    for r, (x, k) in list(enumerate(zip(X, strata, strict=True)))[1:]:
        o, mean, C = ~np.isnan(x), model.mean_[k], model.scatter_[k]
        own, d = C[np.ix_(o, o)], (x - mean)[o]
        law = stats.multivariate_t(None, own, df) if df else stats.multivariate_normal(None, own)
        slopes, q = C[:, o] @ np.linalg.inv(own), d @ np.linalg.solve(own, d)
        spread = (C - slopes @ C[o]) * ((df + q) / (df + o.sum() - 2) if df else 1)
        assert (scores[r], distances[r]) == pytest.approx((law.logpdf(d), q))
        np.testing.assert_allclose(filled[r], mean + slopes @ d, atol=1e-10)
        np.testing.assert_allclose(covariances[r], spread, atol=1e-10)
        assert o[3] or of_last[r, 0, 0] == pytest.approx(spread[3, 3])


def test_students_t_resists_outliers_and_draws_heavy_tails():
    X = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 300)
    X[:6] = [300, -300]
    model = StratifiedCovariance(df=5).fit(X)
    assert model.converged_
    assert model.partial_correlation_[0, 0, 1] > 0.7
    assert np.abs(model.mean_).max() < 0.2
    distances = model.mahalanobis(model.sample(4000, random_state=0))
    assert stats.kstest(distances / 2, stats.f(2, 5).cdf).pvalue > 0.01


@pytest.mark.parametrize("options", [{}, {"df": 4, "penalize_diagonal": True}])
def test_alpha_max_is_where_the_last_link_leaves(options):
    X, strata = sample([50, 40])
    model = StratifiedCovariance(graphs.path(2), missing="model", tol=1e-9, **options)
    top = model.alpha_max(X, strata=strata)
    assert not model.set_params(alpha=1.02 * top).fit(X, strata=strata).topology().any()
    assert model.set_params(alpha=0.98 * top).fit(X, strata=strata).topology().any()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("truth", "near"), [(4, [3, 4, 6]), (np.inf, [np.inf])])
def test_tuning_finds_the_tails(truth, near):
    X = stats.multivariate_t(None, np.eye(5) + 0.5, truth, seed=0).rvs(1500)
    tuned = Tuned(StratifiedCovariance(), ["df"], criterion="bic").fit(X)
    assert tuned.best_params_["df"] in near
    assert tuned.best_params_["df"] in tuned.results_.param_df.tolist()


def test_parquet_gives_the_fit_of_the_frame(tmp_path):
    X, strata = sample([40, 30])
    frame = pd.DataFrame(X, columns=list("abcd")).assign(site=strata)
    frame.to_parquet(tmp_path / "rows.parquet", row_group_size=16)
    model = StratifiedCovariance(by="site", missing="model", df=5, alpha=0.05)
    precision, score = model.fit(frame).precision_, model.score(frame)
    np.testing.assert_allclose(
        model.fit(tmp_path / "rows.parquet").precision_, precision, atol=1e-6
    )
    assert model.score(tmp_path / "rows.parquet") == pytest.approx(score)


def test_what_the_rows_cannot_determine_is_refused():
    X, _ = sample([60], share=0)
    model = StratifiedCovariance(missing="model")
    X[:30, 0] = X[30:, 1] = np.nan
    with pytest.raises(ValueError, match="no row has both 0 and 1"):
        model.fit(X)
    assert model.set_params(zeros=[(0, 1)]).fit(X).converged_
    X[:, 3] = 2 * X[:, 2]
    X[::5, 3] = np.nan
    with pytest.raises(ValueError, match="no finite optimum"):
        model.fit(X)
    for value, message in ((0.1, "column 3 of X is constant"), (np.nan, "no value in any row")):
        X[~np.isnan(X[:, 3]), 3] = value
        with pytest.raises(ValueError, match=message):
            model.fit(X)


def test_options_that_make_no_sense_are_refused(tmp_path):
    X, _ = sample([100], share=0)
    for df in (2, -1, np.nan, "auto"):
        with pytest.raises(ValueError, match="df must be a number above 2"):
            StratifiedCovariance(df=df).fit(X)
    with pytest.raises(ValueError, match="needs fit, and the rows"):
        StratifiedCovariance(df=4).fit_covariances(np.eye(3), 10)
    with pytest.raises(ValueError, match="need real data"):
        StratifiedCovariance(df=4).fit(X + 1j * X[::-1])
    with pytest.raises(ValueError, match="checkpoint does not go with df"):
        StratifiedCovariance(df=4, checkpoint=tmp_path / "c").fit(X)
    with pytest.raises(ValueError, match="checkpoint does not go with df or missing='model'"):
        StratifiedCovariance(missing="model", checkpoint=tmp_path / "c").fit(X)
    X[5:, 0] = 0.0
    with pytest.raises(ValueError, match="so many rows share a value"):
        StratifiedCovariance(df=3).fit(X)


@pytest.mark.slow
def test_a_collapse_that_stalls_the_m_step_is_refused():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 10)).cumsum(axis=1)
    X[:, 0] = rng.random(1000) < 0.04
    X[:, 1] = (rng.random(1000) < 0.05) | (X[:, 0] > 0)
    with pytest.raises(ValueError, match="so many rows share a value"):
        StratifiedCovariance(df=4, alpha=0.05).fit(X)
