"""Actors, nodes and drivers die in mid-fit, and users' code fails."""

import os
import signal
import subprocess
import sys
import traceback

import pytest
from clusters import actors, assert_released, during_fit, kill_node_of, wait_until
from own_models import Faulty, Quadratic, targets

import stratgm
from stratgm import graphs
from stratgm.distributed import RayBackend, _pace, _snapshots
from stratgm.penalties import LinkNorm

PROBLEM = {"coupling": "network", "strength": 0.4, "penalties": [LinkNorm(0.1)], "tol": 1e-11}


def solve(loss=None, **options):
    return stratgm.solve(loss or Quadratic(targets(9, 5)), graphs.grid(3, 3), **PROBLEM, **options)


def kill_actor(crew):
    os.kill(crew.places[-1][1], signal.SIGKILL)


@pytest.mark.slow
@pytest.mark.parametrize("consensus", ["driver", "sharded", "pieces"])
def test_an_actor_dies_and_then_a_node(consensus, ray_cluster, monkeypatch):
    undisturbed = solve()
    monkeypatch.setattr(_snapshots, "SNAPSHOT_SECONDS", 0.0)
    monkeypatch.setattr(_pace, "SHARE", float("inf"))
    sizes = []
    actions = {
        6: kill_actor,
        7: lambda crew: sizes.append(len(crew.hosts)),
        12: lambda crew: kill_node_of(ray_cluster, crew.places[0][1]),
        13: lambda crew: sizes.append(len(crew.hosts)),
    }
    during_fit(monkeypatch, actions)
    solution = solve(backend=RayBackend(n_workers=3, consensus=consensus))
    assert sizes == [3, 2]
    assert solution.objective == pytest.approx(undisturbed.objective, rel=1e-9)
    if consensus == "driver":
        assert solution.n_iter == undisturbed.n_iter
    # It went on from where it was, and did not begin again.
    assert solution.history["residual"][12] < 0.1 * solution.history["residual"][0]
    assert_released(ray_cluster)


def test_without_a_snapshot_it_begins_again_and_retries_are_bounded(ray_session, monkeypatch):
    monkeypatch.setattr(_snapshots, "SNAPSHOT_SECONDS", float("inf"))
    actions = {2: kill_actor, 5: kill_actor}
    during_fit(monkeypatch, actions)
    with pytest.raises(RuntimeError, match=r"lost Ray workers 2 time.*max_retries is 1"):
        solve(backend=RayBackend(n_workers=1, consensus="sharded", max_retries=1))
    assert not actions
    assert_released(ray_session)


@pytest.mark.parametrize("consensus", ["driver", "sharded", "pieces"])
def test_an_error_in_a_loss_arrives_once_with_its_traceback(consensus, ray_session, tmp_path):
    loss = Faulty(targets(9, 5), tmp_path / "calls")
    with pytest.raises(ZeroDivisionError, match="^a slip in the user's prox$") as caught:
        solve(loss, backend=RayBackend(n_workers=1, consensus=consensus))
    assert "own_models.py" in "".join(traceback.format_exception(caught.value))
    assert (tmp_path / "calls").read_text().split() == ["1", "2", "3"]
    assert_released(ray_session)


def test_ctrl_c_releases_the_actors(ray_session, monkeypatch):
    during_fit(monkeypatch, {2: lambda crew: signal.raise_signal(signal.SIGINT)})
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(backend="ray")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert_released(ray_session)


DRIVER = """
import sys, time
import numpy as np
import stratgm
from own_models import Quadratic, targets
from stratgm.distributed import RayBackend, _pace
from stratgm.solver import _checkpoint

path = sys.argv[1]

class Stalling(Quadratic):  # defined in __main__, which the actors cannot import
    calls = 0

    def prox(self, v, step, accuracy):
        self.calls += 1
        if self.calls == 15:
            open(path + ".stalled", "w").close()
            time.sleep(600)
        return super().prox(v, step, accuracy)

_checkpoint.CHECKPOINT_SECONDS, _pace.SHARE = 0.0, np.inf
stratgm.solve(
    Stalling(targets(9, 5)), stratgm.graphs.grid(3, 3), coupling="network", strength=0.4,
    penalties=[stratgm.penalties.LinkNorm(0.1)], tol=1e-11, checkpoint=path,
    backend=RayBackend(n_workers=3, consensus="sharded"),
)
"""


@pytest.mark.slow
def test_a_killed_driver_leaves_nothing_and_resumes_on_other_workers(ray_cluster, tmp_path):
    path, undisturbed = tmp_path / "fit", solve()
    environment = ray_cluster.node_environment() | ray_cluster.driver_environment()
    driver = subprocess.Popen([sys.executable, "-c", DRIVER, path], env=environment)
    try:
        wait_until(lambda: path.with_suffix(".stalled").exists() or driver.poll() is not None)
        assert len(actors(ray_cluster)) == 3
    finally:
        driver.kill()
        driver.wait()
    assert_released(ray_cluster)

    saved = path.read_bytes()
    for backend in (RayBackend(n_workers=2, consensus="sharded"), "local"):
        path.write_bytes(saved)
        resumed = solve(backend=backend, checkpoint=path)
        assert resumed.objective == pytest.approx(undisturbed.objective, rel=1e-9)
        assert resumed.history["residual"][0] < 0.1 * undisturbed.history["residual"][0]


@pytest.mark.slow
@pytest.mark.parametrize("consensus", ["driver", "pieces"])
def test_a_frozen_actor_is_replaced(consensus, ray_cluster, monkeypatch):
    crews = during_fit(monkeypatch, {4: lambda crew: os.kill(crew.places[-1][1], signal.SIGSTOP)})
    solution = solve(backend=RayBackend(n_workers=2, consensus=consensus, timeout=10))
    assert crews[0].losses == 1
    assert solution.objective == pytest.approx(solve().objective, rel=1e-9)
    assert_released(ray_cluster)
