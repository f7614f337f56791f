"""Watching and disturbing the processes of the tests' own Ray clusters."""

import contextlib
import time

import psutil

from stratgm.distributed._crew import Crew
from stratgm.solver._solution import Record


def wait_until(condition, seconds=600):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)


def is_running(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def processes(node):
    return [] if node.poll() is not None else psutil.Process(node.pid).children(recursive=True)


def actors(cluster):
    found = []
    for process in (process for node in cluster.nodes for process in processes(node)):
        with contextlib.suppress(psutil.NoSuchProcess):
            if "".join(process.cmdline()).startswith("ray::Host"):
                found.append(process)
    return found


def assert_released(cluster):
    """No actor runs, and nothing is reserved."""
    import ray

    wait_until(lambda: not actors(cluster))
    groups = ray.util.placement_group_table
    wait_until(lambda: all(group["state"] == "REMOVED" for group in groups().values()))


def kill_node_of(cluster, pid):
    (index,) = (i for i, n in enumerate(cluster.nodes) if pid in [p.pid for p in processes(n)])
    doomed = processes(cluster.nodes[index])
    cluster.kill_node(index)
    assert not any(map(is_running, doomed))


def during_fit(monkeypatch, actions):
    """Call ``actions[i](crew)`` after iteration i. Returns the list of the crews that are made."""
    crews, start, add = [], Crew.__init__, Record.add

    def init(crew, *args):
        start(crew, *args)
        crews.append(crew)

    def add_and_act(record, step):
        add(record, step)
        if action := actions.pop(len(record.steps), None):
            action(crews[-1])

    monkeypatch.setattr(Crew, "__init__", init)
    monkeypatch.setattr(Record, "add", add_and_act)
    return crews
