"""Each penalty against CVXPY, and the checker."""

import cvxpy as cp
import linear_reference as linear
import numpy as np
import pytest
import reference

import stratgm
from stratgm import penalties as pen
from stratgm.losses import Layout, linear_loss

ROOT = np.random.default_rng(0).normal(size=(2, 3))
SLOPES = slice(-1)

# Each penalty, with its value and its constraints for the rows of a CVXPY variable.
CASES = {
    "l1": (pen.L1(0.2, columns=SLOPES), lambda x: (0.2 * cp.sum(cp.abs(x[:, :3])), [])),
    "l2": (pen.L2(0.5), lambda x: (0.5 * cp.sum(cp.norm(x, axis=1)), [])),
    "ridge": (pen.Ridge(0.4, columns=[3, 0]), lambda x: (0.2 * cp.sum_squares(x[:, [0, 3]]), [])),
    "elastic net": (
        pen.ElasticNet(0.4, l1_ratio=0.25),
        lambda x: (0.1 * cp.sum(cp.abs(x)) + 0.15 * cp.sum_squares(x), []),
    ),
    "quadratic": (
        pen.Quadratic(ROOT.T @ ROOT, [0.1, 0, -0.1], columns=SLOPES),
        lambda x: (cp.sum_squares(x[:, :3] @ ROOT.T) / 2 + 0.1 * cp.sum(x[:, 0] - x[:, 2]), []),
    ),
    "negative log": (pen.NegativeLog(0.05), lambda x: (-0.05 * cp.sum(cp.log(x)), [])),
    "non-negative": (pen.NonNegative(columns=SLOPES), lambda x: (0, [x[:, :3] >= 0])),
    "box": (
        pen.Box(-0.05, [0.4, np.inf, 0.4], columns=[True, True, True, False]),
        lambda x: (0, [x[:, :3] >= -0.05, x[:, [0, 2]] <= 0.4]),
    ),
    "simplex": (pen.Simplex(), lambda x: (0, [x >= 0, cp.sum(x, axis=1) == 1])),
}
MIXTURES = [["l1", "box"], ["simplex", "box"], ["box", "simplex", "l1"], ["l2", "non-negative"]]


def solved(names, kind="squared", **options):
    X, y, vertex, weight = linear.data(kind)
    loss = linear_loss(X, y, vertex, 5, sample_weight=weight, **linear.OPTIONS[kind])
    penalties = [CASES[name][0] for name in names]
    return stratgm.solve(loss, linear.GRAPH, penalties=penalties, **options)


@pytest.mark.parametrize("kind", ["squared", "logistic"])
@pytest.mark.parametrize("names", [[name] for name in CASES] + MIXTURES, ids=" and ".join)
def test_solve_reaches_cvxpys_optimum_and_constraints_hold(names, kind):
    theta = cp.Variable((5, 4))
    objective = linear.losses(kind, *linear.data(kind), theta) + linear.laplacian_energy(theta)
    values, constraints = zip(*(CASES[name][1](theta) for name in names), strict=True)
    objective, constraints = objective + sum(values), sum(constraints, [])
    fit = solved(names, kind)
    assert reference.relative_gap(fit.objective, reference.minimise(objective, constraints)) < 1e-5
    theta.value = fit.theta
    assert objective.value == pytest.approx(fit.objective, rel=1e-9)
    for constraint in constraints:
        is_equality = isinstance(constraint, cp.constraints.Equality)
        assert constraint.violation().max() <= 2e-13 * is_equality


def test_zeros_and_shared_values_survive_a_constraint():
    theta = solved(["l1", "box"], coupling="fused", strength=10).theta
    assert (theta == theta[0]).all()
    assert theta[0, 2] == 0
    assert theta[0, 1] == pytest.approx(-0.05)


def test_l1_is_entrywise_whatever_the_links():
    X, y, vertex, weight = linear.data("squared")
    loss = linear_loss(X, y, vertex, 5, sample_weight=weight)
    loss.layout, loss.balance = Layout([2, 2]), np.ones(4)
    fit = stratgm.solve(loss, linear.GRAPH, penalties=[CASES["l1"][0]])
    assert fit.objective == pytest.approx(solved(["l1"]).objective, rel=1e-5)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("scale", [1e-4, 1, 1e5])
def test_the_penalties_pass_the_checker(name, scale):
    assert pen.check_penalty(CASES[name][0], 4, scale=scale) is None


class Hinge(pen.Penalty):
    def value(self, theta):
        return np.maximum(theta, 0).sum(axis=1)

    def prox(self, v, step):
        return v - v.clip(0, step[:, None])


def non_negative(self, theta):
    return np.where((theta >= 0).all(axis=1), 0, np.inf)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"prox": lambda s, v, step: Hinge.prox(s, v, 0.99 * step)}, "does not minimise"),
        ({"prox": lambda s, v, step: v - v.clip(0, step)}, "prox raised"),
        ({"prox": lambda s, v, step: Hinge.prox(s, v, 0 * step + step.mean())}, "some rows alone"),
        ({"prox": lambda s, v, step: Hinge.prox(s, v, step) * v / v}, "not finite"),
        ({"value": lambda s, x: np.maximum(x, 0).sum()}, r"returned shape \(\)"),
        ({"value": lambda s, x: np.sqrt(np.abs(x)).sum(axis=1)}, "not convex"),
        ({"value": non_negative}, "where value is infinite"),
        ({"value": non_negative, "prox": lambda s, v, step: np.abs(v)}, "does not minimise"),
        ({"__init__": lambda s: setattr(s, "rows", (k for k in ()))}, "attribute 'rows'"),
    ],
)
def test_the_checker_names_the_fault(methods, message):
    pen.check_penalty(Hinge(), 3)
    with pytest.raises(ValueError, match=message):
        pen.check_penalty(type("Faulty", (Hinge,), methods)(), 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pen.L1(-1), "weight must be"),
        (lambda: pen.ElasticNet(1, l1_ratio=2), "l1_ratio"),
        (lambda: pen.NegativeLog(0), "NonNegative"),
        (lambda: pen.Quadratic([[1, 2], [2, 1]]), "not convex"),
        (lambda: pen.Quadratic([[1, 1], [0, 1]]), "symmetric"),
        (lambda: pen.Box(1, 0), "no number lies between"),
        (lambda: pen.Box(0, [1, 1]).value(np.eye(3)), "for 2 columns but applies to 3"),
        (lambda: pen.L1(1, columns=[5]).value(np.eye(3)), "parameter's 3 columns"),
        (lambda: pen.Simplex(0), "total must be"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
