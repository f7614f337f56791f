"""One measured fit, in a process of its own. `scale.py` starts it with a JSON description."""

import gc
import json
import pickle
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np

from stratgm import StratifiedCovariance, graphs
from stratgm.distributed import RayBackend
from stratgm.distributed._sources import open_source
from stratgm.solver import _recovery, _rounds

facts: dict[str, Any] = {}
totals: Counter[str] = Counter()


def instrument() -> None:
    """Count from outside what the iteration moves, and what the driver spends on the pieces."""
    iterate, one_round = _recovery.iterate, _rounds.Rounds.round

    def counted_iterate(workers: Any, *args: Any) -> Iterator[Any]:
        before = workers.bytes_moved
        for step in iterate(workers, *args):
            facts["iteration_bytes"] = workers.bytes_moved - before
            yield step

    def counted_round(self: Any, *args: Any, **own: Any) -> Any:
        before, started = self.bytes_moved, time.process_time()
        replies = one_round(self, *args, **own)
        totals.update(rounds=1, round_bytes=self.bytes_moved - before)
        totals.update(driver_messages=time.process_time() - started)
        facts["ends"] = len(self.carrier.plan.seam.ends)
        return replies

    _recovery.iterate, _rounds.Rounds.round = counted_iterate, counted_round


def problem(run: dict[str, Any]) -> tuple[StratifiedCovariance, Any, dict[str, Any]]:
    if "edges" in run:
        return StratifiedCovariance(run["edges"], by="site"), run["folder"], {}
    if "folder" in run:
        graph = graphs.product(**dict.fromkeys(run["axes"], graphs.path(run["side"])))
        return StratifiedCovariance(graph, by=list(run["axes"])), run["folder"], {}
    # Each variable depends on the one before, by an amount that drifts along the path.
    rng, n_vertices = np.random.default_rng(0), run["vertices"]
    strata = np.repeat(np.arange(n_vertices), run["rows"] // n_vertices)
    X = rng.normal(size=(len(strata), run["variables"]))
    for j in range(1, X.shape[1]):
        X[:, j] += (0.2 + 0.5 * strata / n_vertices) * X[:, j - 1]
    model = StratifiedCovariance(graphs.path(n_vertices), alpha=0.05, center="pooled")
    return model, X, {"strata": strata}


def main(run: dict[str, Any], store: str) -> None:
    model, X, arguments = problem(run)
    model.set_params(n_jobs=run.get("threads"), verbose=False, **run.get("options", {}))
    if run["actors"]:
        model.backend = RayBackend(
            n_workers=run["actors"],
            cpus_per_worker=run.get("pieces", run["actors"]) // run["actors"],
            consensus=run.get("consensus", "auto"),
            store=store if run.get("store") else None,
            timeout=600,
        )
    instrument()
    seconds = []
    with model.backend if run["actors"] else nullcontext():
        for _ in range(1 + run.get("repeats", 0)):
            totals.clear()
            gc.collect()
            started, cpu = time.perf_counter(), time.process_time()
            model.fit(X, **arguments)
            seconds.append(time.perf_counter() - started)
            totals.update(driver=time.process_time() - cpu)
    if "folder" in run:  # the driver's only work that grows with the rows
        cpu = time.process_time()
        pickle.dumps(open_source(X).parts)
        facts["opening"] = time.process_time() - cpu
    n = len(model.variables_)
    facts.update(totals, first_seconds=seconds[0], seconds=np.median(seconds[1:] or seconds))
    facts.update(iterations=model.n_iter_, converged=model.converged_, objective=model.objective_)
    facts["parameters"] = len(model.graph_) * n * (n + 1) // 2
    facts["moved"] = facts.pop("iteration_bytes", 0) / model.n_iter_ / (8 * facts["parameters"])
    # The median leaves out the first iterations, which load the compiled kernels.
    facts["seconds_per_iteration"] = float(np.median(np.diff(model.history_["seconds"])))
    print(json.dumps(facts))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(json.loads(sys.argv[1]), folder)
