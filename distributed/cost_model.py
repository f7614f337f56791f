"""Project the time of a fit with a store to more nodes, from ``scale.py costs``.

The result is a projection: the runs behind it shared one machine. A square grid of P parameters,
cut into one piece for each of N one-CPU nodes, takes

    start + work * P / N + files * P + R * (call * N + latency) + B * (byte + 1 / bandwidth)

seconds. R is the number of rounds of calls, and B the bytes that cross the cuts, which follow from
the number of vertices on them. Both are taken from the run with the most pieces. `files`, `call`
and `byte` are fitted to the driver's processor time, and `start` and `work` to the rest of the
elapsed time. The model is checked on runs that it was not fitted to, from their sizes alone.
"""

import argparse
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import nnls

from stratgm import graphs
from stratgm.graphs._partition import partition

Run = dict[str, Any]
NODES = (10, 20, 50, 100, 200, 500)
PARAMETERS_PER_VERTEX = 10
LATENCY = 2e-3  # seconds there and back


def fit(features: list[list[float]], measured: list[float]) -> np.ndarray:
    """Non-negative coefficients with the least relative error."""
    return nnls(np.array(features) / np.array(measured)[:, None], np.ones(len(measured)))[0]


def count_ends(side: int, pieces: int) -> int:
    """The vertices on the cuts of a square grid."""
    grid = graphs.grid(side, side)
    return len(np.unique(partition(grid, pieces).cut(grid)[0]))


@dataclass
class Model:
    start: float  # of an actor
    work: float
    driver: float  # its start
    files: float
    idle: float  # the share of a processor that Ray takes in a waiting driver, and holds up nothing
    call: float  # of an actor
    piece: float  # each of its pieces adds this to a call
    byte: float
    rounds: int
    bytes_per_end: float

    @classmethod
    def of(cls, runs: list[Run]) -> "Model":
        """A run named "long cuts" is no square, and informs only the driver's costs."""
        features = [
            [r["seconds"], r["rounds"] * r["actors"], r["rounds"] * r["pieces"], r["round_bytes"]]
            for r in runs
        ]
        idle, call, piece, sent = fit(features, [run["driver_messages"] for run in runs])
        between = [run["driver"] - run["driver_messages"] - run["opening"] for run in runs]
        driver, worked_on = fit([[1, run["round_bytes"]] for run in runs], between)
        largest = max(runs, key=lambda run: run["parameters"])
        squares = [run for run in runs if run["name"] != "long cuts"]
        most = max(squares, key=lambda run: run["pieces"])
        features = [
            [math.ceil(r["actors"] / r["cores"]), r["parameters"] / r["cores"]] for r in squares
        ]
        start, work = fit(features, [r["seconds"] * (1 + idle) - r["driver"] for r in squares])
        files = largest["opening"] / largest["parameters"]
        costs = start, work, driver, files, idle, call, piece, sent + worked_on
        return cls(*costs, most["rounds"], most["round_bytes"] / most["ends"])

    def terms(self, side: int, actors: int, pieces: int, cores: int) -> dict[str, float]:
        """Seconds, without those of the network."""
        parameters = PARAMETERS_PER_VERTEX * side**2
        return {
            "starting": self.start * math.ceil(actors / cores) + self.driver,
            "pieces": self.work * parameters / cores,
            "driver's opening of files": self.files * parameters,
            "driver's calls": self.rounds * (self.call * actors + self.piece * pieces),
            "driver's work on the cuts": self.byte * self.bytes_per_end * count_ends(side, pieces),
        }

    def on_nodes(self, side: int, nodes: int, bytes_per_second: float) -> dict[str, float]:
        """Everything on the cuts passes through the driver's one link."""
        moved = self.bytes_per_end * count_ends(side, nodes)
        network = moved / bytes_per_second + self.rounds * LATENCY
        return self.terms(side, nodes, nodes, nodes) | {"network": network}

    def errors(self, run: Run) -> tuple[float, float]:
        """Of the elapsed time, and of the driver's processor time, which is a small part here."""
        terms = self.terms(run["side"], run["actors"], run["pieces"], run["cores"])
        seconds = sum(terms.values())
        driver = sum(value for name, value in terms.items() if name.startswith("driver"))
        driver += self.driver + self.idle * seconds
        return seconds / run["seconds"] - 1, driver / run["driver"] - 1


def report(model: Model, parameters: float, gigabits: float) -> None:
    side = round((parameters / PARAMETERS_PER_VERTEX) ** 0.5)
    table = {nodes: model.on_nodes(side, nodes, gigabits * 1e9 / 8) for nodes in NODES}
    print(f"\nPROJECTION, not a measurement: {parameters:,.0f} parameters, {gigabits:g} Gbit/s\n")
    names = list(table[100])
    print("| Nodes | Efficiency | Seconds | " + " | ".join(map(str.capitalize, names)) + " |")
    print("| --- " * (3 + len(names)) + "|")
    for nodes, terms in table.items():
        total = sum(terms.values())
        cells = " | ".join(f"{value:.0f}" for value in (total, *terms.values()))
        print(f"| {nodes} | {terms['pieces'] / total:.0%} | {cells} |")
    limit = max(set(names) - {"pieces"}, key=table[100].__getitem__)
    print(f"\nAt 100 nodes the largest part that is not shared is: {limit}.")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path, default=Path("output/scale"))
    parser.add_argument("--parameters", type=float, default=1e9)
    parser.add_argument("--gigabits", type=float, default=10.0, help="each node's bandwidth")
    args = parser.parse_args()
    if not (args.folder / "costs.json").exists():
        parser.error(f"{args.folder} needs the results of scale.py costs")
    record = json.loads((args.folder / "costs.json").read_text())
    runs = [
        run | {"cores": min(run["pieces"], record["machine"]["cpus"])} for run in record["runs"]
    ]
    model = Model.of([run for run in runs if run["name"] != "held out"])
    for run in runs:
        size = f"{run['vertices']:,} vertices, {run['actors']} actors, {run['pieces']} pieces"
        if run["name"] != "long cuts":
            errors = "{:+.0%}, and the driver's time {:+.0%}".format(*model.errors(run))
            print(f"{run['name']}: {size}: {run['seconds']:.0f} s, {errors}")
    report(model, args.parameters, args.gigabits)


if __name__ == "__main__":
    main()
