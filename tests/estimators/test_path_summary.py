import numpy as np
import pytest
import semopy
from path_models import FEEDBACK, RECURSIVE, TRUTH, covariance, frame, matrix
from scipy.stats import multivariate_normal

from stratgm import IdentificationWarning, StratifiedSEM, graphs
from stratgm.estimators._sem import _likelihood, _sharing

pytestmark = pytest.mark.filterwarnings("error::stratgm.IdentificationWarning")

# Left alone, semopy fixes the covariances of exogenous variables and does not count them.
EXOGENOUS = {False: "\na ~~ a\nb ~~ b\na ~~ 0*b", True: "\na ~~ a\nb ~~ b\na ~~ b"}


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("paths", [RECURSIVE, FEEDBACK])
def test_the_refit_matches_semopy(paths, correlated):
    data = frame(TRUTH[paths])
    peer = semopy.Model(paths + EXOGENOUS[correlated])
    peer.fit(data, options={"ftol": 1e-15, "maxiter": 1000})
    summary = StratifiedSEM(paths=paths).fit(data).summary(correlated_exogenous=correlated)

    expected = peer.inspect().set_index(["lval", "op", "rval"]).sort_index()
    assert len(summary.parameters) == summary.n_parameters == len(peer.param_vals)
    for row in summary.parameters.itertuples():
        key = (
            (row.target, "~", row.source) if row.kind == "path" else (row.source, "~~", row.target)
        )
        estimate, error, z, p_value = expected.loc[key]
        assert row.estimate == pytest.approx(estimate, rel=2e-5)
        if correlated:  # the errors allow for the correlation either way
            assert (row.std_error, row.z) == pytest.approx((error, z), rel=2e-5)
            assert row.p_value == pytest.approx(p_value, abs=1e-5)

    indices = semopy.calc_stats(peer).iloc[0]
    assert summary.degrees_of_freedom == indices["DoF"]
    assert summary.chi_square == pytest.approx(indices["chi2"], rel=1e-6)
    assert summary.p_value == pytest.approx(indices["chi2 p-value"], rel=1e-4)
    assert summary.rmsea == pytest.approx(indices["RMSEA"], rel=1e-6)
    assert summary.rmsea > 0
    if not correlated:  # semopy's baseline has no covariance among exogenous variables
        assert summary.cfi == pytest.approx(indices["CFI"], rel=1e-6)

    order = [peer.vars["observed"].index(name) for name in data.columns]
    implied, deviations = peer.calc_sigma()[0][np.ix_(order, order)], data.std(ddof=0).to_numpy()
    residuals = (covariance(data) - implied) / np.outer(deviations, deviations)
    assert summary.srmr == pytest.approx(np.mean(residuals[np.tril_indices(5)] ** 2) ** 0.5, 1e-5)
    density = multivariate_normal(data.mean(), implied)
    assert summary.log_likelihood == pytest.approx(density.logpdf(data).sum())


def test_one_regression_is_least_squares_and_fits_perfectly():
    data = frame(matrix(3, ac=0.5, bc=0.4))
    summary = StratifiedSEM(paths="c ~ a + b").fit(data).summary(correlated_exogenous=True)
    R = data.corr().to_numpy()
    paths = summary.parameters.query("kind == 'path'")
    np.testing.assert_allclose(paths.standardized, np.linalg.solve(R[:2, :2], R[:2, 2]))
    assert (summary.chi_square, summary.srmr) == pytest.approx((0, 0), abs=1e-7)
    assert (summary.degrees_of_freedom, summary.cfi, summary.rmsea) == (0, 1, 0)


def test_the_refit_option_gives_the_summarys_model_and_keeps_the_selection():
    data = frame(TRUTH[RECURSIVE])
    options = {"zeros": ~np.tri(5, dtype=bool), "alpha": 2.0}
    convex = StratifiedSEM(**options).fit(data)
    before = convex.coef_.copy()
    summary, refitted = convex.summary(), StratifiedSEM(refit=True, **options).fit(data)
    np.testing.assert_array_equal(convex.coef_, before)
    assert 0 < np.count_nonzero(before) < 10
    np.testing.assert_array_equal(refitted.topology(), convex.topology())
    np.testing.assert_allclose(refitted.covariance_, summary.covariance, atol=1e-12)
    assert refitted.score(data) * len(data) == pytest.approx(summary.log_likelihood)
    assert refitted.score(data) > convex.score(data)
    for text in ("ignore any selection", "chi-square", "CFI", "RMSEA", "SRMR", "std_error"):
        assert text in str(summary)


def test_separate_groups_add_up():
    parts = {"x": frame(TRUTH[FEEDBACK], 200, 1), "y": frame(TRUTH[FEEDBACK], 300, 2)}
    both = StratifiedSEM(paths=FEEDBACK, center="stratum").fit(parts).summary()
    each = [StratifiedSEM(paths=FEEDBACK).fit(part).summary() for part in parts.values()]
    assert both.chi_square == pytest.approx(sum(s.chi_square for s in each))
    assert both.degrees_of_freedom == 10
    assert both.srmr == pytest.approx(0.4 * each[0].srmr + 0.6 * each[1].srmr)
    errors = np.concatenate([s.parameters.std_error for s in each])
    np.testing.assert_allclose(both.parameters.std_error, errors, rtol=1e-6)


@pytest.fixture(params=["dense", "sparse"])
def either_algebra(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr(_likelihood, "MOST_DENSE", 0)


@pytest.mark.parametrize("coupling", ["fused", "network"])
def test_equal_paths_stay_one_parameter(coupling, either_algebra):
    """The peer fits both groups as one model of twice the variables, with shared labels."""
    parts = {0: frame(TRUTH[FEEDBACK], 200, 1), 2: frame(1.2 * TRUTH[FEEDBACK], 200, 2)}
    options = {"paths": FEEDBACK, "center": "stratum", "coupling": coupling, "strength": 50.0}
    model = StratifiedSEM(graphs.path(3), refit=True, **options).fit(parts)
    summary = model.summary()
    assert (model.coef_ == model.coef_[0]).all()
    assert (summary.n_parameters, summary.degrees_of_freedom) == (15, 15)
    np.testing.assert_allclose(model.noise_variance_[1], model.noise_variance_[[0, 2]].mean(axis=0))

    one = "c{0} ~ p*a{0} + q*d{0}\nd{0} ~ r*b{0} + s*c{0}\ne{0} ~ t*d{0}\n"
    exogenous = ["a0", "b0", "a2", "b2"]
    text = one.format(0) + one.format(2)
    for i, name in enumerate(exogenous):
        text += (
            f"{name} ~~ "
            + " + ".join([name, *("0*" * (x[1] != name[1]) + x for x in exogenous[:i])])
            + "\n"
        )
    peer = semopy.Model(text)
    peer.fit(parts[0].add_suffix("0").join(parts[2].add_suffix("2")), options={"ftol": 1e-15})
    expected = peer.inspect().set_index(["lval", "rval"]).sort_index()
    for row in summary.parameters.itertuples():
        estimate, error = expected.loc[f"{row.target}{row.vertex}", f"{row.source}{row.vertex}"][
            1:3
        ]
        assert (row.estimate, row.std_error) == pytest.approx((estimate, error), rel=5e-5)
        assert row.shared == (row.kind == "path")


def test_only_unidentified_parameters_lose_their_errors(either_algebra):
    model = StratifiedSEM(paths="a ~ b; b ~ a; e ~ d; c ~ 1", alpha=0.01)
    model.fit(frame(matrix(ab=0.5, de=0.5)))
    with pytest.warns(IdentificationWarning, match="NaN"):
        summary = model.summary()
    assert not summary.identified
    table = summary.parameters
    np.testing.assert_array_equal(table.std_error.isna(), table.target.isin(["a", "b"]))


def test_the_notes_name_epsilon_and_unstable_loops():
    data = frame(matrix(ac=2.0, dc=1.5, bd=2.0, cd=-1.2, de=0.6))
    notes = " ".join(StratifiedSEM(paths=FEEDBACK, epsilon=1e-4).fit(data).summary().notes)
    assert "S + 0.0001 * I" in notes
    assert "not stable" in notes


def test_a_refit_of_collinear_variables_is_least_squares(either_algebra):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 12)) + 0.01 * rng.normal(size=(500, 12))
    start, data = 0.01 * np.tri(12, k=-1)[None], ((X.T @ X / 500)[None], np.array([500.0]))
    fit = _likelihood.maximise_likelihood(_sharing.as_fitted(start, np.zeros((0, 2), int)), *data)
    assert fit.converged
    np.testing.assert_allclose(
        fit.coef[0, -1, :-1], np.linalg.lstsq(X[:, :-1], X[:, -1])[0], atol=1e-5
    )
