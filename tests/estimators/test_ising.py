"""The Ising model against CVXPY, logistic regression, enumeration and linear programming."""

import itertools

import numpy as np
import optima
import pandas as pd
import pytest
import reference
from scipy import optimize, special

from stratgm import StratifiedIsing, Tuned, graphs
from stratgm.estimators._ising import _estimates, _sampling
from stratgm.losses import _ising, check_loss

GRAPH = graphs.path(3)


def answers(n_rows=180, n=4, seed=0):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(n_rows, n))
    noise[:, 1:] += 0.9 * noise[:, :-1]
    return 1.0 * (noise > np.linspace(-0.5, 1.0, n)), rng.integers(3, size=n_rows)


@pytest.mark.parametrize(
    "options",
    [
        *({"coupling": coupling} for coupling in reference.COUPLINGS),
        {"coupling": "fused", "fuse_diagonal": False, "penalize_diagonal": True},
        {"weighting": "count", "ridge": 0.5, "alpha": 1.0},
    ],
    ids=str,
)
def test_the_optimum_is_cvxpys(options):
    X, strata = answers()
    model = StratifiedIsing(GRAPH, **{"alpha": 0.02, "strength": 0.01} | options)
    best, theta = optima.ising(model, X, strata)
    assert reference.relative_gap(model.fit(X, strata=strata).objective_, best) < 2e-6
    model.set_params(tol=1e-10).fit(X, strata=strata)
    np.testing.assert_allclose(model.interaction_, theta, atol=2e-3)


def test_a_vertex_without_rows_borrows_from_its_neighbours():
    X, strata = answers()
    strata[strata == 1] = 0
    model = StratifiedIsing(GRAPH, alpha=0.01, strength=0.1, tol=1e-10).fit(X, strata=strata)
    np.testing.assert_allclose(model.interaction_, optima.ising(model, X, strata)[1], atol=2e-3)


def test_two_items_give_the_log_odds_ratio_of_their_table():
    X = np.array([[0, 0], [0, 1], [1, 0], [1, 1]], bool)
    model = StratifiedIsing(tol=1e-12).fit(X, sample_weight=[40, 10, 20, 30])
    expected = np.log([[20 / 40, 6.0], [6.0, 10 / 40]])
    np.testing.assert_allclose(model.interaction_[0], expected, atol=1e-5)


@pytest.mark.parametrize("rows_per_item", [0, 10**6], ids=["Hessians", "rows"])
def test_the_loss_and_both_kinds_of_prox(monkeypatch, rows_per_item):
    monkeypatch.setattr(_ising, "ROWS_PER_ITEM", rows_per_item)
    X, strata = answers()
    model = StratifiedIsing(graphs.path(4), alpha=0.1)
    loss = model._problem(model._summary(X, strata=strata)).loss
    check_loss(loss)
    theta = loss.start() + 0.3 * loss.layout.diagonal
    np.testing.assert_allclose(
        loss.gradient(theta), loss.derivatives(np.arange(4), theta)[1], atol=1e-14
    )


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("coupling", ["laplacian", "fused", "group"])
def test_alpha_max_is_where_the_last_link_goes(coupling, diagonal):
    X, strata = answers()
    model = StratifiedIsing(GRAPH, coupling=coupling, strength=0.02, penalize_diagonal=diagonal)
    top = model.alpha_max(X, strata=strata)
    assert not model.set_params(alpha=1.001 * top).fit(X, strata=strata).topology().any()
    assert model.set_params(alpha=0.97 * top).fit(X, strata=strata).topology().any()


def joint(theta):
    states = np.array(list(itertools.product([0, 1], repeat=len(theta))))
    return states, special.softmax(((states @ np.triu(theta)) * states).sum(axis=1))


def test_probabilities_scores_and_samples_are_those_of_the_joint_distribution():
    X, strata = answers()
    model = StratifiedIsing(GRAPH, strength=0.05).fit(X, strata=strata)
    states, chances = joint(model.interaction_[2])
    bits, index = 2 ** np.arange(4)[::-1], np.arange(16)[:, None]
    expected = chances[index | bits] / (chances[index | bits] + chances[index & ~bits])
    np.testing.assert_allclose(model.conditional_probability(states, strata=[2] * 16), expected)
    scores = np.log(np.where(states, expected, 1 - expected)).sum(axis=1)
    np.testing.assert_allclose(model.score_samples(states, strata=[2] * 16), scores)
    drawn = model.sample(20_000, strata=[0, 2], random_state=0)[20_000:]
    np.testing.assert_allclose(np.bincount(drawn @ bits) / len(drawn), chances, atol=0.01)


def test_sampling_many_items_gives_each_mode_its_share():
    """All links are equal, so the number of ones has a known law; a chain never changes mode."""
    n, link = 24, 0.8
    theta = np.full((n, n), link)
    np.fill_diagonal(theta, threshold := -link * (n - 1) / 2 + 0.06)
    ones = np.arange(n + 1)
    law = special.comb(n, ones) * np.exp(threshold * ones + link * ones * (ones - 1) / 2)
    drawn = _sampling.draw(theta, 4000, np.random.default_rng(0)).sum(axis=1)
    assert np.mean(drawn > n / 2) == pytest.approx(law[ones > n / 2].sum() / law.sum(), abs=0.03)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([-1, 1], "column 'b' of X has -1 at row 0. Recode it, as in X == 1"),
        ([0, 1, 9], "has 9 at row 2. If 9 stands for no answer"),
        ([0.5, 1, 2, 3], "has 0.5 at row 0. Cut it"),
    ],
)
def test_items_that_are_not_binary_are_refused(values, message):
    good = pd.DataFrame(answers(n=2)[0], columns=["a", "b"])
    bad = good.assign(b=np.resize(values, len(good)))
    for call in (StratifiedIsing().fit, StratifiedIsing().fit(good).score):
        with pytest.raises(ValueError, match=message):
            call(bad)


def test_a_constant_item_needs_a_neighbour_or_a_ridge():
    X, strata = answers()
    X[strata == 1, 2] = 1
    with pytest.raises(ValueError, match="item 2 is always 1 in vertex 1"):
        StratifiedIsing(GRAPH, coupling="group", alpha=0.1).fit(X, strata=strata)
    for options in ({"coupling": "fused"}, {"coupling": None, "ridge": 0.01}):
        assert StratifiedIsing(GRAPH, alpha=0.1, **options).fit(X, strata=strata).converged_


def test_an_empty_cell_needs_a_penalty_on_its_link():
    X, _ = answers()
    X[:, 3] *= X[:, 2]  # asked only after a yes
    free = np.ones((4, 4))
    free[2, 3] = free[3, 2] = 0
    for options in ({}, {"alpha": 0.01, "link_weights": free}):
        with pytest.raises(ValueError, match="no row in the data has 3 = 1 together with 2 = 0"):
            StratifiedIsing(**options).fit(X)
    for options in ({"alpha": 0.01}, {"zeros": [(2, 3)]}):
        assert StratifiedIsing(**options).fit(X).converged_


def is_separated(X):
    """Whether some symmetric direction raises a margin and lowers none."""
    n, columns = X.shape[1], []
    for i, j in zip(*np.triu_indices(n), strict=True):
        change = np.zeros_like(X)
        change[:, i], change[:, j] = (1, 1) if i == j else (X[:, j], X[:, i])
        columns.append((change * (2 * X - 1)).ravel())
    A = np.array(columns).T
    return optimize.linprog(-A.sum(axis=0), -A, np.zeros(len(A)), bounds=(-1, 1)).fun < -1e-6


def test_a_fit_is_refused_exactly_if_the_rows_are_separated():
    outcomes = []
    for seed in range(40):
        X = 1.0 * (np.random.default_rng(seed).random((12 + seed // 4, 6)) < 0.5)
        try:
            StratifiedIsing(tol=1e-2).fit(X)
            outcomes.append("fitted")
        except ValueError as error:
            outcomes.append("Newton" if "perfectly" in str(error) else "counts")
        assert (outcomes[-1] != "fitted") == is_separated(X)
    assert set(outcomes) == {"fitted", "Newton", "counts"}


@pytest.mark.parametrize("criterion", ["likelihood", "ebic"])
def test_tuning_finds_a_chain(criterion):
    theta = 2.0 * (np.eye(6, k=1) + np.eye(6, k=-1) - np.eye(6))
    X = _sampling.draw(theta, 1500, np.random.default_rng(0))
    found = Tuned(StratifiedIsing(), ["alpha"], criterion=criterion, random_state=0).fit(X)
    weights = found.best_estimator_.topology(threshold=0.5 * (criterion == "likelihood"))[0]
    np.testing.assert_array_equal(weights, theta > 0)


@pytest.mark.parametrize("backend", ["local", pytest.param("ray", marks=pytest.mark.ray)])
def test_parquet_files_give_the_same_fit(tmp_path, request, backend):
    if backend == "ray":
        request.getfixturevalue("ray_session")
    X, strata = answers()
    frame = pd.DataFrame(X.astype(bool), columns=list("abcd")).assign(group=strata)
    for part in range(2):
        frame[part::2].to_parquet(tmp_path / f"{part}.parquet", index=False)
    options = {"by": "group", "strength": 0.05, "tol": 1e-9}
    expected = StratifiedIsing(GRAPH, **options).fit(frame)
    model = StratifiedIsing(GRAPH, backend=backend, **options).fit(tmp_path)
    np.testing.assert_allclose(model.interaction_, expected.interaction_, atol=1e-3)
    assert model.score(tmp_path) == pytest.approx(expected.score(frame), rel=1e-5)
    assert model.alpha_max(tmp_path) == pytest.approx(expected.alpha_max(frame), rel=1e-5)


def estimates(X, support, vertex=None):
    vertex = np.zeros(len(X), int) if vertex is None else vertex
    rows = _ising.distinct_rows(X, vertex, np.ones(len(X)), vertex.max() + 1)
    return _estimates.link_estimates(rows, support)


@pytest.mark.parametrize(("linked", "size"), [(False, 0.6), (True, 0.6), (True, 2.8)])
def test_an_unshrunk_link_is_the_log_odds_ratio_with_woolfs_variance(linked, size):
    X = _sampling.draw(np.array([[-1, size], [size, -2]]), 4000, np.random.default_rng(0))
    cells = pd.crosstab(X[:, 0], X[:, 1]).to_numpy()
    values, variances = estimates(X, np.full((2, 2), linked))
    assert values[0, 0, 1] == pytest.approx(np.log(cells).ravel() @ [1, -1, -1, 1], rel=0.02)
    assert variances[0, 1, 0] == pytest.approx((1 / cells).sum(), rel=0.05)


def test_unshrunk_links_are_calibrated_also_for_rare_answers():
    rng, chain = np.random.default_rng(0), np.eye(8, k=1, dtype=bool)
    theta = 1.2 * (chain | chain.T) + np.diag([-1, -1, -1, -2, -3, -4, -4, -4])
    X, vertex = _sampling.draw(theta, 30_000, rng), np.repeat(np.arange(100), 300)
    values, variances = estimates(X, chain, vertex)
    z = (values - theta) / np.sqrt(variances)
    absent = z[:, np.tri(8, k=-2, dtype=bool)]
    assert 0.02 < np.mean(np.abs(absent) > 1.96) < 0.06
    assert np.mean(np.abs(absent) > 3) < 0.005
    assert z[:, [1, 2, 3], [0, 1, 2]].std() == pytest.approx(1, abs=0.12)
    assert abs(z[:, [1, 2, 3], [0, 1, 2]].mean()) < 0.15
