"""One measured fit, in a process of its own. `scale.py` starts it with a JSON description."""

import gc
import json
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from stratgm import StratifiedCovariance, graphs
from stratgm.distributed import RayBackend
from stratgm.distributed._choose import as_backend

seconds: Counter[str] = Counter()
facts: dict[str, Any] = {}


def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        wall, cpu = time.perf_counter(), time.process_time()
        try:
            return function(*args, **kwargs)
        finally:
            seconds[name] += time.perf_counter() - wall
            seconds[f"{name}_driver_cpu"] += time.process_time() - cpu

    return wrapper


def instrument(backend: Any, model: StratifiedCovariance) -> None:
    """Time the stages of a fit from outside."""
    original = type(backend)._open

    @contextmanager
    def measured_open(self: Any, job: Any, n_jobs: int) -> Iterator[Any]:
        started = time.perf_counter()
        with original(self, job, n_jobs) as workers:
            seconds["start"] += time.perf_counter() - started
            workers.exchange = timed("vertex_step", workers.exchange)
            workers.columns = timed("consensus_step", workers.columns)
            workers.protect = timed("snapshots", workers.protect)
            yield workers
            facts["bytes_moved"], facts["links"] = workers.bytes_moved, len(job.link_sizes())
            facts["state_numbers"] = int(sum(job.copy_rows) * job.link_sizes().sum())
            facts["sharded"] = type(workers).__name__ == "Sharded"

    type(backend)._open = measured_open
    type(model)._summary = timed("summary", type(model)._summary)
    model._reader_class.scaling = timed("centring", model._reader_class.scaling)


def problem(run: dict[str, Any]) -> tuple[StratifiedCovariance, Any, dict[str, Any]]:
    if "folder" in run:
        graph = graphs.product(u=graphs.path(run["side"]), v=graphs.path(run["side"]))
        return StratifiedCovariance(graph, by=["u", "v"]), run["folder"], {}
    # Each variable depends on the one before, by an amount that drifts along the path.
    rng, n_vertices = np.random.default_rng(0), run["vertices"]
    strata = np.repeat(np.arange(n_vertices), run["rows"] // n_vertices)
    X = rng.normal(size=(len(strata), run["variables"]))
    for j in range(1, X.shape[1]):
        X[:, j] += (0.2 + 0.5 * strata / n_vertices) * X[:, j - 1]
    model = StratifiedCovariance(graphs.path(n_vertices), alpha=0.05, center="pooled")
    return model.set_params(**run.get("options", {})), X, {"strata": strata}


def main(run: dict[str, Any]) -> None:
    model, X, arguments = problem(run)
    backend = as_backend("local")
    if run["actors"]:
        backend = RayBackend(n_workers=run["actors"], consensus=run.get("consensus", "auto"))
    model.set_params(backend=backend, n_jobs=run.get("threads"), verbose=False)
    instrument(backend, model)
    fits = []
    with backend if isinstance(backend, RayBackend) else nullcontext():
        for _ in range(1 + run.get("repeats", 0)):
            seconds.clear()
            gc.collect()  # the timers tie the last fit's workers into a cycle
            timed("total", model.fit)(X, **arguments)
            fits.append(dict(seconds))
    facts["first_seconds"] = fits[0]["total"]
    later = sorted(fits[1:] or fits, key=lambda fit: fit["total"])
    facts.update(iterations=model.n_iter_, converged=model.converged_, objective=model.objective_)
    facts["bytes_per_iteration"] = facts.pop("bytes_moved") / model.n_iter_
    # The median leaves out the first iterations, which load the compiled kernels.
    facts["seconds_per_iteration"] = float(np.median(np.diff(model.history_["seconds"])))
    print(json.dumps(facts | {"seconds": later[len(later) // 2]}))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
