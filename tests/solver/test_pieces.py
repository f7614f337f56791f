"""The graph in pieces gives the local answer, and only the cuts travel."""

import networkx as nx
import numpy as np
import pytest
import reference
import zoo
from in_pieces import InPieces
from own_models import Box, Quadratic, targets
from scipy.linalg import block_diag
from sklearn.exceptions import ConvergenceWarning

import stratgm
from stratgm import graphs
from stratgm.graphs._partition import partition
from stratgm.penalties import LinkNorm
from stratgm.solver import _cut_model
from stratgm.solver._piece import FlowSide

GRAPHS = {
    "path": graphs.path(30),
    "torus": graphs.product(a=graphs.cycle(8), b=graphs.cycle(6)),
    "geometric": graphs.as_graph(nx.random_geometric_graph(80, 0.22, seed=0)),
    "apart": graphs.as_graph(nx.disjoint_union_all([nx.cycle_graph(5)] * 4)),
    "uneven": graphs.Graph(12, [(i, i + 1) for i in range(11)], [1, 9, 0, 2, 1, 0, 5, 1, 3, 1, 2]),
}


def solve(graph, coupling, size=3, strength=0.4, **options):
    loss = Quadratic(targets(len(graph), size))
    options = {"penalties": [LinkNorm(0.2), Box(1.2)], "tol": 1e-10} | options
    return stratgm.solve(loss, graph, coupling=coupling, strength=strength, **options)


@pytest.mark.parametrize("count", [1, 2, 5, 6, 500])
@pytest.mark.parametrize("name", GRAPHS)
def test_the_parts_are_the_induced_subgraphs(name, count):
    graph = GRAPHS[name]
    cutting = partition(graph, count)
    assert min(count, 2) <= len(cutting) <= count
    parts = [cutting.vertices(number) for number in range(len(cutting))]
    assert sorted(np.concatenate(parts)) == list(range(len(graph)))
    rebuilt = np.zeros((len(graph),) * 2)
    for number, own in enumerate(parts):
        rebuilt[np.ix_(own, own)] = cutting.subgraph(graph, number, 2.0).adjacency().toarray()
        np.testing.assert_array_equal(cutting.locate(own), [[number] * len(own), range(len(own))])
    pairs, weights = cutting.cut(graph, 2.0)
    rebuilt[tuple(pairs.T)] += weights
    np.testing.assert_array_equal(np.triu(rebuilt), 2 * np.triu(graph.adjacency().toarray()))


def test_a_grid_is_cut_into_equal_grids():
    graph = graphs.grid(40, 40)
    cutting = partition(graph, 16)
    assert [cutting.subgraph(graph, number)._shape for number in range(16)] == [(10, 10)] * 16


@pytest.mark.parametrize("coupling", reference.COUPLINGS)
@pytest.mark.parametrize("name", GRAPHS)
def test_every_coupling_gives_the_local_answer(name, coupling):
    graph = GRAPHS[name]
    local, cut = solve(graph, coupling), solve(graph, coupling, backend=InPieces(4))
    assert cut.objective == pytest.approx(local.objective, rel=1e-9)
    np.testing.assert_allclose(cut.theta, local.theta, atol=1e-4)
    # An entry whose subgradient is at its bound may be zero, or as small as the residual.
    ties = np.abs(cut.theta - local.theta)[(cut.theta == 0) != (local.theta == 0)]
    assert len(ties) <= 1
    assert (ties < 1e-8).all()


@pytest.mark.parametrize("coupling", ["fused", "network"])
def test_values_are_shared_exactly_across_the_cuts(coupling):
    theta = solve(GRAPHS["torus"], coupling, strength=5, penalties=[], backend=InPieces(4)).theta
    assert (theta == theta[0]).all()
    np.testing.assert_allclose(theta[0], targets(48, 3).mean(axis=0), atol=1e-5)


@pytest.mark.parametrize("name", [name for name in zoo.MODELS if name != "factors"])
def test_every_vertex_type_gives_the_local_answer(name):
    graph = graphs.Graph(zoo.LABELS, [(0, 2), (2, 1), (1, 3)])  # whose pieces are no ranges
    backend = InPieces(2)
    local, cut = (zoo.fitted(name, graph=graph, tol=1e-9, backend=b) for b in ("local", backend))
    assert sorted(backend.plan.cutting.vertices(i).tolist() for i in (0, 1)) == [[0, 2], [1, 3]]
    assert cut.objective_ == pytest.approx(local.objective_, rel=1e-7, abs=1e-8)


@pytest.mark.parametrize("strength", [1e-3, 1e3, 1e7])
def test_any_stiffness_takes_about_the_local_iterations(strength):
    graph, options = graphs.grid(24, 24), {"strength": strength, "tol": 1e-7}
    local, cut = (solve(graph, "laplacian", **options, backend=b) for b in ("local", InPieces(9)))
    assert cut.objective == pytest.approx(local.objective, rel=1e-6)
    assert cut.n_iter <= 1.3 * local.n_iter + 3


@pytest.mark.parametrize("strength", [1e4, 1e5, 1e6, 1e7])
@pytest.mark.parametrize("is_product", [True, False])
def test_a_start_at_the_optimum_does_not_hide_the_error_of_the_flows(is_product, strength):
    rng, graph = np.random.default_rng(0), graphs.grid(20, 20)
    graph = graph if is_product else graphs.Graph(400, graph.edges)
    strata = rng.integers(400, size=4000)
    X = rng.normal(size=(4000, 4)) * (1 + np.outer(strata, [0, 1, 2, 3]) / 100)
    model = stratgm.StratifiedCovariance(graph, strength=strength, center="pooled")
    labels = [graph.labels[k] for k in strata]
    best = model.set_params(tol=1e-10).fit(X, strata=labels).objective_
    model.set_params(tol=1e-6, backend=InPieces(2)).fit(X, strata=labels)
    assert model.converged_
    assert model.objective_ == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize(("strength", "shape"), [((1e6, 0.01), (40, 10)), ((0.01, 1e6), (10, 40))])
def test_a_product_is_cut_across_its_weak_factor(strength, shape):
    grid = graphs.product(a=graphs.path(40), b=graphs.path(40))
    cutting = partition(grid.scaled(dict(zip("ab", strength, strict=True))), 4)
    assert cutting.subgraph(grid, 0)._shape == shape


def test_only_the_cuts_travel():
    backend = InPieces(4)
    solution = solve(graphs.grid(200, 200), "laplacian", tol=1e-6, backend=backend)
    assert backend.workers.bytes_moved / solution.n_iter < 0.2 * solution.theta.nbytes


@pytest.mark.parametrize("coupling", reference.COUPLINGS)
@pytest.mark.parametrize("name", ["path", "torus"])
def test_a_checkpoint_resumes_with_other_pieces_or_none(name, coupling, tmp_path):
    def run(backend, **options):
        return solve(GRAPHS[name], coupling, checkpoint=tmp_path / "c", backend=backend, **options)

    cold = solve(GRAPHS[name], coupling, backend=InPieces(2))
    with pytest.warns(ConvergenceWarning):
        run(InPieces(4), max_iter=cold.n_iter * 2 // 3, tol=1e-15)
    resumed = run(InPieces(2))
    assert resumed.n_iter < cold.n_iter
    for solution in (resumed, run("local"), run(InPieces(3))):
        assert solution.objective == pytest.approx(cold.objective, rel=1e-9)


def steps_to_find_flows(monkeypatch, graph, strength):
    """The mean over a fit's iterations, and its objective."""
    calls, respond = [], FlowSide.respond
    with monkeypatch.context() as patch:
        patch.setattr(FlowSide, "respond", lambda *args: calls.append(0) or respond(*args))
        found = solve(graph, "laplacian", strength=strength, tol=1e-8, backend=InPieces(4))
    return len(calls) / 4 / found.n_iter, found.objective


@pytest.mark.parametrize("strength", [1.0, 30.0, 1e5])
def test_modelling_the_rims_saves_steps_and_changes_no_answer(strength, monkeypatch):
    graph = graphs.grid(40, 40)
    steps, objective = steps_to_find_flows(monkeypatch, graph, strength)
    monkeypatch.setattr(_cut_model, "MOST_FILL", 0)  # as for an expander
    plain_steps, plain_objective = steps_to_find_flows(monkeypatch, graph, strength)
    local = solve(graph, "laplacian", strength=strength, tol=1e-8).objective
    assert [objective, plain_objective] == pytest.approx([local, local], rel=1e-7)
    assert steps < 0.8 * plain_steps


def test_the_model_of_the_cut_inverts_its_own_schur_complement():
    rng, rim = np.random.default_rng(0), np.array([[0, 1], [1, 2]])
    scale, ends = np.array([1.0, 2.0, 1.0]), np.array([[0, 3], [1, 3], [2, 5], [2, 4]])
    parts = [
        _cut_model.Likeness(np.outer(rng.random(3), scale), k * scale, rim, rng.random(2), scale)
        for k in (0.5, 3.0)
    ]
    roots, (residual, image) = np.sqrt(np.outer(rng.random(4), scale)), rng.random((2, 4, 3))
    model, before = _cut_model.CutModel(ends, ends // 3, parts), image.copy()
    model.prepare(roots, parts)
    dots = model.apply(residual, image)
    np.testing.assert_allclose(dots, [(image * before).sum(0), (image * residual).sum(0)])
    for j in range(3):
        gives = []
        for part in parts:
            weights = np.r_[_cut_model.RIM_FACTOR * scale[j] * part.weights, part.ties[:, j]]
            links = graphs.Graph(4, [*rim, (0, 3), (1, 3), (2, 3)], weights).adjacency().toarray()
            matrix = np.diag(links.sum(0) + np.array([0, 0, 0, part.total[j]])) - links
            gives.append(np.linalg.inv(matrix)[:3, :3])
        across = roots[:, [j]] * (np.eye(6)[ends[:, 0]] - np.eye(6)[ends[:, 1]])
        schur = np.eye(4) + across @ block_diag(*gives) @ across.T
        np.testing.assert_allclose(schur @ image[:, j], residual[:, j])
