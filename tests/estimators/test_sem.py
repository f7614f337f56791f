import numpy as np
import optima
import pytest
from path_models import FEEDBACK, RECURSIVE, TRUTH, covariance, frame, matrix
from reference import COUPLINGS, relative_gap
from scipy.stats import multivariate_normal
from sklearn.exceptions import ConvergenceWarning

from stratgm import IdentificationWarning, StratifiedSEM, graphs

unidentified = pytest.mark.filterwarnings("ignore::stratgm.IdentificationWarning")

DATA = frame(TRUTH[RECURSIVE])


def grouped(sizes):
    parts = [frame(matrix(3, ab=0.3 + 0.2 * k, bc=0.6), size, k) for k, size in enumerate(sizes)]
    return np.vstack(parts), np.repeat(np.arange(len(sizes)), sizes)


def assert_optimal(sizes, **options):
    X, strata = grouped(sizes)
    model = StratifiedSEM(graphs.path(len(sizes)), center="none", standardize=False, **options)
    assert model.fit(X, strata=strata).converged_
    assert relative_gap(model.objective_, optima.sem(model, X, strata)) < 1e-5
    return model


@unidentified
@pytest.mark.parametrize("noise_bound", [None, 4.0])
@pytest.mark.parametrize("coupling", COUPLINGS)
def test_the_objective_matches_the_semidefinite_program(coupling, noise_bound):
    zeros = matrix(3, ca=1) != 0
    options = {"coupling": coupling, "noise_bound": noise_bound, "zeros": zeros}
    model = assert_optimal([30, 60, 45], alpha=0.1, strength=0.2, **options)
    assert not model.coef_[:, zeros | np.eye(3, dtype=bool)].any()
    assert model.exact_.all() == (noise_bound is None)


@pytest.mark.parametrize("coupling", ["laplacian", "fused", "network"])
def test_an_empty_vertex_borrows_paths_and_noise(coupling):
    model = assert_optimal([40, 0, 50], coupling=coupling, zeros=~np.tri(3, dtype=bool))
    assert model.noise_bound_[1] == pytest.approx(model.noise_bound_[[0, 2]].mean())
    assert np.isnan(model.critical_noise_bound_[1])
    assert np.isfinite(model.score(np.ones((1, 3)), strata=[1]))


@unidentified
@pytest.mark.parametrize("coupling", [None, "laplacian"])
def test_a_loss_that_is_flat_at_its_minimum_is_solved(coupling):
    model = assert_optimal([30, 40], coupling=coupling, noise_bound=5.0, weighting="equal")
    least = np.linalg.slogdet(model.sample_covariance_)[1] + 3
    assert model.objective_ == pytest.approx(least.sum(), rel=1e-5)
    assert (model.critical_noise_bound_ < 5).all()
    assert not model.exact_.any()


@unidentified
@unidentified
def test_an_empty_vertex_needs_no_fused_diagonal():
    assert_optimal([60, 0, 50], coupling="fused", fuse_diagonal=False, strength=0.1, alpha=0.05)


def test_a_singular_covariance_names_the_remedy_which_works():
    X, strata = grouped([30, 2])
    with pytest.raises(ValueError, match=r"vertices 1 is singular \(2 rows.*Set epsilon"):
        StratifiedSEM(center="none").fit(X, strata=strata)
    model = assert_optimal([30, 2], epsilon=0.1, alpha=0.5)
    assert model.noise_bound_[1] == pytest.approx(0.1)


@unidentified
@pytest.mark.parametrize("noise_bound", [None, 0.9])
def test_the_uncoupled_solvers_gap_is_a_true_bound(noise_bound):
    options = {"alpha": 0.05, "noise_bound": noise_bound}
    best = StratifiedSEM(tol=1e-12, **options).fit(DATA).objective_
    for max_iter in (1, 2, 4):
        with pytest.warns(ConvergenceWarning, match="within about"):
            model = StratifiedSEM(max_iter=max_iter, tol=1e-12, **options).fit(DATA)
        assert not model.converged_
        assert len(model.history_["gap"]) == model.n_iter_ == max_iter
        assert 0 < model.objective_ - best <= model.history_["gap"][-1] * max(1, model.objective_)


@unidentified
def test_collinear_columns_reach_a_tight_tolerance():
    X = DATA.to_numpy() + 30 * np.random.default_rng(1).normal(size=(len(DATA), 1))
    first = StratifiedSEM(alpha=1e9).fit(X)
    model = StratifiedSEM(alpha=0.01 * first.alpha_max_, noise_bound=first.critical_noise_bound_[0])
    assert model.set_params(tol=1e-10, max_iter=2000).fit(X).converged_


def test_an_uncoupled_warm_start_respects_new_zeros():
    model = StratifiedSEM(paths=RECURSIVE, warm_start=True).fit(DATA)
    assert model.n_iter_ > 2 >= model.fit(DATA).n_iter_
    assert model.set_params(zeros=[("a", "c")]).fit(DATA).coef_[0, 2, 0] == 0


@pytest.mark.parametrize("noise_bound", [None, 0.8])
@pytest.mark.parametrize("coupling", [None, "laplacian"])
def test_alpha_max_is_where_the_last_path_goes(coupling, noise_bound):
    X, strata = grouped([30, 60])
    model = StratifiedSEM(coupling=coupling, noise_bound=noise_bound, tol=1e-10)
    largest = model.set_params(zeros=[(1, 2)]).alpha_max(X, strata=strata)
    assert not hasattr(model, "coef_")
    assert not model.set_params(alpha=largest).fit(X, strata=strata).coef_.any()
    assert model.set_params(alpha=0.99 * largest).fit(X, strata=strata).coef_.any()
    assert model.alpha_max_ == largest


def test_the_thesiss_constants():
    S = covariance(DATA)
    eigenvalues = np.linalg.eigvalsh(S)
    model = StratifiedSEM(standardize=False, alpha=100.0).fit(DATA)
    gamma_max = np.abs(np.tril(S, -1)).max() / eigenvalues[0]
    assert model.alpha_max_ == pytest.approx(2 * gamma_max)
    assert model.noise_bound_[0] == pytest.approx(eigenvalues[0])
    assert model.critical_noise_bound_[0] == pytest.approx(1 / np.mean(1 / eigenvalues))


def test_the_true_noise_variance_recovers_the_paths():
    inverse = np.linalg.inv(np.eye(5) - TRUTH[FEEDBACK])
    S = 0.3 * inverse @ inverse.T
    model = StratifiedSEM(paths=FEEDBACK, noise_bound=0.3, standardize=False, tol=1e-12)
    model.fit_covariances(S, 100, variables="abcde")
    np.testing.assert_allclose(model.coef_[0], TRUTH[FEEDBACK], atol=1e-4)
    np.testing.assert_allclose(model.covariance_[0], S, atol=1e-4)
    assert model.exact_[0]


def test_an_exact_fit_has_the_gaussian_objective():
    model = StratifiedSEM(paths=FEEDBACK, standardize=False).fit(DATA)
    assert model.exact_[0]
    assert -2 * model.score(DATA) - 5 * np.log(2 * np.pi) == pytest.approx(model.objective_)
    density = multivariate_normal(model.mean_[0], model.covariance_[0])
    np.testing.assert_allclose(model.score_samples(DATA), density.logpdf(DATA))


@pytest.mark.parametrize("refit", [False, True])
def test_standardized_fits_follow_the_units(refit):
    units = np.array([1e-6, 1.0, 1e3, 5.0, 1e6])
    options = {"paths": FEEDBACK, "alpha": 0.1, "noise_bound": 0.2, "refit": refit}
    plain, scaled = (StratifiedSEM(**options).fit(X) for X in (DATA, DATA * units))
    np.testing.assert_allclose(scaled.coef_, plain.coef_ * units[:, None] / units, rtol=1e-6)
    np.testing.assert_allclose(
        scaled.covariance_ / np.outer(units, units), plain.covariance_, 0, 1e-7
    )
    expected = plain.total_effects_ * units[:, None] / units
    np.testing.assert_allclose(scaled.total_effects_, expected, rtol=1e-6)
    assert scaled.summary().chi_square == pytest.approx(plain.summary().chi_square)
    assert scaled.score(DATA * units) + np.log(units).sum() == pytest.approx(plain.score(DATA))
    if not refit:
        np.testing.assert_allclose(plain.noise_variance_[0], 0.2 * DATA.var(ddof=0))


def test_covariances_give_the_same_fit_as_rows():
    rows = StratifiedSEM(paths=RECURSIVE, alpha=0.3).fit(DATA)
    matrices = StratifiedSEM(paths=RECURSIVE, alpha=0.3).fit_covariances(DATA.cov(), 300, ddof=1)
    np.testing.assert_allclose(matrices.coef_, rows.coef_, atol=1e-10)


def test_effects_are_sums_over_routes():
    model = StratifiedSEM(paths=RECURSIVE).fit(DATA)
    A = model.coef_[0]
    table = model.effect_table().set_index(["source", "target"])
    assert table.loc["a", "e"].indirect == pytest.approx(A[2, 0] * A[3, 2] * A[4, 3])
    assert table.loc["a", "e"].total == pytest.approx(A[4, 0] + A[2, 0] * A[3, 2] * A[4, 3])
    assert len(table) == 9
    assert table.loc["a", "c"].indirect == 0
    assert set(model.network().edges) == {tuple(e) for e in ("ac", "bc", "cd", "de", "ae")}

    looped = StratifiedSEM(paths=FEEDBACK, refit=True).fit(frame(TRUTH[FEEDBACK]))
    routes = sum(np.linalg.matrix_power(looped.coef_[0], length) for length in range(1, 200))
    np.testing.assert_allclose(looped.total_effects_[0], routes, atol=1e-12)
    loop_gain = looped.coef_[0, 2, 3] * looped.coef_[0, 3, 2]
    assert looped.spectral_radius_[0] == pytest.approx(abs(loop_gain) ** 0.5)


@pytest.mark.filterwarnings("error::stratgm.IdentificationWarning")
def test_degrees_of_freedom_and_identification():
    assert StratifiedSEM(paths=FEEDBACK).fit(DATA).degrees_of_freedom_[0] == 5
    with pytest.warns(IdentificationWarning, match="-10 degrees of freedom"):
        StratifiedSEM().fit(DATA)
    with pytest.warns(IdentificationWarning, match="loop"):
        model = StratifiedSEM(paths=[("a", "b"), ("b", "a")]).fit(DATA)
    assert model.degrees_of_freedom_[0] == 8


def test_one_variable_has_no_paths():
    model = StratifiedSEM().fit(DATA[["a"]])
    assert model.covariance_[0, 0, 0] == pytest.approx(DATA.a.var(ddof=0))
    assert model.alpha_max_ == model.summary().degrees_of_freedom == 0


@pytest.mark.parametrize(("name", "value"), [("noise_bound", 0), ("epsilon", -1), ("refit", "yes")])
def test_bad_options_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        StratifiedSEM(**{name: value}).fit(DATA)
