"""`stratgm.solve` on a loss whose answers are known, and the promise of ``converged``."""

import io
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import cvxpy as cp
import numpy as np
import pytest
import reference
import zoo

import stratgm
from stratgm import _progress, graphs
from stratgm.distributed._backend import Backend
from stratgm.distributed._division import Division, balanced_ranges
from stratgm.distributed._local import Threads
from stratgm.graphs._laplacian import LaplacianSystems
from stratgm.losses import Loss
from stratgm.penalties import LinkNorm, _centers


class Quadratic(Loss):
    """``sum(curvatures * (theta - targets)**2) / 2``, which tells the solver no curvature."""

    per_vertex = ("targets", "curvatures")

    def __init__(self, counts, targets, curvatures):
        super().__init__(counts, targets.shape[1])
        self.targets, self.curvatures = targets, curvatures

    def value(self, theta):
        return (self.curvatures * (theta - self.targets) ** 2).sum(axis=1) / 2

    def prox(self, v, step, accuracy):
        pull = step[:, None] * self.curvatures
        return (v + pull * self.targets) / (1 + pull)


def quadratic(seed, n_vertices, size=4, spread=1.0, empty=0.3):
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, 9, n_vertices) * (rng.random(n_vertices) >= empty)
    counts[0] = 3
    shape = (n_vertices, size)
    return Quadratic(counts, rng.normal(size=shape), 10 ** rng.uniform(-spread, spread, shape))


def laplacian_optimum(loss, graph):
    pull = reference.loss_weights(loss.counts)[:, None] * loss.curvatures
    L = graph.laplacian().toarray()
    columns = zip(pull.T, loss.targets.T, strict=True)
    return np.column_stack([np.linalg.solve(L + np.diag(p), p * t) for p, t in columns])


@pytest.mark.parametrize("method", ["kronecker", "factorization", "multigrid", "diagonal"])
def test_every_preconditioner_gives_the_linear_systems_answer(method, monkeypatch):
    monkeypatch.setattr(_centers, "LaplacianSystems", lambda g, n: LaplacianSystems(g, n, method))
    graph = graphs.product(a=graphs.path(15), b=graphs.cycle(12))
    loss, strength = quadratic(0, len(graph)), {"a": 30.0, "b": 0.5}
    solution = stratgm.solve(loss, graph, strength=strength, tol=1e-12)
    expected = laplacian_optimum(loss, graph.scaled(strength))
    np.testing.assert_allclose(solution.theta, expected, atol=1e-5)


@pytest.mark.parametrize("seed", range(40))
def test_converged_keeps_its_promise(seed):
    rng = np.random.default_rng(seed)
    shape = [graphs.path(12), graphs.grid(3, 4), graphs.complete(5), graphs.star(8)][seed % 4]
    graph = graphs.Graph(len(shape), shape.edges, 10 ** rng.uniform(-2, 2, shape.n_edges))
    coupling = reference.COUPLINGS[seed % 5]
    loss = quadratic(seed, len(graph), spread=seed % 3, empty=0.3 * (seed % 5 < 3))
    strength, alpha = 10 ** rng.uniform(-2, 1), rng.choice([0, 0.3])

    theta = cp.Variable((len(graph), 4))
    pull = reference.loss_weights(loss.counts)[:, None] * loss.curvatures
    options = {"alpha": alpha, "strength": strength, "coupling": coupling}
    options |= {"fuse_diagonal": True, "penalize_diagonal": False}
    links = [theta[k][:, None] for k in range(len(graph))]
    objective = cp.sum(cp.multiply(pull, (theta - loss.targets) ** 2)) / 2
    objective += reference.shared_terms(links, np.zeros(4, bool), graph, options)
    optimum = reference.minimise(objective)

    # The same problem in other units of the parameter, and with its objective scaled up.
    unit, factor = rng.choice([1e-6, 1, 1e6]), rng.choice([1, 1e4])
    loss = Quadratic(loss.counts, loss.targets * unit, loss.curvatures * factor / unit**2)
    for tol in (1e-3, 1e-6):
        solution = stratgm.solve(
            loss,
            graph,
            penalties=[LinkNorm(alpha * factor / unit)],
            coupling=coupling,
            strength=strength * factor / unit ** (1 + (coupling == "laplacian")),
            tol=tol,
        )
        theta.value = solution.theta / unit
        assert solution.converged
        assert solution.objective / factor == pytest.approx(objective.value, abs=1e-9)
        assert reference.relative_gap(objective.value, optimum) <= 10 * tol


@pytest.mark.parametrize("coupling", ["laplacian", "fused", "network"])
@pytest.mark.parametrize("name", zoo.MODELS)
def test_the_promise_holds_with_edge_weights_from_tiny_to_huge(name, coupling):
    graph = graphs.Graph(zoo.LABELS, [(0, 1), (1, 2), (2, 3), (0, 2)], [1e12, 1e-6, 0.3, 1e-3])
    default = zoo.fitted(name, graph=graph, coupling=coupling)
    tight = zoo.fitted(name, graph=graph, coupling=coupling, tol=1e-9)
    assert reference.relative_gap(default.objective_, tight.objective_) <= 1e-5


class Blocks(Backend):
    @contextmanager
    def _open(self, job, n_jobs):
        with ThreadPoolExecutor(2) as pool:
            division = Division(balanced_ranges(job.vertex_work(), 4), 2)
            yield Threads(job, division, balanced_ranges(job.link_sizes(), 3), pool)


@pytest.mark.parametrize("coupling", reference.COUPLINGS)
def test_iterates_do_not_depend_on_the_blocks(coupling):
    loss, graph = quadratic(1, 9, size=7, empty=0), graphs.grid(3, 3)
    options = {"coupling": coupling, "strength": 0.3, "penalties": [LinkNorm(0.2)]}
    whole = stratgm.solve(loss, graph, **options)
    split = stratgm.solve(loss, graph, backend=Blocks(), **options)
    assert split.n_iter == whole.n_iter
    np.testing.assert_allclose(split.theta, whole.theta, atol=1e-7)


def test_a_solution_warm_starts_a_problem_with_other_terms():
    loss, graph = quadratic(2, 9), graphs.cycle(9)
    first = stratgm.solve(loss, graph, coupling="fused", penalties=[LinkNorm(0.1)])
    second = stratgm.solve(loss, graph, start=first, tol=1e-12)
    np.testing.assert_allclose(second.theta, laplacian_optimum(loss, graph), atol=1e-5)
    assert stratgm.solve(loss, graph, start=second).n_iter == 1


def test_a_faulty_loss_is_named():
    class Forgetful(Quadratic):
        def prox(self, v, step, accuracy):
            return v[:, :1]

    with pytest.raises(ValueError, match=r"Forgetful.prox returned shape \(2, 1\)"):
        stratgm.solve(Forgetful([1, 1], np.ones((2, 3)), np.ones((2, 3))), graphs.path(2))
    with pytest.raises(ValueError, match="has 3 vertices but the graph has 2"):
        stratgm.solve(quadratic(0, 3), graphs.path(2))


@pytest.mark.parametrize(
    ("terminal", "verbose", "quiet_seconds", "shown"),
    [(True, None, 0, True), (True, None, 1e9, False), (True, False, 0, False)]
    + [(False, None, 0, False), (False, True, 1e9, True)],
)
def test_progress_shows_on_long_fits_in_a_terminal(
    terminal, verbose, quiet_seconds, shown, monkeypatch
):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(_progress, "QUIET_SECONDS", quiet_seconds)
    stratgm.solve(quadratic(0, 3), graphs.path(3), verbose=verbose)
    assert ("iteration" in stream.getvalue()) == shown
