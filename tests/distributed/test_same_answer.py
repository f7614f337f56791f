"""A cluster of several nodes gives the local answer."""

import numpy as np
import pytest
import zoo
from clusters import actors, assert_released, during_fit
from own_models import Box, Quadratic, ThreadCounter, targets

import stratgm
from stratgm import graphs
from stratgm.distributed import RayBackend, _ray_workers
from stratgm.distributed._division import Division, balanced_ranges
from stratgm.estimators._ar._direct import DirectFit
from stratgm.penalties import LinkNorm


@pytest.mark.slow
@pytest.mark.parametrize("name", zoo.MODELS)
def test_every_vertex_type_in_both_ways(name, ray_cluster):
    local = zoo.fitted(name, tol=1e-9)
    for consensus in ("driver", "sharded"):
        model = zoo.fitted(name, tol=1e-9, backend=RayBackend(n_workers=2, consensus=consensus))
        assert model.objective_ == pytest.approx(local.objective_, rel=1e-7, abs=1e-8)
        attribute = model._per_vertex[0] + "_"
        expected = getattr(local, attribute)
        np.testing.assert_allclose(
            getattr(model, attribute), expected, atol=2e-3 * abs(expected).max()
        )


@pytest.mark.parametrize("coupling", ["laplacian", "fused", "network", "group", None])
def test_every_coupling_takes_the_same_steps_when_sharded(coupling, ray_cluster, monkeypatch):
    def solve(**options):
        penalties = [LinkNorm(0.1), Box(1.5)]
        options |= {"coupling": coupling, "strength": 0.3, "penalties": penalties}
        return stratgm.solve(Quadratic(targets(7, 5)), graphs.cycle(7), **options)

    local, nodes = solve(), set()
    during_fit(monkeypatch, {1: lambda crew: nodes.update(node for node, _ in crew.places)})
    sharded = solve(backend=RayBackend(n_workers=3, consensus="sharded"))
    assert len(nodes) == 3
    assert sharded.n_iter == local.n_iter
    np.testing.assert_allclose(sharded.theta, local.theta, atol=1e-6)
    np.testing.assert_array_equal(sharded.theta == 0, local.theta == 0)
    assert sharded.theta.flags.writeable
    assert_released(ray_cluster)


@pytest.mark.parametrize("consensus", ["driver", "sharded"])
def test_vertices_that_are_dealt_in_several_ranges(consensus, ray_session, monkeypatch):
    def solve(**options):
        loss, graph = Quadratic(targets(19, 3)), graphs.cycle(19)
        return stratgm.solve(loss, graph, penalties=[LinkNorm(0.1)], **options)

    local = solve()
    division = Division(balanced_ranges(np.ones(19), 8), 2)
    monkeypatch.setattr(Division, "of", lambda job, n_workers: division)
    dealt = solve(backend=RayBackend(n_workers=2, consensus=consensus))
    np.testing.assert_allclose(dealt.theta, local.theta, atol=1e-6)


def test_uncoupled_autoregressions_are_fitted_by_tasks(ray_session, monkeypatch):
    options = {"coupling": None, "alpha": 0.1}
    local = zoo.fitted("ar", **options)
    monkeypatch.setattr(DirectFit, "run", None)  # in this process only
    spread = zoo.fitted("ar", backend="ray", **options)
    assert spread.duality_gap_ == pytest.approx(local.duality_gap_, rel=1e-3)
    np.testing.assert_allclose(spread.coef_, local.coef_, atol=1e-8)


def test_a_large_problem_is_sharded_and_the_driver_gets_only_numbers(ray_cluster, monkeypatch):
    import ray

    def solve(**options):
        loss = Quadratic(targets(3000, 4))
        return stratgm.solve(loss, graphs.path(3000), coupling="network", tol=1e-3, **options)

    local, sizes, get = solve(), [], ray.get

    def measured_get(references, **options):
        values = get(references, **options)
        sizes.append(len(ray.cloudpickle.dumps(values)))
        return values

    monkeypatch.setattr(_ray_workers, "SHARD_FROM", 3000 * 4)
    monkeypatch.setattr(ray, "get", measured_get)
    sharded = solve(backend=RayBackend(n_workers=2))
    assert sharded.objective == pytest.approx(local.objective, rel=1e-6)
    assert max(sizes[:-2]) < 2000 < 8 * 3000 * 4 < min(sizes[-2:])  # the result and its state


def test_threads_match_the_cpus_and_spare_workers_do_no_harm(ray_session, monkeypatch):
    loss, counts = ThreadCounter(targets(1, 1)), []
    during_fit(monkeypatch, {1: lambda crew: counts.append(len(actors(ray_session)))})
    backend = RayBackend(n_workers=2, consensus="sharded")
    assert stratgm.solve(loss, graphs.path(1), backend=backend).objective == 11
    assert counts == [2]
    assert (
        stratgm.solve(loss, graphs.path(1), backend=RayBackend(cpus_per_worker=2)).objective == 22
    )
    assert_released(ray_session)
