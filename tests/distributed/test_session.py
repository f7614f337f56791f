"""Finding or starting a cluster, and asking it for resources."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path
from unittest import mock

import psutil
import pytest
import zoo
from clusters import actors, assert_released, is_running, wait_until
from sklearn.base import clone

from stratgm.distributed import RayBackend, _session
from stratgm.distributed._local_cluster import LocalCluster

SWITCHES = ("RAY_USAGE_STATS_ENABLED", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER")


def test_importing_and_configuring_do_not_load_ray():
    code = "import sys, stratgm; stratgm.distributed.RayBackend(); sys.exit('ray' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    "options",
    [
        {"address": 6379},
        {"n_workers": 0},
        {"cpus_per_worker": 1.5},
        {"memory_per_worker": "2GB"},
        {"resources_per_worker": {"CPU": 1}},
        {"resources_per_worker": {"GPU": -1}},
        {"consensus": "both"},
        {"max_retries": -1},
        {"timeout": 0},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        RayBackend(**options)


def test_the_backend_survives_cloning():
    model, *_ = zoo.problem("covariance", backend=RayBackend(n_workers=2))
    assert clone(model).backend == RayBackend(n_workers=2)


def test_a_head_with_our_environment_would_not_ask_for_metadata(tmp_path, monkeypatch):
    """Nothing is started or sent: Ray's own lookup runs against a mock."""
    from ray._common.usage import usage_lib

    def asks(home):
        monkeypatch.setenv("HOME", home)
        with mock.patch.object(usage_lib, "get_cloud_from_metadata_requests") as lookup:
            usage_lib.get_cluster_config_to_report(
                os.path.expanduser("~/ray_bootstrap_config.yaml")
            )
        return lookup.called

    for name in SWITCHES:
        monkeypatch.setenv(name, "1")
    monkeypatch.setenv("HOME", str(tmp_path))
    before = dict(os.environ)
    with (
        mock.patch("subprocess.Popen") as start,
        mock.patch.object(LocalCluster, "_address_from"),
        LocalCluster(1),
    ):
        assert dict(os.environ) == before
        environment = start.call_args.kwargs["env"]
        assert [environment[name] for name in SWITCHES] == ["0", "0"]
        assert not asks(environment["HOME"])
    assert asks(str(tmp_path))
    assert not list(tmp_path.iterdir())
    assert not os.path.exists(environment["HOME"])


def test_the_driver_joins_on_loopback_whatever_ray_was_imported_with(monkeypatch):
    from ray._private import ray_constants, services

    monkeypatch.setattr(ray_constants, "ENABLE_RAY_CLUSTER", True)
    monkeypatch.setattr(services, "node_ip_address_from_perspective", lambda _: "outside")
    cluster = mock.Mock(address="127.0.0.1:1", token="secret")
    with mock.patch("ray.init"), mock.patch("ray.shutdown"), _session.joined(cluster):
        assert services.get_node_ip_address() in ("127.0.0.1", "::1")
    assert services.get_node_ip_address() == "outside"


PRIVATE = """
import json, os, signal, sys
import psutil, zoo
from stratgm.distributed import RayBackend, _session

before = dict(os.environ), signal.getsignal(signal.SIGTERM)
objective = zoo.fitted("covariance", backend="ray").objective_
first = _session._private
try:
    zoo.fitted("covariance", backend=RayBackend(n_workers=100_000, timeout=3600))
except RuntimeError as error:
    message = str(error)
assert _session._private is first
assert before == (dict(os.environ), signal.getsignal(signal.SIGTERM))

import ray
os.environ["RAY_AUTH_TOKEN"] = sys.argv[2]
ray.init(sys.argv[1])  # the user's own session
print(json.dumps([objective, message, str(first.folder)]), flush=True)
sys.stdin.read()
"""


@pytest.mark.parametrize("ending", ["exit", "kill"])
def test_the_private_cluster(ending, ray_session, tmp_path):
    (tmp_path / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    environment = os.environ | {"HOME": str(tmp_path), "PYTHONPATH": os.pathsep.join(sys.path)}
    del environment["RAY_AUTH_TOKEN"]
    command = [sys.executable, "-c", PRIVATE, ray_session.address, ray_session.token]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, **pipes) as user:
        objective, message, folder = json.loads(user.stdout.readline())
        family = psutil.Process(user.pid).children(recursive=True)
        hosts = {
            connection.laddr.ip.removeprefix("::ffff:")
            for connection in psutil.net_connections()
            if connection.status == "LISTEN" and connection.pid in [p.pid for p in family]
        }
        if ending == "kill":
            user.kill()
    assert user.returncode == (0 if ending == "exit" else -9)
    assert objective == pytest.approx(zoo.fitted("covariance").objective_)
    assert "cannot provide 100000 worker" in message
    assert hosts
    assert hosts <= {"127.0.0.1", "::1"}
    wait_until(lambda: not any(map(is_running, family)) and not Path(folder).exists())
    assert [path.name for path in tmp_path.iterdir()] == ["ray_bootstrap_config.yaml"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_workers": 4}, "4 worker.* with 1 CPU each.*room for 3"),
        ({"cpus_per_worker": 2}, "2 CPU each.*room for 0"),
        ({"resources_per_worker": {"GPU": 1}}, "1 GPU each.*0 GPU in all"),
    ],
)
def test_a_request_beyond_the_cluster_fails(options, message, ray_cluster):
    with pytest.raises(RuntimeError, match=message):
        zoo.fitted("covariance", backend=RayBackend(timeout=0.5, **options))
    assert_released(ray_cluster)


def test_resources_that_others_hold(ray_session):
    import ray

    held = ray.util.placement_group([{"CPU": 2}])
    assert held.wait(600)
    backend = RayBackend(timeout=0.5)
    with pytest.raises(RuntimeError, match="of its 2 CPU are free"):
        zoo.fitted("covariance", backend=backend)
    with pytest.raises(RuntimeError, match="of its 2 CPU are free"):
        list(backend._map(pow, [1], 2))
    ray.util.remove_placement_group(held)
    assert_released(ray_session)


def test_a_with_block_keeps_the_actors_between_fits(ray_session):
    def fit(name, backend):
        objective = zoo.fitted(name, backend=backend).objective_
        assert objective == pytest.approx(zoo.fitted(name).objective_, rel=1e-6)
        return actors(ray_session)

    with RayBackend(n_workers=2, consensus="sharded", max_retries=0, timeout=20) as backend:
        first = fit("covariance", backend)
        assert len(first) == 2
        assert fit("granger", backend) == first
        first[0].kill()  # an idle actor's death is no loss to the next fit
        assert len(set(fit("covariance", backend)) - set(first)) == 2
        assert dict(backend._map(pow, [2, 3], 2)) == {0: 4, 1: 8}  # tasks get the actors' CPUs
        fit("covariance", backend)
        fit("covariance", RayBackend(cpus_per_worker=2, timeout=20))  # and so do other actors
    assert_released(ray_session)


def test_an_address_must_be_that_of_the_open_session(ray_session):
    import ray

    with RayBackend(ray_session.address)._session():
        pass
    assert ray.is_initialized()
    with pytest.raises(ValueError, match="already connected"):
        zoo.fitted("covariance", backend=RayBackend("127.0.0.1:1"))


def test_an_address_where_nothing_answers():
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        backend = RayBackend(f"127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(ConnectionError, match="no Ray cluster answers"):
            zoo.fitted("covariance", backend=backend)
    with pytest.raises(ValueError, match="host:port"):
        zoo.fitted("covariance", backend=RayBackend("no port"))


@pytest.mark.parametrize("place", ["loop", "threads", pytest.param("ray", marks=pytest.mark.ray)])
def test_map(place, request):
    from stratgm.distributed._choose import as_backend

    if place == "ray":
        request.getfixturevalue("ray_session")
    backend, n_jobs = as_backend("ray" if place == "ray" else "local"), 1 + (place != "loop")
    results = backend._map(lambda shared, item: shared / item, [1, 2, 3, 4, 6], 12, n_jobs)
    assert sorted(results) == list(enumerate([12, 6, 4, 3, 2]))
    with pytest.raises(ZeroDivisionError):
        list(backend._map(lambda shared, item: shared / item, [1, 0, 3], 12, n_jobs))


def test_an_actor_starts_without_the_heavy_imports_and_can_still_have_them():
    code = """if True:
        import sys
        import stratgm.distributed._host
        import stratgm.losses._gaussian, stratgm.solver._vertex_block, own_models
        import stratgm.solver._column_block
        assert not {"sklearn", "pandas", "scipy.fft"} & set(sys.modules)
        assert stratgm.__version__ and all(getattr(stratgm, name) for name in stratgm.__all__)
    """
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    assert subprocess.run([sys.executable, "-c", code], env=environment).returncode == 0


@pytest.mark.ray
def test_the_private_cluster_keeps_its_token_whatever_the_callers_mode(one_node, monkeypatch):
    import ray

    monkeypatch.setenv("RAY_AUTH_MODE", "disabled")
    monkeypatch.setenv("HOME", str(one_node.folder))
    assert one_node.node_environment()["RAY_AUTH_MODE"] == "token"
    with _session.joined(one_node):
        assert ray.cluster_resources()["CPU"] == 2
    assert os.environ["RAY_AUTH_MODE"] == "disabled"


@pytest.mark.ray
def test_ctrl_c_waits_for_the_disconnection(one_node, monkeypatch):
    import ray

    shutdown = ray.shutdown
    monkeypatch.setenv("HOME", str(one_node.folder))
    monkeypatch.setattr(ray, "shutdown", lambda: (signal.raise_signal(signal.SIGINT), shutdown()))
    with pytest.raises(KeyboardInterrupt), _session.joined(one_node):
        pass
    assert not ray.is_initialized()


@pytest.mark.slow
def test_a_fit_in_a_task_uses_its_placement_group(ray_session):
    import ray
    from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

    def trial(model, X, strata):
        squares = dict(model.backend._map(pow, [3], 2))
        return squares, model.fit(X, strata=strata).objective_

    model, X, _, strata = zoo.problem("covariance", backend=RayBackend(timeout=20))
    group = ray.util.placement_group([{"CPU": 1}, {"CPU": 1}])
    strategy = PlacementGroupSchedulingStrategy(group, 0, True)
    task = ray.remote(max_retries=0, scheduling_strategy=strategy)(trial)
    found = ray.get(task.remote(model, X, strata))
    assert found == ({0: 8}, pytest.approx(zoo.fitted("covariance").objective_, rel=1e-6))
    assert ray.util.placement_group_table(group)["state"] == "CREATED"
    ray.util.remove_placement_group(group)
    assert_released(ray_session)


@pytest.mark.slow
@pytest.mark.ray
def test_a_fit_that_waits_for_an_empty_cluster_uses_the_room_that_arrives(monkeypatch):
    from stratgm.distributed._crew import Crew

    with LocalCluster(0, 100 * 2**20) as cluster:
        monkeypatch.setenv("HOME", str(cluster.folder))
        with _session.joined(cluster):
            joining = threading.Timer(0.5, cluster.add_nodes, (1, 2, 100 * 2**20))
            joining.start()
            crew = Crew(RayBackend(timeout=300), 2)
            crew.start()
            joining.join()
            assert len(crew.hosts) == 2
            crew.release()
