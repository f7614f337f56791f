"""Ray fixtures. Their clusters listen on loopback and have a scratch home; see `LocalCluster`."""

import os

import pytest

from stratgm.data import _streaming
from stratgm.distributed import _session, _sources
from stratgm.distributed._local_cluster import LocalCluster

# A Ray call outside the fixtures must fail, and not start a head with Ray's default settings.
os.environ["RAY_ENABLE_AUTO_CONNECT"] = "0"
os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
os.environ.pop("RAY_ADDRESS", None)

OBJECT_STORE_BYTES = 100 * 2**20
WORKER_NODES = 3


def pytest_collection_modifyitems(items):
    for item in items:
        if {"ray_session", "ray_cluster"} & set(item.fixturenames):
            item.add_marker(pytest.mark.ray)


def _connected(cluster, monkeypatch):
    monkeypatch.setenv("HOME", str(cluster.folder))
    with _session.joined(cluster):
        yield cluster


@pytest.fixture(scope="session")
def one_node():
    with LocalCluster(2, OBJECT_STORE_BYTES) as cluster:
        yield cluster


@pytest.fixture(scope="session")
def _several_nodes():
    with LocalCluster(0, OBJECT_STORE_BYTES) as cluster:
        yield cluster


@pytest.fixture
def ray_session(one_node, monkeypatch):
    """An open session on one node with two CPUs, which ``backend="ray"`` then uses."""
    yield from _connected(one_node, monkeypatch)


@pytest.fixture
def ray_cluster(_several_nodes, monkeypatch):
    """An open session on a head without CPUs and three nodes with one each, which may be killed."""
    alive = sum(node.poll() is None for node in _several_nodes.nodes[1:])
    _several_nodes.add_nodes(WORKER_NODES - alive, 1, OBJECT_STORE_BYTES)
    yield from _connected(_several_nodes, monkeypatch)


@pytest.fixture
def small_batches(monkeypatch):
    """A table of a few hundred rows is then read as a large one is."""
    monkeypatch.setattr(_sources, "BATCH_VALUES", 200)
    monkeypatch.setattr(_streaming, "GROUP_VALUES", 400)
