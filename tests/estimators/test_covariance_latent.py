"""Hidden factors against CVXPY, optimality conditions and known truths."""

import cvxpy as cp
import numpy as np
import pytest
import reference

import stratgm
from stratgm import StratifiedCovariance, graphs
from stratgm.estimators._contract import Internals
from stratgm.penalties import Eigen

RAW = {"center": "none", "standardize": False}


def sample(counts, n=5, n_factors=1, seed=0):
    rng = np.random.default_rng(seed)
    strata = np.repeat(np.arange(len(counts)), counts)
    X = rng.normal(size=(len(strata), n))
    X[:, 1::2] += 0.6 * X[:, :-1:2]
    X += rng.normal(size=(len(X), n_factors)) @ rng.choice([-1.0, 1.0], (n_factors, n))
    return X * (1 + 0.2 * strata[:, None]) * np.linspace(0.6, 1.8, n), strata


def optimum(model, X, strata, link_norm=None):
    n, graph = X.shape[1], model.graph_
    weights = reference.loss_weights(model.counts_, model.weighting)
    sparse = [cp.Variable((n, n), symmetric=True) for _ in weights]
    low_rank = [cp.Variable((n, n), PSD=True) for _ in weights]
    total, constraints = 0.0, []
    for k, (theta, L) in enumerate(zip(sparse, low_rank, strict=True)):
        constraints.append(theta - L >> 0)
        total += model.latent * cp.trace(L) + model.trace * cp.trace(theta)
        total += model.ridge / 2 * cp.sum_squares(theta)
        if weights[k]:
            S = X[strata == k].T @ X[strata == k] / model.counts_[k]
            total += weights[k] * (cp.trace(S @ (theta - L)) - cp.log_det(theta - L))
    for (i, j), weight in zip(graph.edges, graph.weights, strict=True):
        total += model.latent_strength * weight / 2 * cp.sum_squares(low_rank[i] - low_rank[j])
    options = model.get_params()
    if link_norm:
        total += model.alpha * sum(map(link_norm, sparse))
        options["alpha"] = 0.0
    if isinstance(model.coupling, Eigen):
        options["coupling"] = "laplacian"
        for vector in np.linalg.eigh(graph.laplacian().toarray())[1].T[model.coupling.m :]:
            constraints.append(sum(v * theta for v, theta in zip(vector, sparse, strict=True)) == 0)
    links = [cp.reshape(theta, (n * n, 1), order="C") for theta in sparse]
    total += reference.shared_terms(links, np.eye(n, dtype=bool).ravel(), graph, options)
    return reference.minimise(total, constraints)


@pytest.mark.parametrize("latent_strength", [0.0, 2.0])
@pytest.mark.parametrize("coupling", [*reference.COUPLINGS, Eigen(3)], ids=str)
def test_every_coupling_reaches_the_optimum(coupling, latent_strength):
    X, strata = sample([40, 25, 12, 30], n=4)
    options = {"coupling": coupling, "strength": 0.08, "alpha": 0.15, "ridge": 0.02, **RAW}
    model = StratifiedCovariance(
        graphs.cycle(4), latent=0.3, latent_strength=latent_strength, **options
    ).fit(X, strata=strata)
    assert model.converged_
    assert model.rank_.any()
    assert reference.relative_gap(model.objective_, optimum(model, X, strata)) < 1e-5


def test_an_empty_vertex_borrows_factors_only_through_latent_strength():
    X, strata = sample([40, 0, 30])
    model = StratifiedCovariance(graphs.path(3), alpha=0.1, latent=0.2, trace=0.01, **RAW)
    with pytest.warns(RuntimeWarning, match="lacks the hidden factors"):
        model.fit(X, strata=strata)
    assert model.rank_[1] == 0
    assert reference.relative_gap(model.objective_, optimum(model, X, strata)) < 1e-5
    model.set_params(latent_strength=20.0).fit(X, strata=strata)
    assert model.rank_[1] > 0
    assert np.linalg.eigvalsh(model.precision_).min() > 0
    assert reference.relative_gap(model.objective_, optimum(model, X, strata)) < 1e-5


def test_blocks_and_link_weights_act_on_the_sparse_part():
    X, strata = sample([50, 40])
    labels, factors = np.array([0, 1, 0, 2, 1]), np.array([[0, 1, 3], [1, 0, 0.5], [3, 0.5, 0]])
    options = {"blocks": labels, "link_weights": factors, "alpha": 0.2, "latent": 0.2, **RAW}
    model = StratifiedCovariance(graphs.path(2), **options).fit(X, strata=strata)

    def link_norm(theta):
        return sum(
            factor * cp.norm(theta[labels == a][:, labels == b], "fro")
            for (a, b), factor in np.ndenumerate(factors)
        )

    assert model.rank_.all()
    assert reference.relative_gap(model.objective_, optimum(model, X, strata, link_norm)) < 1e-5


@pytest.mark.parametrize(("n", "is_complex"), [(70, False), (50, True), (6, True)])
def test_the_optimality_conditions_hold_on_the_route_for_large_matrices(n, is_complex):
    X, _ = sample([600], n, 2)
    X = X + 1j * np.roll(X, 1, axis=0) * np.linspace(0, 1, n) if is_complex else X
    model = StratifiedCovariance(alpha=0.25, latent=0.6 + n / 50, tol=1e-13, **RAW).fit(X)
    gradient = X.T @ X.conj() / len(X) - model.covariance_[0]
    theta, L = model.sparse_precision_[0], model.low_rank_[0]
    slack = model.latent * np.eye(n) - gradient
    assert model.rank_[0] > 0
    assert np.linalg.eigvalsh(slack)[0] > -1e-3
    assert np.abs(slack @ L).max() < 1e-3
    B = model.loadings_[0]
    np.testing.assert_allclose(np.linalg.inv(theta) + B @ B.conj().T, model.covariance_[0])
    links = (theta != 0) & ~np.eye(n, dtype=bool)
    assert np.abs(gradient).max() < 0.25 + 1e-3
    assert np.abs(gradient.diagonal()).max() < 1e-3
    np.testing.assert_allclose(gradient[links], -0.25 * theta[links] / abs(theta[links]), atol=1e-3)


def test_it_finds_the_rank_the_loadings_and_the_links_that_factors_hide():
    X, _ = sample([4000], 20, 2)
    model = StratifiedCovariance(alpha=0.03, latent=0.1).fit(X)
    truth = np.kron(np.eye(10), [[0, 1], [1, 0]]) > 0
    assert model.rank_.tolist() == [2]
    sizes = np.abs(model.partial_correlation_[0] - np.eye(20))
    assert sizes[truth].min() > 4 * sizes[~truth].max()
    assert StratifiedCovariance(alpha=0.03).fit(X).topology().sum() > 3 * model.topology().sum()

    B = model.at(model.vertices_[0]).loadings
    residual = np.linalg.inv(model.sparse_precision_[0])
    np.testing.assert_allclose(residual + B @ B.T, model.covariance_[0], atol=1e-9)
    np.testing.assert_allclose(
        model.sparse_precision_ - model.low_rank_, model.precision_, atol=1e-12
    )
    assert np.linalg.matrix_rank(model.low_rank_[0], tol=1e-10) == 2
    assert Internals(model).count_parameters(30) == 30 + 2 * 20 - 1


def test_smoothing_the_factors_lowers_their_freedom_to_that_of_one_vertex():
    X, strata = sample([300] * 4, 8)
    counted = []
    for strength in (0.0, 3.0, 1e5):
        model = StratifiedCovariance(
            graphs.path(4), alpha=0.1, latent=0.4, latent_strength=strength
        )
        assert model.fit(X, strata=strata).rank_.tolist() == [1] * 4
        counted.append(Internals(model).count_parameters(0))
    assert counted[0] == 32
    assert 9 < counted[1] < 31
    assert counted[2] == pytest.approx(8, abs=0.1)


@pytest.mark.parametrize("options", [{}, {"penalize_diagonal": True}, {"latent_strength": 1.0}])
def test_alpha_max_is_where_the_last_link_leaves(options):
    X, strata = sample([80, 60])
    model = StratifiedCovariance(graphs.path(2), latent=0.3, tol=1e-9, **options)
    top = model.alpha_max(X, strata=strata)
    assert not model.set_params(alpha=1.01 * top).fit(X, strata=strata).topology().any()
    assert model.set_params(alpha=0.98 * top).fit(X, strata=strata).topology().any()


def test_a_warm_start_passes_between_fits_with_and_without_factors():
    X, _ = sample([100])
    model = StratifiedCovariance(alpha=0.1, latent=0.2, warm_start=True).fit(X)
    cold, objective = model.n_iter_, model.objective_
    assert model.fit(X).n_iter_ < cold / 2
    plain = StratifiedCovariance(alpha=0.1).fit(X).objective_
    assert model.set_params(latent=None).fit(X).objective_ == pytest.approx(plain, rel=1e-5)
    assert not hasattr(model, "low_rank_")
    assert model.set_params(latent=0.2).fit(X).objective_ == pytest.approx(objective, rel=1e-5)


def test_a_checkpoint_knows_the_terms_of_the_factors(tmp_path):
    X, strata = sample([40, 30])
    model = StratifiedCovariance(graphs.path(2), alpha=0.1, latent=0.2, checkpoint=tmp_path / "c")
    first = model.fit(X, strata=strata).n_iter_
    assert model.fit(X, strata=strata).n_iter_ < first / 2
    with pytest.raises(ValueError, match="another problem"):
        model.set_params(latent_strength=1.0).fit(X, strata=strata)


def test_tuning_chooses_the_true_rank():
    X, _ = sample([600], 12, 2)
    grid = {"alpha": [0.1, 0.05, 0.02], "latent": [10.0, 0.4, 0.1, 0.01]}
    tuned = stratgm.Tuned(StratifiedCovariance(), grid, criterion="bic").fit(X)
    assert tuned.best_estimator_.rank_.tolist() == [2]
    tuned.set_params(params=["alpha", "latent"]).fit(sample([2000], 16, 3, seed=2)[0])
    assert tuned.best_estimator_.rank_.tolist() == [3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"latent": 0}, "None for no factors"),
        ({"latent": -1}, "latent must"),
        ({"latent_strength": 1.0}, "needs latent"),
    ],
)
def test_options_that_make_no_sense_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        StratifiedCovariance(**options).fit(sample([20])[0])
