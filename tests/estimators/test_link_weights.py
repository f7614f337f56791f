"""Factors on alpha by link, against CVXPY and invariances, and the adaptive penalty."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import reference
import zoo

import stratgm
from stratgm import StratifiedCovariance, StratifiedGranger, datasets, graphs

NETWORKS = ["covariance", "granger", "spectral", "ar", "sem"]
X, STRATA, _ = zoo.data()
PLAIN = {"graph": graphs.path(zoo.LABELS), "center": "none", "standardize": False}


def weights(shape):
    found = np.random.default_rng(0).uniform(0, 3, shape)
    found[..., 0, 3], found[..., 1, 2], found[..., 2, 1] = np.inf, 0.0, 0.0
    if len(shape) == 3:
        found[1, 1, 0] = np.inf  # a strong link, at one vertex alone
    return found


def weighted_norms(links, factors):
    """The penalty on links of shape (n * n, entries), and the constraints."""
    factors = np.where(np.eye(4, dtype=bool), 0.0, factors).ravel()
    held = np.isinf(factors)
    return np.where(held, 0, factors) @ cp.norm(links, 2, axis=1), links[np.flatnonzero(held)] == 0


@pytest.mark.parametrize("shape", [(4, 4), (4, 4, 4)])
@pytest.mark.parametrize("coupling", reference.COUPLINGS)
@pytest.mark.parametrize("estimator", [StratifiedCovariance, StratifiedGranger])
def test_the_objective_is_cvxpys(estimator, coupling, shape):
    factors = weights(shape)
    model = estimator(coupling=coupling, strength=0.3, alpha=0.2, link_weights=factors, **PLAIN)
    model.fit(X, strata=STRATA)
    total, links, constraints = 0, [], []
    for label, own in zip(zoo.LABELS, np.broadcast_to(factors, (4, 4, 4)), strict=True):
        x = X[label == STRATA]
        theta = cp.Variable((4, 4), symmetric=estimator is StratifiedCovariance)
        if estimator is StratifiedCovariance:
            total += cp.trace(x.T @ x / len(x) @ theta) - cp.log_det(theta)
        else:
            total += cp.sum_squares(x[1:] - x[:-1] @ theta.T) / (2 * len(x) - 2)
        links.append(cp.reshape(theta, (16, 1), order="C"))
        penalty, held = weighted_norms(links[-1], own)
        total, constraints = total + 0.2 * penalty, [*constraints, held]
    options = model.get_params() | {"alpha": 0.0}
    total += reference.shared_terms(links, np.eye(4, dtype=bool).ravel(), model.graph_, options)
    assert reference.relative_gap(model.objective_, reference.minimise(total, constraints)) < 1e-5
    assert not model.topology()[np.broadcast_to(np.isinf(factors), (4, 4, 4))].any()


@pytest.mark.parametrize("coupling", [None, "fused"])
@pytest.mark.parametrize("name", NETWORKS)
def test_equal_weights_scale_alpha_and_infinite_ones_are_zeros(name, coupling):
    factors, zeros = np.full((4, 4), 2.0), zoo.MODELS[name][1].get("zeros", np.zeros((4, 4), bool))
    factors[1, 0] = np.inf
    weighted = zoo.fitted(name, link_weights=factors, coupling=coupling)
    plain = zoo.fitted(name, alpha=0.1, zeros=zeros | np.isinf(factors), coupling=coupling)
    assert weighted.objective_ == pytest.approx(plain.objective_, rel=3e-6)
    assert not weighted.topology()[:, 1, 0].any()


@pytest.mark.parametrize("coupling", [None, "laplacian"])
@pytest.mark.parametrize("name", NETWORKS)
def test_without_alpha_infinite_weights_give_each_vertex_its_support(name, coupling):
    factors = np.ones((4, 4, 4))
    factors[2, 1, 0] = np.inf
    model = zoo.fitted(name, alpha=0.0, link_weights=factors, coupling=coupling)
    assert model.topology()[:, 1, 0].tolist() == [True, True, False, True]


@pytest.mark.parametrize("name", NETWORKS)
def test_alpha_max_follows_the_weights(name):
    factors = np.random.default_rng(1).uniform(0.5, 2, (4, 4, 4))
    model, X, _, strata = zoo.problem(name, link_weights=factors, coupling="laplacian", tol=1e-10)
    top = model.alpha_max(X, strata=strata)
    assert not model.set_params(alpha=1.001 * top).fit(X, strata=strata).topology().any()
    assert model.set_params(alpha=0.99 * top).fit(X, strata=strata).topology().any()


def test_a_data_frame_is_matched_by_name_and_saved(tmp_path):
    names, factors = list("abcd"), weights((4, 4))
    frame = pd.DataFrame(factors, names, names).loc[list("dbca"), list("cadb")]
    by_name, by_place = (
        StratifiedGranger(alpha=0.1, link_weights=w).fit(pd.DataFrame(X, columns=names))
        for w in (frame, factors)
    )
    np.testing.assert_array_equal(by_name.coef_, by_place.coef_)
    stratgm.save(by_name, tmp_path / "m.stratgm")
    pd.testing.assert_frame_equal(stratgm.load(tmp_path / "m.stratgm").link_weights, frame)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("adaptative", "'adaptive'"),
        (np.ones((3, 3)), r"give \(4, 4\) or \(4, 4, 4\)"),
        (-np.ones((4, 4)), "negative"),
        (np.full((4, 4), np.nan), "NaN"),
    ],
)
def test_bad_weights_are_named(value, message):
    with pytest.raises(ValueError, match=f"link_weights.*{message}"):
        zoo.fitted("covariance", link_weights=value)


def test_the_adaptive_penalty_follows_its_formula_on_an_orthogonal_design():
    """With one white regressor of variance 1, each round is a soft threshold."""
    x = np.random.default_rng(0).normal(size=(4000, 2))
    x[1:, 1] += 0.8 * x[:-1, 0]
    x[:, 1] /= x[:, 1].std()
    free = StratifiedGranger().fit(x).network()[0][1]["weight"]
    expected = free - 0.2
    for _ in range(2):
        expected = free - 0.2 * 0.2 / (0.2 + expected)
    found = StratifiedGranger(alpha=0.2, link_weights="adaptive").fit(x).network()[0][1]["weight"]
    assert found == pytest.approx(expected, abs=2e-3)


def test_tuned_with_the_adaptive_penalty_keeps_fewer_false_links():
    truth = datasets.make_granger(10, lags=1, n_vertices=1, density=0.15, random_state=0)
    x, false, found = truth.sample(400, random_state=0)[0], [], []
    for link_weights in (None, "adaptive"):
        grid = {"alpha": np.geomspace(0.01, 0.4, 10)}
        links = stratgm.Tuned(StratifiedGranger(link_weights=link_weights), grid).fit(x).topology()
        false.append((links & ~truth.topology).sum())
        found.append((links & truth.topology).sum())
    assert false[1] < false[0] / 2
    assert found[1] >= 0.85 * found[0]


@pytest.mark.parametrize("name", NETWORKS)
def test_the_adaptive_penalty_shrinks_less_and_resumes(name, tmp_path):
    options = {"link_weights": "adaptive", "checkpoint": tmp_path / "fit.zip"}
    first, again = zoo.fitted(name, **options), zoo.fitted(name, **options)
    assert again.objective_ == pytest.approx(first.objective_, rel=3e-6)
    assert first.score(X, strata=STRATA) > zoo.fitted(name).score(X, strata=STRATA)
