"""Fits across hosts that have addresses, a delay between them, and faults."""

import os
import signal
import socket
import time

import hosts
import numpy as np
import pandas as pd
import pytest
from clusters import during_fit
from large_tables import written
from sklearn.base import clone

from stratgm import StratifiedCovariance, graphs
from stratgm.distributed import RayBackend, _session

pytestmark = [
    pytest.mark.hosts,
    pytest.mark.skipif(not hosts.is_isolated(), reason="needs `make test-hosts`, as root"),
]


@pytest.fixture(scope="module")
def cluster():
    with hosts.Hosts(4) as cluster, pytest.MonkeyPatch.context() as patch:
        patch.setenv("HOME", str(cluster.folder))
        with _session.joined(cluster):
            yield cluster


@pytest.fixture
def problem(tmp_path):
    """A model, its files, and the objective of a local fit."""
    rng = np.random.default_rng(0)
    u, v = rng.integers(20, size=(2, 8000))
    X = rng.normal(size=(8000, 3))
    X[:, 1] += X[:, 0] * u / 20 + np.sin(v / 3)
    frame = pd.DataFrame(X, columns=list("pqr")).assign(u=u, v=v)
    graph = graphs.product(u=graphs.path(20), v=graphs.path(20))
    model = StratifiedCovariance(graph, by=["u", "v"], alpha=0.02, tol=1e-9)
    (tmp_path / "rows").mkdir()
    return model, written(frame, tmp_path / "rows", 2), clone(model).fit(frame).objective_


def addresses(crew):
    import ray

    of_node = {node["NodeID"]: node["NodeManagerAddress"] for node in ray.nodes()}
    return [of_node[node] for node, _ in crew.places]


def test_the_hosts_are_apart(cluster):
    import ray

    (port,) = (
        node["NodeManagerPort"]
        for node in ray.nodes()
        if node["NodeManagerAddress"] == hosts.address_of(1)
    )
    started = time.monotonic()
    socket.create_connection((hosts.address_of(1), port)).close()
    assert time.monotonic() - started > 2 * hosts.DELAY_SECONDS
    assert list((cluster.folder / "host1").glob("session_*/logs/raylet*.out"))


@pytest.mark.parametrize("consensus", ["sharded", "pieces"])
def test_with_a_delay(consensus, cluster, problem, monkeypatch):
    (model, rows, objective), seen = problem, []
    during_fit(monkeypatch, {2: lambda crew: seen.extend(addresses(crew))})
    model.set_params(backend=RayBackend(n_workers=2, consensus=consensus)).fit(rows)
    assert len(set(seen) - {hosts.address_of(0)}) == 2
    assert model.objective_ == pytest.approx(objective, rel=1e-8)


def freeze(cluster, crew):
    os.kill(crew.places[-1][1], signal.SIGSTOP)


def cut_off(cluster, crew):
    cluster.cut_off(addresses(crew)[-1])


@pytest.mark.parametrize(
    ("fault", "has_store"), [(freeze, True), (cut_off, True), (cut_off, False)]
)
def test_with_a_fault(fault, has_store, cluster, problem, tmp_path, monkeypatch):
    model, rows, objective = problem
    crews = during_fit(monkeypatch, {6: lambda crew: fault(cluster, crew)})
    store = tmp_path / "store" if has_store else None
    backend = RayBackend(n_workers=2, consensus="pieces", store=store, timeout=30)
    model.set_params(backend=backend).fit(rows)
    assert crews[-1].losses
    assert model.objective_ == pytest.approx(objective, rel=1e-8)
