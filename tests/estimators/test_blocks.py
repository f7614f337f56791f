"""Links between blocks of variables, against CVXPY and the models without blocks."""

from itertools import product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import reference
import zoo

import stratgm
from stratgm import StratifiedCovariance, StratifiedGranger, graphs

X, STRATA, _ = zoo.data(n=5)
BLOCKS = ["u", "v", "u", "w", "v"]
MEMBERS = [[0, 2], [1, 4], [3]]
GRAPH = graphs.path(zoo.LABELS)
both = pytest.mark.parametrize("estimator", [StratifiedCovariance, StratifiedGranger])


def by_block(matrices):
    """Shape (9, entries), padded with zeros, from a vertex's matrices."""
    links = []
    for a, b in product(MEMBERS, repeat=2):
        entries = [cp.vec(matrix[a][:, b], order="C") for matrix in matrices]
        links.append(cp.hstack([*entries, np.zeros(1 + (4 - len(a) * len(b)) * len(matrices))]))
    return cp.vstack(links)


@both
@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("coupling", reference.COUPLINGS)
def test_the_objective_is_cvxpys(estimator, coupling, diagonal):
    options = {"center": "none", "standardize": False, "alpha": 0.8, "strength": 0.4}
    options |= {"penalize_diagonal": diagonal, "fuse_diagonal": diagonal, "coupling": coupling}
    options |= {"lags": 2} if estimator is StratifiedGranger else {"trace": 0.1, "ridge": 0.2}
    model = estimator(GRAPH, blocks=BLOCKS, **options).fit(X, strata=STRATA)
    total, links = 0, []
    for x in (X[label == STRATA] for label in zoo.LABELS):
        if estimator is StratifiedCovariance:
            matrices = [theta := cp.Variable((5, 5), symmetric=True)]
            total += cp.trace((x.T @ x / len(x) + 0.1 * np.eye(5)) @ theta) - cp.log_det(theta)
            total += 0.1 * cp.sum_squares(theta)
        else:
            matrices = [cp.Variable((5, 5)), cp.Variable((5, 5))]
            errors = x[2:] - x[1:-1] @ matrices[0].T - x[:-2] @ matrices[1].T
            total += cp.sum_squares(errors) / (2 * len(x) - 4)
        links.append(by_block(matrices))
    total += reference.shared_terms(links, np.eye(3, dtype=bool).ravel(), GRAPH, options)
    assert reference.relative_gap(model.objective_, reference.minimise(total)) < 1e-5


@both
def test_blocks_of_one_change_nothing(estimator):
    plain, single = (
        estimator(GRAPH, alpha=0.1, blocks=blocks).fit(X, strata=STRATA)
        for blocks in (None, range(5))
    )
    assert single.objective_ == pytest.approx(plain.objective_, rel=2e-6)
    np.testing.assert_array_equal(single.topology(), plain.topology())


@both
def test_the_networks_join_blocks_and_survive_saving(estimator, tmp_path):
    frame = pd.DataFrame(X, columns=list("abcde")).assign(group=STRATA)
    blocks = dict(reversed(list(zip("abcde", BLOCKS, strict=True))))
    options = {"coupling": "fused", "strength": 10.0, "by": "group", "zeros": [("w", "v")]}
    stratgm.save(estimator(alpha=0.22, blocks=blocks, **options).fit(frame), tmp_path / "m")
    model = stratgm.load(tmp_path / "m")
    assert (model.nodes_, model.blocks_) == (["u", "v", "w"], BLOCKS)
    assert list(model.network("a").nodes) == ["u", "v", "w"]
    assert set(model.link_table()["source"]) | set(model.link_table()["target"]) == {"u", "v"}
    assert model.compare("a", "b").equal == list(model.network("a").edges) != []
    entries = model.coef_[:, 0] if estimator is StratifiedGranger else model.precision_
    for (i, a), (j, b) in product(enumerate(MEMBERS), repeat=2):
        assert ((entries[0][np.ix_(a, b)] != 0) == (i == j or model.topology()[0, i, j])).all()


@both
@pytest.mark.parametrize("coupling", [None, "fused", "group"])
def test_alpha_max_is_where_the_last_link_goes(estimator, coupling):
    model = estimator(GRAPH, blocks=BLOCKS, coupling=coupling, strength=0.1, tol=1e-10)
    top = model.alpha_max(X, strata=STRATA)
    assert not model.set_params(alpha=1.001 * top).fit(X, strata=STRATA).topology().any()
    assert model.set_params(alpha=0.99 * top).fit(X, strata=STRATA).topology().any()


@both
@pytest.mark.parametrize("criterion", ["likelihood", "bic"])
def test_tuning_finds_the_link(estimator, criterion):
    model = estimator(GRAPH, blocks=BLOCKS, coupling="group", strength=0.05)
    tuned = stratgm.Tuned(model, ["alpha"], criterion=criterion).fit(X, strata=STRATA)
    assert tuned.topology().shape == (4, 3, 3)
    found = tuned.topology().sum(axis=0)  # block w is noise
    assert found[0, 1] > max(found[2].max(), found[:, 2].max()) or found[0, 1] == 4


def test_weights_and_refits_go_by_block_beside_inputs():
    weights = np.ones((2, 2))
    weights[0, 1] = np.inf
    options = {"exog": 3, "blocks": list("uvvu"), "alpha": 0.01, "link_weights": weights}
    model = StratifiedGranger(**options).fit(X).refit()
    assert model.topology()[0].tolist() == [[False, False], [True, False]]
    assert model.exog_coef_.all()


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([0, 1], "2 labels, but there are 5"),
        ({0: "u"}, "no label for 1, 2"),
        ([0, 1, None, 1, 1], "None for 2"),
        ("uvuwv", "one label per variable"),
    ],
)
def test_bad_blocks_are_named(blocks, message):
    with pytest.raises(ValueError, match=message):
        StratifiedCovariance(blocks=blocks).fit(X)


def test_a_block_with_more_variables_than_rows_is_refused():
    with pytest.raises(ValueError, match="no finite optimum.*blocks smaller"):
        StratifiedCovariance(alpha=0.1, blocks=[0, 0, 0, 0, 1]).fit(X[:3])
