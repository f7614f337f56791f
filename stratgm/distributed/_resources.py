"""What a Ray cluster has room for, and the settings of the processes that it starts for us."""

import math
import time
from typing import Any

import ray

from stratgm.distributed._ray import RayBackend
from stratgm.distributed._session import is_private

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
# Ray sends a smaller result to its owner, the driver, instead of leaving it in the object store.
# Its default of 100 kB would route the rows and the blocks of a fine division through the driver.
INLINE_BYTES = 8192


def threads(backend: RayBackend) -> int:
    return max(1, int(backend.cpus_per_worker))


def remote_options(backend: RayBackend) -> dict[str, Any]:
    """Tasks and actors have the same runtime environment, so that they can reuse processes."""
    variables = dict.fromkeys(_THREAD_VARIABLES, str(threads(backend)))
    variables["RAY_max_direct_call_object_size"] = str(INLINE_BYTES)
    others = backend._bundle()
    return {
        "num_cpus": others.pop("CPU"),
        "num_gpus": others.pop("GPU", None),
        "memory": others.pop("memory", None),
        "resources": others,
        "runtime_env": {"env_vars": variables},
    }


def live_nodes() -> dict[str, dict[str, float]]:
    return {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}


def _fitting(bundle: dict[str, float], resources: dict[str, float]) -> int:
    return min(math.floor(resources.get(name, 0) / need + 1e-6) for name, need in bundle.items())


def enclosing_room(backend: RayBackend) -> int:
    """How many workers fit in what the placement group around this task has to spare.

    A Ray Tune trial reserves such a group for itself and for the work that it starts.
    """
    context, group = ray.get_runtime_context(), ray.util.get_current_placement_group()
    if group is None or not context.should_capture_child_tasks_in_placement_group:
        return 0
    bundles, own = [dict(spec) for spec in group.bundle_specs], context.get_assigned_resources()
    if home := next((b for b in bundles if own and _fitting(own, b)), None):
        home.update({name: home[name] - amount for name, amount in own.items()})
    return sum(_fitting(backend._bundle(), bundle) for bundle in bundles)


def capacity(backend: RayBackend) -> int:
    """How many workers the cluster could hold if it did nothing else."""
    if room := enclosing_room(backend):
        return room
    return sum(_fitting(backend._bundle(), node) for node in live_nodes().values())


def vacancies(backend: RayBackend) -> int:
    """How many more workers it could hold now. Ray's figures lag by a moment."""
    if room := enclosing_room(backend):
        return room
    return min(capacity(backend), _fitting(backend._bundle(), ray.available_resources()))


def require_capacity(backend: RayBackend, n_workers: int) -> None:
    """Wait until the capacity is enough, as it may become when nodes are still joining."""
    deadline = time.monotonic() + (
        0 if is_private() or enclosing_room(backend) else backend.timeout
    )
    while capacity(backend) < n_workers:
        if time.monotonic() >= deadline:
            raise shortage(backend, n_workers)
        time.sleep(0.2)


def require_vacancies(backend: RayBackend, n_workers: int) -> None:
    """Tasks would wait for ever. A trial reservation can fail, and it calls an autoscaler."""
    if vacancies(backend) >= n_workers:
        return
    deadline = time.monotonic() + backend.timeout
    group = ray.util.placement_group([backend._bundle()] * n_workers)
    try:
        require_capacity(backend, n_workers)
        if not group.wait(max(deadline - time.monotonic(), 1.0)):
            raise shortage(backend, n_workers)
    finally:
        ray.util.remove_placement_group(group)


def shortage(backend: RayBackend, n_workers: int) -> RuntimeError:
    bundle, nodes, room = backend._bundle(), live_nodes().values(), capacity(backend)

    def amounts(resources: dict[str, float]) -> str:
        return ", ".join(f"{resources.get(name, 0):g} {name}" for name in bundle)

    total = {name: sum(node.get(name, 0) for node in nodes) for name in bundle}
    if enclosing_room(backend):
        cause = f"the placement group around this task has room for {room}"
        remedy = "Lower n_workers, or reserve more for the task"
    elif room >= n_workers:
        cause = f"only {amounts(ray.available_resources())} of its {amounts(total)} are free"
        remedy = "End the other work, ask for less, or raise timeout to wait longer"
        if ray.util.get_current_placement_group() is not None:
            remedy += "; inside a task, use backend='local' or reserve spare CPUs in its group"
    else:
        cause = f"its {len(nodes)} node(s) with {amounts(total)} in all have room for {room}"
        remedy = "Lower n_workers or the resources per worker"
        remedy += "" if is_private() else ", add nodes, or raise timeout if they are on their way"
    return RuntimeError(
        f"the Ray cluster cannot provide {n_workers} worker(s) with {amounts(bundle)} each: "
        f"{cause}. {remedy}."
    )
