"""One Ray node, which lives until its standard input closes. Run as a script.

    python -P _node.py FOLDER NAME CPUS OBJECT_STORE_BYTES [HEAD_ADDRESS]

The pipe also closes when the parent is killed, so that no process is left behind.
"""

import contextlib
import os
import shutil
import signal
import sys
import threading
import time
from pathlib import Path


def start_head(folder: str, cpus: int, store: int) -> str:
    import ray

    # A head from `ray start` tells Ray's makers that its usage statistics are off. This does not.
    ray.init(
        "local",
        num_cpus=cpus,
        object_store_memory=store or None,
        resources={"TPU": 0},  # the type of a TPU is asked of the metadata server
        include_dashboard=False,
        log_to_driver=False,
        _temp_dir=folder,
    )
    return str(ray.get_runtime_context().gcs_address)


def join(address: str, cpus: int, store: int) -> str:
    """As `ray.cluster_utils` adds a node. `ray start` is for nodes that listen on a network."""
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    settings = RayParams(
        gcs_address=address,
        num_cpus=cpus,
        object_store_memory=store or None,
        resources={"TPU": 0},
        include_log_monitor=False,  # type: ignore[arg-type]
        node_manager_port=0,
        min_worker_port=0,
        max_worker_port=0,
        dashboard_agent_listen_port=None,
    )
    Node(settings, head=False, shutdown_at_exit=False, spawn_reaper=True)
    return address


def kill_descendants() -> None:
    import psutil  # Ray brings its own copy

    def is_running(process: psutil.Process) -> bool:
        with contextlib.suppress(psutil.NoSuchProcess):
            return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
        return False

    family = psutil.Process().children(recursive=True)
    for process in family:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
    while any(map(is_running, family)):
        time.sleep(0.01)


def main(folder: str, name: str, cpus: str, store: str, address: str = "") -> None:
    parent, closed = os.getppid(), threading.Event()

    def watch() -> None:
        os.read(0, 1)
        closed.set()

    threading.Thread(target=watch, daemon=True).start()
    import ray  # noqa: F401

    try:
        if address:
            found = join(address, int(cpus), int(store))
        else:
            found = start_head(folder, int(cpus), int(store))
        signal.signal(signal.SIGTERM, lambda *_: closed.set())
        Path(folder, f"{name}.tmp").write_text(found)
        Path(folder, f"{name}.tmp").rename(Path(folder, f"{name}.address"))
        # A forked copy of the parent may keep the pipe open.
        while not closed.wait(1.0) and os.getppid() == parent:
            pass
    finally:
        kill_descendants()
    if not address and os.getppid() != parent:
        time.sleep(1.0)  # the other nodes are ending too
        shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)  # Ray's exit hooks would wait for the processes that are gone


if __name__ == "__main__":
    main(*sys.argv[1:])
