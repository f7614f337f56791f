"""Paths that differ by group, and intervals for effects."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from path_models import RECURSIVE, TRUTH, covariance, frame, matrix, semidefinite_loss
from reference import minimise, relative_gap, shared_terms
from scipy import integrate, stats

import stratgm
from stratgm import IdentificationWarning, StratifiedSEM, Tuned, graphs

pytestmark = pytest.mark.filterwarnings("error::stratgm.IdentificationWarning")

PARTS = {"x": frame(matrix(3, ab=0.6, bc=0.5), 80, 1), "y": frame(matrix(3, ac=0.7, cb=0.4), 80, 2)}
OWN = {"x": "b ~ a; c ~ b + a", "y": "c ~ a; b ~ c"}
MASKS = np.array([matrix(3, ab=1, bc=1, ac=1), matrix(3, ac=1, cb=1)]) != 0


@pytest.mark.parametrize(
    ("coupling", "alpha"),
    [(None, 0.0), ("laplacian", 0.1), ("fused", 0.1), ("network", 0.0), ("group", 0.1)],
)
def test_each_group_may_have_its_own_paths(coupling, alpha):
    options = {"coupling": coupling, "strength": 0.2, "alpha": alpha, "standardize": False}
    model = StratifiedSEM(paths=OWN, center="stratum", **options).fit(PARTS)
    np.testing.assert_array_equal(model.topology(), MASKS)
    paths, total, constraints = [cp.Variable((3, 3)) for _ in OWN], 0, []
    for A, mask, part in zip(paths, MASKS, PARTS.values(), strict=True):
        S = covariance(part)
        value, cone = semidefinite_loss(A, S, np.linalg.eigvalsh(S)[0])
        total, constraints = total + value, [*constraints, *cone, A[~mask] == 0]
    links = [cp.reshape(A, (9, 1), order="C") for A in paths]
    total += shared_terms(links, np.eye(3, dtype=bool).ravel(), model.graph_, model.get_params())
    assert relative_gap(model.objective_, minimise(total, constraints)) < 1e-5


@pytest.mark.parametrize(
    "options",
    [
        {"paths": MASKS},
        {"zeros": ~MASKS},
        {"paths": OWN | {"y": "c ~ a; b ~ c + a"}, "zeros": {"y": [("a", "b")]}},
    ],
)
def test_masks_and_zeros_by_group(options):
    np.testing.assert_array_equal(StratifiedSEM(**options).fit(PARTS).topology(), MASKS)


@pytest.mark.filterwarnings("ignore::stratgm.selection.EdgeWarning")
def test_own_paths_are_tuned_and_saved(tmp_path):
    model = StratifiedSEM(paths=OWN, coupling=None, refit=True)
    top = model.alpha_max(PARTS)
    assert not model.set_params(alpha=top).fit(PARTS).coef_.any()
    assert model.set_params(alpha=0.98 * top).fit(PARTS).coef_.any()
    for criterion in ("likelihood", "bic"):
        best = Tuned(model, {"alpha": [0.01, top]}, criterion=criterion).fit(PARTS).best_estimator_
        np.testing.assert_array_equal(best.topology(), MASKS)
    stratgm.save(best, tmp_path / "model")
    table = stratgm.load(tmp_path / "model").difference_table("x", "y")
    assert table.equals(best.difference_table("x", "y"))
    assert table.query("source == 'c'")["first"].tolist() == [0]


def test_an_empty_group_may_have_any_path_that_another_has():
    model = StratifiedSEM(graphs.path(list("xzy")), paths=OWN).fit(PARTS)
    np.testing.assert_array_equal(model.topology()[1], MASKS.any(axis=0))
    assert set(model.summary(equal=True).effects().vertex) == {"x", "y"}
    with pytest.raises(ValueError, match="'z' has no rows"):
        model.difference_table("x", "z")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.set_params(paths={"x": OWN["x"]}).fit(PARTS), "no entry for 'y'"),
        (lambda m: m.set_params(zeros={"b": ["a"]}).fit(PARTS), "by group label, but 'b' is not"),
        (lambda m: m.set_params(paths=MASKS[:1]).fit(PARTS), "1 masks, but there are 2"),
        (lambda m: m.summary(equal="a ~ b"), "equal names the path from 'b' to 'a'"),
        (lambda m: m.summary(differ="c ~ q"), "differ: .*'q'"),
        (lambda m: m.summary().effects(95), "between 0 and 1"),
        (lambda m: m.summary().effects(draws=50), "at least 400"),
        (lambda m: m.difference_table("x", "x"), "name two groups"),
        (lambda m: m.set_params(paths=OWN["x"]).fit(PARTS["x"]).invariance_table(), "one group"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(StratifiedSEM(paths=OWN).fit(PARTS))


def test_the_invariance_test_is_near_the_likelihood_ratio_and_finds_the_changed_path():
    truths = [TRUTH[RECURSIVE] + matrix(cd=change) for change in (0, 0, 0.2)]
    parts = {k: frame(truth, 1000, k) for k, truth in enumerate(truths)}
    model = StratifiedSEM(paths=RECURSIVE, center="stratum").fit(parts)
    table, free = model.invariance_table(), model.summary()
    for row in table.itertuples():
        tied = model.summary(equal=[(row.source, row.target)])
        assert tied.degrees_of_freedom - free.degrees_of_freedom == row.degrees_of_freedom == 2
        # The two statistics differ by a share of order 1 / sqrt(rows).
        assert tied.chi_square - free.chi_square == pytest.approx(row.chi_square, rel=2 / 1000**0.5)
    assert table.query("adjusted_p_value < 0.05").target.tolist() == ["d"]
    assert table.adjusted_p_value.min() == pytest.approx(5 * table.p_value.min())


def test_a_path_that_alpha_removed_in_one_group_is_still_compared():
    parts = {"x": frame(matrix(2, ab=0.2), 100, 1), "y": frame(matrix(2, ab=0.3), 100, 2)}
    model = StratifiedSEM(paths="b ~ a", coupling=None, center="stratum")
    expected = model.fit(parts).difference_table("x", "y")
    assert model.set_params(alpha=0.95 * model.alpha_max_).fit(parts).topology().sum() == 1
    assert model.difference_table("x", "y").z.item() == pytest.approx(expected.z.item())


def test_drawn_intervals_are_quantiles_of_a_product_of_normals():
    summary = StratifiedSEM(paths="b ~ a; c ~ b").fit(PARTS["x"][:30]).summary()
    effects = summary.effects(0.9, draws=100_000)
    a, b = (
        stats.norm(r.estimate, r.std_error) for r in effects.query("kind == 'direct'").itertuples()
    )

    def below(value):
        def density(x):
            return a.pdf(x) * (b.cdf(value / x) if x > 0 else b.sf(value / x))

        return integrate.quad(density, *a.interval(1 - 1e-9))[0]

    row = effects.query("kind == 'indirect'").iloc[0]
    assert (below(row.lower), below(row.upper)) == pytest.approx((0.05, 0.95), abs=0.003)
    assert row.upper - row.estimate > 1.1 * (row.estimate - row.lower)
    assert effects.equals(pickle.loads(pickle.dumps(summary)).effects(0.9, draws=100_000))
    assert "indirect" in str(summary)


def test_only_effects_that_are_not_identified_lose_their_intervals():
    model = StratifiedSEM(paths="a ~ b; b ~ a; d ~ c; e ~ d", alpha=0.01)
    model.fit(frame(matrix(ab=0.5, cd=0.5, de=0.5)))
    with pytest.warns(IdentificationWarning):
        summary = model.summary()
    for effects in (summary.effects(), summary.effects(draws=1000)):
        np.testing.assert_array_equal(effects.lower.isna(), effects.target.isin(["a", "b"]))
