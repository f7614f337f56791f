"""Project the time of a fit to more nodes, from the measurements of `scale.py`.

The result is a projection: the runs behind it shared one machine. With N nodes of one one-CPU
actor each, C = min(N, links) of them hold a column block, and a fit of I iterations takes

    driver + reading / N + I * (vertex / N + consensus / C + transfer / C + calls(N))

`vertex`, `consensus` and the processor's share of `transfer` are seconds per number in the state
of the iteration, fitted by least squares. The network adds bytes / bandwidth to `transfer`.
`calls` is the driver's processor time, a N + b N C, since each vertex block sends to each column
block. It is fitted to the runs of `messages`.
"""

import argparse
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import nnls

Run = dict[str, Any]
NODES = (1, 2, 5, 10, 20, 50, 100)


def fit(features: list[list[float]], measured: list[float]) -> np.ndarray:
    """Non-negative coefficients with the least relative error."""
    return nnls(np.array(features) / np.array(measured)[:, None], np.ones(len(measured)))[0]


def per_iteration(run: Run, *stages: str) -> float:
    return sum(run["seconds"].get(stage, 0.0) for stage in stages) / run["iterations"]


def fit_calls(runs: list[Run]) -> np.ndarray:
    features = [[r["actors"], r["actors"] * min(r["actors"], r["links"])] for r in runs]
    stages = "vertex_step_driver_cpu", "consensus_step_driver_cpu"
    return fit(features, [per_iteration(run, *stages) for run in runs])


def reading_seconds(run: Run) -> float:
    seconds = run["seconds"]
    return seconds["summary"] - seconds["centring"] if "summary" in seconds else 0.0


def driver_seconds(run: Run) -> float:
    """Centring, checks, starting the actors and unpacking the result: all that is not shared."""
    shared = run["iterations"] * per_iteration(run, "vertex_step", "consensus_step", "snapshots")
    return run["seconds"]["total"] - shared - reading_seconds(run)


@dataclass
class Model:
    target: Run  # the run whose size and number of iterations are projected
    vertex: float
    consensus: float
    transfer: float
    calls: np.ndarray

    @classmethod
    def of(cls, runs: list[Run], calls: np.ndarray) -> "Model":
        """The run on one thread moves nothing, which tells the vertex step from the transfer."""
        sizes = [run["state_numbers"] / max(run["actors"], 1) for run in runs]
        features = [[size, size * bool(r["actors"])] for size, r in zip(sizes, runs, strict=True)]
        vertex, transfer = fit(features, [per_iteration(run, "vertex_step") for run in runs])
        (consensus,) = fit([[s] for s in sizes], [per_iteration(r, "consensus_step") for r in runs])
        target = max(runs, key=lambda run: (run["state_numbers"], run["actors"]))
        return cls(target, vertex, consensus, transfer, calls)

    def iteration(self, run: Run, nodes: int, bytes_per_second: float) -> dict[str, float]:
        size, blocks = run["state_numbers"], min(nodes, run["links"])
        # A node's link carries its own share of the bytes, in both directions at once.
        network = run["bytes_per_iteration"] / bytes_per_second * (nodes - 1) / nodes
        return {
            "vertex step": self.vertex * size / nodes,
            "consensus step": self.consensus * size / blocks,
            "transfer": (self.transfer * size + network) / blocks,
            "driver's calls": float(self.calls @ [nodes, nodes * blocks]),
        }

    def whole(self, nodes: int, bytes_per_second: float) -> dict[str, float]:
        run = self.target
        steps = self.iteration(run, nodes, bytes_per_second)
        return {
            "driver's own work": driver_seconds(run),
            "reading": reading_seconds(run) * run["actors"] / nodes,
        } | {name: run["iterations"] * seconds for name, seconds in steps.items()}


def first_limit(model: Model, bytes_per_second: float) -> tuple[int, str] | None:
    """The fewest nodes at which the terms that have stopped shrinking outweigh the others."""
    for nodes in range(2, NODES[-1] + 1):
        now, after = (model.whole(n, bytes_per_second) for n in (nodes, 2 * nodes))
        stuck = {name: seconds for name, seconds in now.items() if after[name] > 0.9 * seconds}
        if 2 * sum(stuck.values()) > sum(now.values()):
            return nodes, max(stuck, key=stuck.__getitem__)
    return None


def report(name: str, record: dict[str, Any], calls: np.ndarray, gigabits: float) -> None:
    # Actors that had to share a core say nothing about nodes.
    runs = [r for r in record["runs"] if r["actors"] <= record["machine"]["cpus"]]
    runs = [r for r in runs if r["sharded"] or r.get("threads") == 1]
    if not any(r["sharded"] for r in runs):
        print(f"\n{name} has no sharded run with a core for each actor, so there is no projection.")
        return
    model, bandwidth = Model.of(runs, calls), gigabits * 1e9 / 8
    errors = [
        sum(model.iteration(run, run["actors"], np.inf).values())
        / per_iteration(run, "vertex_step", "consensus_step")
        - 1
        for run in runs
        if run["actors"]
    ]
    run = model.target
    print(f"\nPROJECTION, not a measurement: {name}, {run['vertices']:,} vertices, ", end="")
    print(f"{run['links']:,} links, {run['iterations']} iterations, {gigabits:g} Gbit/s; seconds\n")
    table = {nodes: model.whole(nodes, bandwidth) for nodes in NODES}
    print("| Nodes | Total | " + " | ".join(map(str.capitalize, table[1])) + " |")
    print("| --- " * (2 + len(table[1])) + "|")
    for nodes, terms in table.items():
        cells = " | ".join(f"{value:.1f}" for value in (sum(terms.values()), *terms.values()))
        print(f"| {nodes} | {cells} |")
    print(f"\nThe model is within {np.abs(errors).max():.0%} of the measured iterations.")
    if limit := first_limit(model, bandwidth):
        print(f"First limit: the {limit[1]}. From {limit[0]} nodes on, most time does not shrink.")
    last = model.iteration(run, NODES[-1], bandwidth)
    print(
        f"At {NODES[-1]} nodes the largest part of an iteration is the {max(last, key=last.get)}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path, default=Path("output/scale"))
    parser.add_argument("--gigabits", type=float, default=10.0, help="each node's bandwidth")
    args = parser.parse_args()
    records = {path.stem: json.loads(path.read_text()) for path in args.folder.glob("*.json")}
    if "messages" not in records or not {"million", "dense"} & set(records):
        parser.error(f"{args.folder} needs the results of scale.py messages, and million or dense")
    calls = fit_calls(records["messages"]["runs"])
    print(f"The driver spends {calls[0] * 1e3:.2f} ms per actor and iteration, ", end="")
    print(f"and {calls[1] * 1e3:.2f} ms per pair of blocks.")
    for name in ("million", "dense"):
        if name in records:
            report(name, records[name], calls, args.gigabits)


if __name__ == "__main__":
    main()
