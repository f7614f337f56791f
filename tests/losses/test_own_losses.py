"""The prox from a gradient, and the checker."""

import runpy
import threading
from pathlib import Path

import cvxpy as cp
import linear_reference as linear
import numpy as np
import pytest
import reference
from sklearn.exceptions import ConvergenceWarning

import stratgm
from stratgm import graphs
from stratgm.kernels._packing import Packing
from stratgm.losses import Layout, Loss, check_loss, linear_loss
from stratgm.losses._gaussian import GaussianLoss

EXAMPLE = Path(__file__).parents[2] / "examples" / "custom_loss.py"


class Bowl(Loss):
    """``(x - centre)' H (x - centre) / 2``, inside a box."""

    per_vertex = ("H", "centre")

    def __init__(self, bound=np.inf, metric=1.0, spread=1.0):
        rng = np.random.default_rng(0)
        super().__init__([3, 0, 1, 5, 2], Layout([1] * 4, metric=metric))
        roots = rng.normal(size=(5, 6, 4)) * np.geomspace(1, spread, 4)
        self.H, self.centre = roots.transpose(0, 2, 1) @ roots, rng.normal(size=(5, 4))
        self.bound, self.calls = bound, 0

    def value(self, theta):
        self.calls += 1
        x = theta - self.centre
        values = np.einsum("ki,kij,kj->k", x, self.H, x) / 2
        return np.where((np.abs(theta) <= self.bound).all(axis=1), values, np.inf)

    def gradient(self, theta):
        return np.einsum("kij,kj->ki", self.H, theta - self.centre)

    def exact(self, v, step):
        H, metric = step[:, None, None] * self.H, self.layout.metric
        rhs = H @ self.centre[..., None] + (metric * v)[..., None]
        return np.linalg.solve(H + np.diag(metric), rhs)[..., 0]


class GradientOnly(Loss):
    per_vertex = ("inner",)

    def __init__(self, inner):
        super().__init__(inner.counts, inner.layout)
        self.inner = inner

    def take(self, vertices):
        return GradientOnly(self.inner.take(vertices))

    def value(self, theta):
        return self.inner.value(theta)

    def gradient(self, theta):
        return self.inner.gradient(theta)

    def start(self):
        return self.inner.start()


def built_in(kind):
    X, y, vertex, weight = linear.data(kind)
    return linear_loss(X, y, vertex, 5, sample_weight=weight, **linear.OPTIONS[kind])


@pytest.mark.parametrize("spread", [1, 1e3])
@pytest.mark.parametrize("metric", [1.0, [1, 4, 0.25, 16]])
def test_the_default_prox_matches_a_closed_form(metric, spread):
    loss, rng = Bowl(metric=metric, spread=spread), np.random.default_rng(1)
    for step in ([1, 0, 1e-6, 30, 1e9], [0, 0, 2, 1e4, 0.1]):
        v, step = rng.normal(size=(5, 4)), np.array(step, float)
        np.testing.assert_allclose(loss.prox(v, step, 0.0), loss.exact(v, step), atol=1e-8)


def test_the_default_prox_uses_its_accuracy_and_its_last_result():
    v, step = np.random.default_rng(1).normal(size=(5, 4)), np.full(5, 3.0)
    tight, loose = Bowl(), Bowl()
    tight.prox(v, step, 0.0)
    errors = np.linalg.norm(loose.prox(v, step, 1e-2) - loose.exact(v, step), axis=1)
    assert (errors <= 1e-2 * np.linalg.norm(np.c_[v, loose.centre], axis=1)).all()
    assert loose.calls < tight.calls
    cold, tight.calls = tight.calls, 0
    tight.prox(v + 1e-4, step, 1e-6)
    assert tight.calls < cold / 2


def test_a_box_domain_with_the_optimum_on_its_edge():
    loss, theta = Bowl(bound=0.5), cp.Variable((5, 4))
    v = np.random.default_rng(1).normal(size=(5, 4))
    np.testing.assert_allclose(loss.prox(v, np.zeros(5), 0.0), v.clip(-0.5, 0.5), atol=1e-10)
    objective = linear.laplacian_energy(theta)
    for k, count in enumerate(loss.counts):
        objective += count * cp.quad_form(theta[k] - loss.centre[k], loss.H[k]) / 2
    optimum = reference.minimise(objective, [cp.abs(theta) <= 0.5])
    fit = stratgm.solve(loss, linear.GRAPH, weighting="count")
    assert reference.relative_gap(fit.objective, optimum) < 1e-5
    assert 0.499 < np.abs(fit.theta).max() <= 0.5


@pytest.mark.parametrize("coupling", ["laplacian", "fused"])
@pytest.mark.parametrize("kind", ["squared", "poisson", "huber", "softmax"])
def test_a_gradient_is_enough_for_the_built_in_losses(kind, coupling):
    loss, options = built_in(kind), {"coupling": coupling, "strength": 0.2}
    fits = [stratgm.solve(each, linear.GRAPH, **options) for each in (loss, GradientOnly(loss))]
    assert reference.relative_gap(fits[1].objective, fits[0].objective) < 1e-5


def test_a_gradient_is_enough_for_a_log_determinant():
    packing, rows = Packing(3, False), np.random.default_rng(0).normal(size=(5, 8, 3))
    covariances, identity = packing.pack(rows.mT @ rows / 8), packing.pack(np.eye(3)[None])[0]
    loss = GaussianLoss(covariances, np.full(5, 8), packing, np.ones(3), identity)
    fits = [stratgm.solve(each, linear.GRAPH, strength=0.1) for each in (loss, GradientOnly(loss))]
    assert reference.relative_gap(fits[1].objective, fits[0].objective) < 1e-5


class Ball(Bowl):
    def value(self, theta):
        return np.where((theta**2).sum(axis=1) <= 0.25, super().value(theta), np.inf)


def test_what_the_default_prox_cannot_solve_is_said():
    v, step = np.ones((5, 4)), np.full(5, 10.0)
    with pytest.warns(ConvergenceWarning, match="not a bound on one parameter"):
        Ball().prox(v, step, 0.0)
    with pytest.warns(ConvergenceWarning, match="must be differentiable"):
        GradientOnly(built_in("quantile")).prox(v, step, 0.0)
    with pytest.raises(ValueError, match=r"define start\(\)"):
        Bowl(bound=-1).prox(v, step, 0.0)


@pytest.mark.parametrize("kind", linear.KINDS)
def test_the_built_in_losses_pass_the_checker(kind):
    assert check_loss(built_in(kind)) is None


def bowl_with(**methods):
    return type("Faulty", (Bowl,), methods)(metric=[1, 4, 1, 1])


def test_correct_losses_pass_the_checker():
    closed_form = bowl_with(prox=lambda self, v, step, accuracy: self.exact(v, step))
    for loss in (Bowl(), Bowl(bound=0.5), closed_form):
        check_loss(loss)
        assert loss.calls == 0  # the caller's object is left alone


def shifted(self, vertices):
    block = Loss.take(self, slice(vertices.stop - vertices.start))
    block.counts = self.counts[vertices]
    return block


def without_centre(self, vertices):
    block = Loss.take(self, vertices)
    block.centre = self.centre
    return block


def in_place(self, v, step, accuracy):
    v[:] = self.exact(v, step)
    return v


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"gradient": lambda s, x: Bowl.gradient(s, x) * [1, 1, 1.01, 1]}, "along column 2"),
        ({"gradient": lambda s, x: Bowl.gradient(s, x).T}, r"shape \(4, 5\), not \(5, 4\)"),
        ({"gradient": Loss.gradient}, "must define prox or gradient"),
        ({"value": lambda s, x: -Bowl.value(s, x)}, "not convex"),
        ({"value": lambda s, x: np.sqrt(x[:, 0])}, "return inf outside the domain"),
        ({"prox": lambda s, v, step, _: s.exact(v, 1.02 * step)}, "prox is wrong.*metric"),
        ({"prox": lambda s, v, step, _: s.exact(v, step) * (step / step)[:, None]}, "step is 0"),
        ({"prox": in_place}, "writes to its argument"),
        ({"per_vertex": ("H",)}, "probably lacks 'centre'"),
        ({"per_vertex": "H"}, "must be a tuple"),
        ({"per_vertex": ("H", "centre", "bound")}, "'bound', which does not have one entry"),
        ({"take": shifted, "per_vertex": ("H", "middle")}, "'middle', which is no attr"),
        ({"take": shifted}, "other results. Check take"),
        ({"take": lambda s, r: s}, r"take\(slice\(0, 2\)\) does not have the counts"),
        ({"take": lambda s, r: None}, "must return a loss"),
        ({"take": lambda s, r: s.rows[r]}, "take.* raised AttributeError"),
        ({"take": without_centre}, "does not slice 'centre'"),
    ],
)
def test_the_checker_names_the_fault(methods, message):
    with pytest.raises(ValueError, match=message):
        check_loss(bowl_with(**methods))


def test_only_the_checker_holds_a_loss_with_its_own_take_to_per_vertex():
    loss = GradientOnly(Bowl())
    assert stratgm.solve(loss, graphs.path(5)).converged
    with pytest.raises(ValueError, match="'inner', which does not have one entry"):
        check_loss(loss)


def test_the_checker_names_what_cannot_be_pickled():
    loss = Bowl()
    loss.lock, loss.function = threading.Lock(), lambda x: x
    with pytest.raises(ValueError, match="cannot run on Ray: its attribute 'lock' cannot"):
        check_loss(loss)


def weibull():
    example, graph = runpy.run_path(str(EXAMPLE)), graphs.grid(load=3, heat=3)
    _, times, failed = example["simulate"](graph, np.random.default_rng(0))
    return example["Weibull"](times, failed), graph


def test_the_example_reaches_cvxpys_optimum():
    loss, graph = weibull()
    check_loss(loss)
    theta = cp.Variable((9, 2))
    z = theta[:, :1] + cp.multiply(theta[:, 1:], loss.log_times)
    terms = cp.exp(z) - cp.multiply(loss.failed, z + cp.log(theta[:, 1:]))
    objective = cp.sum(cp.multiply(loss.share > 0, terms)) + linear.laplacian_energy(theta, graph)
    fit = stratgm.solve(loss, graph, weighting="count")
    assert reference.relative_gap(fit.objective, reference.minimise(objective)) < 1e-5


def test_the_example_runs_unchanged_on_ray(ray_session):
    fits = [stratgm.solve(*weibull(), backend=backend) for backend in ("local", "ray")]
    np.testing.assert_allclose(fits[1].theta, fits[0].theta, atol=1e-6)
