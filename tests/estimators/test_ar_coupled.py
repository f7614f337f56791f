"""The methods for autoregressive vertices, against CVXPY and against each other."""

import itertools

import ar_reference
import numpy as np
import pytest
import reference
from ar_reference import recording
from hard_data import filtered, levels
from numpy.testing import assert_allclose, assert_array_equal

from stratgm import StratifiedAR, graphs
from stratgm.estimators._ar import _coupled, _direct
from stratgm.kernels._lag_packing import lag_packing
from stratgm.kernels._schur import structured_hessian_numpy
from stratgm.losses._ar._curvature import link_blocks, moved_to, outer_sums

COUPLINGS = ["laplacian", "fused", "network", "group"]
RECORDINGS = [recording(seed, 60 + 30 * seed) * [0.5, 1, 2] for seed in range(3)]
may_be_inexact = pytest.mark.filterwarnings("ignore:the relaxation is not exact")


def fit(recordings, **options):
    graph = graphs.complete(range(len(recordings)))
    return StratifiedAR(graph, n_jobs=1, **options).fit(dict(enumerate(recordings)))


def use(method, monkeypatch):
    if method == "interior":
        monkeypatch.setattr(_coupled, "before_newton", lambda max_iter: 1)
    elif method == "admm":
        monkeypatch.setattr(_coupled, "MOST_VERTICES", 0)


@pytest.mark.parametrize(("coupling", "norm"), list(itertools.product(COUPLINGS, ["inf", 2, 1])))
def test_the_methods_agree_on_the_optimum_and_its_pattern(coupling, norm, monkeypatch):
    options = {"coupling": coupling, "norm": norm, "standardize": False, "weighting": "count"}
    options |= {"lags": 2, "alpha": 25.0, "strength": 8.0, "zeros": [(0, 2)], "tol": 1e-9}
    models = []
    for method in ("gradient", "interior", "admm"):
        use(method, monkeypatch)
        models.append(fit(RECORDINGS, **options))
    *proved, admm = models
    assert np.isnan(admm.duality_gap_)
    for model in proved:
        assert model.converged_
        assert model.objective_ - model.duality_gap_ <= admm.objective_ + 1e-10
        assert reference.relative_gap(model.objective_, admm.objective_) < 1e-8
        ours, theirs = model.inverse_spectrum_coef_, admm.inverse_spectrum_coef_
        assert_array_equal(ours == 0, theirs == 0)
        assert_array_equal(ours == np.roll(ours, 1, 0), theirs == np.roll(theirs, 1, 0))


@pytest.mark.parametrize("method", ["gradient", "interior"])
@pytest.mark.filterwarnings("ignore:no convergence")
def test_the_gap_bounds_a_fit_that_is_cut_short(method, monkeypatch):
    use(method, monkeypatch)
    options = {"lags": 2, "alpha": 0.15, "strength": 0.1, "coupling": "fused"}
    models = [fit(RECORDINGS, max_iter=max_iter, **options) for max_iter in (1, 4, 9)]
    optimum = ar_reference.optimum(models[0], RECORDINGS)
    for model in models:
        assert not model.converged_
        assert 0 < model.objective_ - optimum <= model.duality_gap_ < np.inf


def test_an_inexact_vertex_is_solved_and_named():
    recordings = [recording(1, length, n=4, radius=0.5) for length in (10, 200)]
    options = {"lags": 3, "alpha": 0.3, "norm": 1, "weighting": "equal", "center": "none"}
    with pytest.warns(RuntimeWarning, match="not exact at vertex 0:"):
        model = fit(recordings, strength=0.003, **options)
    assert model.duality_gap_ <= 1e-6 * abs(model.objective_)
    assert reference.relative_gap(model.objective_, ar_reference.optimum(model, recordings)) < 1e-5


@may_be_inexact
@pytest.mark.parametrize("coupling", COUPLINGS)
@pytest.mark.parametrize(
    ("X", "lags"), [(levels(), 2), (filtered(), 4)], ids=["levels", "filtered"]
)
def test_badly_conditioned_series_converge(X, lags, coupling):
    options = {"lags": lags, "alpha": 0.1, "strength": 0.1, "coupling": coupling, "max_iter": 500}
    model = fit(np.array_split(X, 3), **options)
    assert model.converged_
    assert model.duality_gap_ <= 1e-6 * abs(model.objective_)


@pytest.mark.parametrize("coupling", ["laplacian", "fused"])
def test_nearly_collinear_series_converge_without_a_penalty(coupling):
    """The last of these is the difference of two others, to within 0.01."""
    model = StratifiedAR(graphs.path(3), coupling=coupling, strength=0.1, max_iter=500)
    model.fit(levels(12), strata=np.arange(203) * 3 // 203)
    assert model.converged_
    assert model.duality_gap_ <= 1e-6 * abs(model.objective_)


@may_be_inexact
def test_so_do_they_at_four_lags_on_one_vertex():
    model = StratifiedAR(lags=4, alpha=0.001, norm=1).fit(levels(12))
    assert model.converged_
    assert model.duality_gap_ <= 1e-6 * abs(model.objective_)


def band_zeros(n):
    return np.abs(np.subtract.outer(range(n), range(n))) > 1


@may_be_inexact
@pytest.mark.parametrize("options", [{"alpha": 0.1}, {"zeros": band_zeros(18)}], ids=list)
def test_a_badly_conditioned_vertex_too_large_for_dense_newton_steps_converges(options):
    model = fit([filtered(18)], lags=4, **options)
    assert model.n_iter_ <= 300
    assert model.duality_gap_ <= 1e-6 * abs(model.objective_)


@may_be_inexact
@pytest.mark.parametrize("coupling", [None, "laplacian"])
def test_a_singular_covariance_gets_a_start_and_a_proof(coupling, monkeypatch):
    monkeypatch.setattr(_direct.DirectFit, "_proximal_steps", None)
    recordings = [recording(seed, 19, n=5) for seed in range(2)]  # 16 rows of 20 lagged values
    options = {"lags": 3, "zeros": band_zeros(5), "center": "none", "strength": 0.1}
    model = fit(recordings, coupling=coupling, **options)
    assert model.duality_gap_ <= 1e-6 * max(1, abs(model.objective_))
    assert reference.relative_gap(model.objective_, ar_reference.optimum(model, recordings)) < 1e-5


def test_uncoupled_vertices_with_their_own_link_weights_are_fitted_as_if_alone():
    weights = np.ones((3, 3, 3))
    weights[0, 0, 1] = weights[0, 1, 0] = np.inf
    weights[2] = 0.2
    options = {"lags": 2, "alpha": 0.15, "standardize": False, "center": "none"}
    options |= {"coupling": None, "weighting": "equal", "tol": 1e-10}
    together = fit(RECORDINGS, link_weights=weights, **options)
    for k, X in enumerate(RECORDINGS):
        alone = fit([X], link_weights=weights[k], **options)
        assert_allclose(together.coef_[k], alone.coef_[0], atol=1e-4)


@pytest.mark.filterwarnings("ignore:no convergence")
@pytest.mark.parametrize("max_iter", [2, 5, 9])
def test_the_gap_bounds_one_vertex_whose_interior_steps_are_cut_short(max_iter, monkeypatch):
    monkeypatch.setattr(_direct, "before_newton", lambda max_iter: 1)
    model = fit(RECORDINGS[:1], lags=2, alpha=0.15, max_iter=max_iter)
    excess = model.objective_ - ar_reference.optimum(model, RECORDINGS[:1])
    assert model.n_iter_ == max_iter
    assert 0 < excess <= model.duality_gap_ < np.inf


def test_a_warm_start_saves_iterations():
    model = fit(RECORDINGS, lags=2, alpha=0.15, strength=0.1, warm_start=True)
    cold = model.n_iter_
    assert model.fit(dict(enumerate(RECORDINGS))).n_iter_ <= cold / 4


def test_link_blocks_are_those_of_the_whole_hessian():
    packing, rng = lag_packing(3, 2), np.random.default_rng(0)
    P, Q = (a @ a.mT for a in rng.normal(size=(2, 1, 9, 9)))
    whole = structured_hessian_numpy(P, Q, 0 * P, Q, packing.columns, packing.size)[0]
    whole /= np.outer(packing.scale, packing.scale)
    blocks, sizes = link_blocks(packing, (P, Q))[:, 0], packing.link_sizes
    for block, size, end in zip(blocks, sizes, np.cumsum(sizes), strict=True):
        assert_allclose(block[:size, :size], whole[end - size : end, end - size : end], rtol=1e-10)


@pytest.mark.parametrize("lags", [0, 2])
def test_outer_sums_are_those_of_the_products(lags):
    packing = lag_packing(3, lags)
    left, right = np.random.default_rng(0).normal(size=(2, 4, packing.order))
    products = left[:, :, None] * right[:, None, :]
    assert_allclose(outer_sums(packing, left, right), packing.sums(products + products.mT) / 2)


def test_a_matrix_is_moved_to_given_sums_at_its_own_rank():
    packing, rng = lag_packing(3, 2), np.random.default_rng(0)
    B = rng.normal(size=(1, 3, 9))
    y = packing.sums(B.mT @ B)[0] + 1e-4 * rng.normal(size=packing.size)
    X = moved_to(packing, B.mT @ B, y)
    assert_allclose(packing.sums(X)[0], y, atol=1e-10)
    assert np.linalg.matrix_rank(X[0], 1e-10) == 3
