"""StratifiedGranger against CVXPY, statsmodels and plain least squares."""

import cvxpy as cp
import numpy as np
import optima
import pandas as pd
import pytest
import reference
from sklearn.base import clone
from statsmodels.tsa.api import VAR

from stratgm import StratifiedGranger, datasets, graphs

TRUTH = datasets.make_granger(4, lags=2, n_vertices=3, density=0.25, n_changes=1, random_state=0)
X, STRATA = TRUTH.sample([60, 45, 80], random_state=1)
TRIANGLE = graphs.Graph(3, [(0, 1), (1, 2), (0, 2)], [1.0, 0.5, 2.0])
OFF = ~np.eye(4, dtype=bool)


def plain(graph=TRIANGLE, **options):
    defaults = {"lags": 2, "alpha": 0.1, "strength": 0.07, "center": "none", "standardize": False}
    return StratifiedGranger(graph, **defaults | options)


@pytest.mark.parametrize("coupling", reference.COUPLINGS)
@pytest.mark.parametrize("diagonal", [False, True])
def test_the_objective_is_cvxpys(coupling, diagonal):
    scaled = X * [1, 4, 0.3, 1]
    model = plain(coupling=coupling, penalize_diagonal=diagonal, fuse_diagonal=diagonal)
    model.fit(scaled, strata=STRATA)
    best = optima.granger(model, [[scaled[k == STRATA]] for k in range(3)])
    assert reference.relative_gap(model.objective_, best) < 1e-5


@pytest.mark.parametrize("coupling", ["laplacian", "fused", "network"])
def test_trials_known_zeros_and_an_empty_vertex(coupling):
    zeros = np.zeros((4, 4), bool)
    zeros[[0, 2, 3], [1, 2, 0]] = True
    trials = {0: [X[:9], X[9:30], X[30:60]], 2: [X[105:108], X[108:]]}
    model = plain(coupling=coupling, fuse_diagonal=True, zeros=zeros, weighting="equal").fit(trials)
    best = optima.granger(model, [trials[0], [], trials[2]], zeros)
    assert reference.relative_gap(model.objective_, best) < 1e-5
    assert not model.coef_[:, :, zeros].any()
    assert list(model.counts_) == [54, 0, 76]
    assert np.isfinite(model.score(X, strata=STRATA))


def test_more_coefficients_than_rows():
    parts = {k: X[k == STRATA][:9] for k in range(3)}
    model = plain(lags=3).fit(parts)
    assert (
        reference.relative_gap(
            model.objective_, optima.granger(model, [[x] for x in parts.values()])
        )
        < 1e-5
    )
    assert np.isfinite(model.score(X, strata=STRATA))
    with pytest.raises(ValueError, match="vertex 0 has a singular covariance"):
        plain(lags=3, alpha=0, coupling=None).fit(parts)


def test_known_zeros_can_make_a_short_recording_enough():
    model = plain(None, alpha=0, zeros=OFF).fit(X[:7])
    Y, H = optima.lagged_rows([X[:7, :1]], 2)
    expected = np.linalg.lstsq(H, Y[:, 0])[0]
    np.testing.assert_allclose(
        model.set_params(tol=1e-12).fit(X[:7]).coef_[0, :, 0, 0], expected, atol=1e-5
    )


@pytest.mark.parametrize(
    ("trend", "options"), [("n", {"center": "none"}), ("c", {"fit_intercept": True})]
)
def test_without_a_penalty_it_is_statsmodels_var(trend, options):
    x = X[STRATA == 2] * [1, 1e3, 1e-2, 5] + [3, 0, -0.02, 1]
    model, peer = StratifiedGranger(lags=2, **options).fit(x), VAR(x).fit(2, trend=trend)
    np.testing.assert_allclose(model.coef_[0], peer.coefs, rtol=1e-7)
    np.testing.assert_allclose(model.noise_covariance_[0], peer.sigma_u_mle, rtol=1e-7)
    np.testing.assert_allclose(model.intercept_[0], peer.intercept if trend == "c" else 0.0)
    np.testing.assert_allclose(model.residuals(x)[2:], peer.resid, rtol=1e-6)
    assert model.score(x) * 78 == pytest.approx(peer.llf)
    assert model.spectral_radius_[0] == pytest.approx(1 / np.abs(peer.roots).min())
    forecast, covariance = model.forecast(x, 6, return_covariance=True)
    np.testing.assert_allclose(forecast, peer.forecast(x[-2:], 6), rtol=1e-6)
    np.testing.assert_allclose(covariance, peer.mse(6) * peer.df_resid / peer.nobs, rtol=1e-6)


@pytest.mark.parametrize("exog_lags", [0, 1, 3])
def test_inputs_are_statsmodels_exog(exog_lags):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(85, 2)) * [1, 20] + 2
    x = X[STRATA == 2] + u[:80, :1]
    frame = pd.DataFrame(x, columns=list("abcd"))
    frame.insert(1, "u", u[:80, 0])
    frame["v"] = u[:80, 1]
    model = StratifiedGranger(lags=2, exog=["v", "u"], exog_lags=exog_lags, fit_intercept=True)
    model.fit(frame)
    shifted = np.hstack([np.roll(u[:, ::-1], lag, axis=0) for lag in range(exog_lags + 1)])
    skip = max(exog_lags - 2, 0)
    peer = VAR(x[skip:], exog=shifted[skip:80]).fit(2)
    assert (model.variables_, model.exog_variables_) == (list("abcd"), ["v", "u"])
    assert list(model.network()) == list("abcd")
    np.testing.assert_allclose(model.coef_[0], peer.coefs, atol=1e-8)
    np.testing.assert_allclose(np.hstack(model.exog_coef_[0]), peer.coefs_exog[:, 1:], atol=1e-8)
    np.testing.assert_allclose(model.intercept_[0], peer.coefs_exog[:, 0], atol=1e-7)
    assert model.score(frame) * peer.nobs == pytest.approx(peer.llf)
    future = pd.DataFrame(u[80:], columns=["u", "v"])
    expected = peer.forecast(x[-2:], 5, exog_future=shifted[80:])
    np.testing.assert_allclose(model.forecast(frame, 5, exog=future), expected, atol=1e-7)
    with pytest.raises(ValueError, match="exog must give their values"):
        model.forecast(frame, 5)
    with pytest.raises(ValueError, match=r"exog has shape \(5, 2\), not \(4, 2\)"):
        model.forecast(frame, 4, exog=future)


def test_alpha_leaves_inputs_alone():
    model = plain(alpha=100.0, exog=3, coupling=None, tol=1e-12).fit(X, strata=STRATA)
    x = X[STRATA == 0]
    expected = np.linalg.lstsq(np.c_[x[1:-1, 0], x[:-2, 0], x[2:, 3]], x[2:, 0])[0]
    assert not model.topology().any()
    np.testing.assert_allclose(
        np.r_[model.coef_[0, :, 0, 0], model.exog_coef_[0, 0, 0]], expected, atol=1e-5
    )


def test_a_simulation_gives_back_the_model():
    model = StratifiedGranger(lags=2, exog=3, exog_lags=1, fit_intercept=True).fit(X + 5)
    u = np.random.default_rng(0).normal(4, 2, size=20_000)
    again = clone(model).fit(np.c_[model.simulate(len(u), exog=u, random_state=1), u])
    for name, error in (("coef", 0.03), ("exog_coef", 0.02), ("intercept", 0.3)):
        np.testing.assert_allclose(*(getattr(m, name + "_") for m in (again, model)), atol=error)
    np.testing.assert_allclose(again.noise_covariance_, model.noise_covariance_, atol=0.05)


def test_an_unstable_model_says_so_and_is_not_simulated():
    x = X[:60] + 1.2 ** np.arange(60)[:, None] * [1, 0, 0, 0]
    model = StratifiedGranger(center="none").fit(x)
    assert not model.stable_[0]
    assert model.at(0).spectral_radius == pytest.approx(1.2, abs=1e-3)
    with pytest.raises(ValueError, match="not stable"):
        model.simulate(10)


@pytest.mark.parametrize("coupling", reference.COUPLINGS)
@pytest.mark.parametrize("strength", [0.03, 0.15, 3.0])
@pytest.mark.parametrize("fuse_diagonal", [False, True])
def test_alpha_max_is_where_the_last_link_goes(coupling, strength, fuse_diagonal):
    graph = graphs.path(3) if coupling == "network" else TRIANGLE
    strength = strength / 10 if coupling == "group" else strength
    model = plain(
        graph, coupling=coupling, strength=strength, fuse_diagonal=fuse_diagonal, tol=1e-12
    )
    top = model.alpha_max(X, strata=STRATA)
    assert not hasattr(model, "coef_")
    assert (
        not model.set_params(alpha=1.001 * top).fit(X, strata=STRATA).topology(threshold=1e-7).any()
    )
    assert model.set_params(alpha=0.999 * top).fit(X, strata=STRATA).topology(threshold=1e-6).any()


@pytest.mark.parametrize("coupling", reference.COUPLINGS)
def test_alpha_max_with_the_diagonal_makes_all_coefficients_zero(coupling):
    model = plain(coupling=coupling, penalize_diagonal=True, zeros=[(0, 1)], tol=1e-12)
    top = model.alpha_max(X, strata=STRATA)
    assert np.abs(model.set_params(alpha=1.001 * top).fit(X, strata=STRATA).coef_).max() < 1e-7
    assert np.abs(model.set_params(alpha=0.999 * top).fit(X, strata=STRATA).coef_).max() > 1e-6


def test_refit_is_least_squares_on_each_vertexs_links():
    scaled = X * [1, 4, 0.3, 1]
    model = plain(standardize=True, alpha=0.15, strength=0.02).fit(scaled, strata=STRATA)
    before, refitted = model.coef_.copy(), model.refit(threshold=0.02)
    support = model.topology(threshold=0.02)
    assert (support[0] != support[2]).any()
    for k in range(3):
        Y, H = optima.lagged_rows([scaled[k == STRATA]], 2)
        A = np.zeros((4, 8))
        for i in range(4):
            columns = np.repeat(support[k, i] | ~OFF[i], 2)
            A[i, columns] = np.linalg.lstsq(H[:, columns], Y[:, i])[0]
        np.testing.assert_allclose(refitted.coef_[k], A.reshape(4, 4, 2).transpose(2, 0, 1))
        errors = Y - H @ A.T
        np.testing.assert_allclose(refitted.noise_covariance_[k], errors.T @ errors / len(Y))
    np.testing.assert_array_equal(model.coef_, before)


def test_a_refit_can_keep_fused_links_shared():
    model = plain().fit(X, strata=STRATA)
    links, total, same = [cp.Variable((16, 2)) for _ in range(3)], 0, []
    flat = model.coef_.reshape(3, 2, 16)
    for k, weight in enumerate(reference.loss_weights(model.counts_)):
        Y, H = optima.lagged_rows([X[k == STRATA]], 2)
        total += weight * cp.sum_squares(Y - H @ cp.reshape(links[k], (4, 8), order="C").T) / len(Y)
        same.append(links[k][np.flatnonzero(~flat[k].any(axis=0))] == 0)
    for i, j in TRIANGLE.edges:
        same.append((links[i] - links[j])[np.flatnonzero((flat[i] == flat[j]).all(axis=0))] == 0)
    refitted = model.refit(keep_fused=True)
    assert refitted.objective_ == pytest.approx(reference.minimise(total / 2, same), rel=1e-7)
    assert refitted.compare(0, 2).equal == model.compare(0, 2).equal != []
    assert model.refit().objective_ < refitted.objective_


@pytest.mark.parametrize("keep_fused", [False, True])
def test_a_refit_with_too_few_rows_names_the_vertex(keep_fused):
    model = plain(None, alpha=1e-3, strength=1e-5).fit({"long": X[:60], "short": X[60:67]})
    with pytest.raises(ValueError, match="vertex 'short' has 5 predicted rows"):
        model.refit(keep_fused=keep_fused)


def test_a_refit_leaves_an_empty_vertex_what_it_borrowed():
    model = plain(coupling="laplacian").fit({0: X[:60], 2: X[105:]})
    np.testing.assert_allclose(model.refit().coef_[1], model.coef_[1])


def test_results_follow_the_units():
    units = np.array([1e-4, 1.0, 1e5, 3.0])
    model = StratifiedGranger(lags=2, alpha=0.1, strength=0.05)
    a, b = model.fit(X, strata=STRATA), clone(model).fit(X * units + 7 * units, strata=STRATA)
    np.testing.assert_allclose(b.coef_ * units / units[:, None], a.coef_, atol=1e-7)
    np.testing.assert_allclose(b.link_table()["weight"], a.link_table()["weight"], atol=1e-7)
    shift = b.score(X * units + 7 * units, strata=STRATA) - a.score(X, strata=STRATA)
    assert shift == pytest.approx(-np.log(units).sum())


def test_links_point_from_cause_to_effect():
    noise = np.random.default_rng(0).normal(size=(500, 3))
    frame = pd.DataFrame(noise, columns=["rain", "river", "other"])
    frame.loc[2:, "river"] += 0.8 * noise[:-2, 0]
    assert list(StratifiedGranger(lags=2, alpha=0.2).fit(frame).at(0).network.edges) == [
        ("rain", "river")
    ]
    assert (
        not StratifiedGranger(lags=2, alpha=0.2, zeros=[("rain", "river")])
        .fit(frame)
        .topology()
        .any()
    )


def test_the_choices_of_noise():
    parts = {0: X[:60], 1: X[60:68], 2: X[105:]}
    own, auto, pooled, diagonal = (
        plain(noise=noise).fit(parts).noise_covariance_
        for noise in ("stratum", "auto", "pooled", "diagonal")
    )
    np.testing.assert_allclose(pooled[0], np.average(own, axis=0, weights=[58, 6, 78]))
    np.testing.assert_allclose(auto, [own[0], pooled[1], own[2]])
    np.testing.assert_allclose(diagonal, own * np.eye(4))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": 0}, "lags must be a whole number"),
        ({"exog": "u"}, "exog names 'u', which is not a variable"),
        ({"exog": [0, 1, 2, 3]}, "leaves no variable"),
        ({"exog": [0, 0]}, "twice"),
        ({"exog": X}, "exog must name columns"),
        ({"exog": X[:, 0]}, "exog must name columns"),
        ({"noise": "full"}, "noise must be one of"),
        ({"graph": graphs.path(4)}, "set fuse_diagonal=True"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        StratifiedGranger(**options).fit(X, strata=STRATA)
