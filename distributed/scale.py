"""Measure fits at scale, on Ray nodes that are started on this machine and listen on loopback.

    million    a grid of 1,000,000 vertices from 20,000,000 rows of Parquet, and a tenth of that
    dense      200 vertices of 150 x 150, where the vertex step dominates
    denser     100 vertices of 300 x 300, where it dominates more
    messages   a tiny sharded problem on more and more actors, which costs only Ray's calls
    crossover  the consensus step on the driver and sharded, by the size of the problem
    rows       only write the million's Parquet files, to --data

Each prints a table and writes OUTPUT/<name>.json, which `cost_model.py` reads.
"""

import argparse
import contextlib
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
from pyarrow import parquet

from stratgm.distributed._local_cluster import LocalCluster

Run = dict[str, Any]
ROWS_PER_FILE = 500_000
OBJECT_STORE_BYTES = 2**30
WARM_UP = {"name": "", "vertices": 300, "variables": 4, "rows": 3000, "actors": 0}


def write_rows(folder: Path, side: int, n_rows: int) -> Run:
    """Rows in random order, whose mean and covariance vary smoothly over the grid."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    for start in range(0, n_rows, ROWS_PER_FILE):
        size = min(ROWS_PER_FILE, n_rows - start)
        u, v = rng.integers(side, size=(2, size), dtype=np.int32)
        a, b, c, d = rng.normal(size=(4, size))
        s, t = np.sin(6 * u / side), np.cos(4 * v / side)
        columns = {"a": a * (1.5 + s) + t, "b": b + t * a, "c": c + s * b, "d": d * (2 + s * t)}
        parquet.write_table(pa.table({"u": u, "v": v} | columns), folder / f"{start:010}.parquet")
    return {"folder": str(folder), "side": side, "vertices": side**2, "rows": n_rows}


def million(scale: float, data: Path) -> Iterator[Run]:
    side, small_side = round(1000 * scale**0.5), round(1000 * (scale / 10) ** 0.5)
    tenth = write_rows(data / "tenth", small_side, 20 * small_side**2)
    yield WARM_UP | write_rows(data / "warm", 300, 20_000)
    yield tenth | {"name": "tenth, one thread", "actors": 0, "threads": 1}
    for actors in (1, 2, 4):
        yield tenth | {"name": "tenth", "actors": actors, "consensus": "sharded"}
    more = write_rows(data / "more", small_side, 20 * side**2)
    yield more | {"name": "tenth, all rows", "actors": 2, "consensus": "sharded"}
    full = write_rows(data / "full", side, 20 * side**2)
    yield full | {"name": "full", "actors": 2, "consensus": "sharded"}


def dense(scale: float, data: Path) -> Iterator[Run]:
    vertices = max(4, round(200 * scale))
    size = {"vertices": vertices, "variables": 150, "rows": 100 * vertices, "repeats": 5}
    yield from one_core_and_two(size)
    yield size | {"name": "two nodes", "actors": 2, "consensus": "sharded"}


def denser(scale: float, data: Path) -> Iterator[Run]:
    vertices = max(4, round(100 * scale))
    size = {"vertices": vertices, "variables": 300, "rows": 200 * vertices, "repeats": 3}
    yield from one_core_and_two(size)


def one_core_and_two(size: Run) -> Iterator[Run]:
    yield WARM_UP | {"vertices": 4, "variables": size["variables"], "rows": 4 * size["variables"]}
    yield size | {"name": "one thread", "actors": 0, "threads": 1}
    yield size | {"name": "two threads", "actors": 0, "threads": 2}
    for actors in (1, 2):
        yield size | {"name": "one node", "actors": actors, "nodes": 1, "consensus": "sharded"}


def messages(scale: float, data: Path) -> Iterator[Run]:
    options = {"coupling": "fused", "fuse_diagonal": True, "tol": 1e-12}
    size = {"vertices": 240, "variables": 12, "rows": 4800, "options": options}
    yield size | {"name": "", "actors": 0}
    for actors in (1, 2, 3, 4, 6, 8)[: max(3, round(6 * scale))]:
        yield size | {"name": "tiny", "actors": actors, "nodes": 1, "consensus": "sharded"}


def crossover(scale: float, data: Path) -> Iterator[Run]:
    yield WARM_UP | {"variables": 10}
    for vertices in (3000, 10_000, 30_000, 100_000)[: max(2, round(4 * scale))]:
        size = {"vertices": vertices, "variables": 10, "rows": 20 * vertices, "nodes": 1}
        for consensus in ("driver", "sharded"):
            yield size | {"name": consensus, "actors": 2, "consensus": consensus}


def peak_memory(driver: subprocess.Popen[str]) -> dict[str, float]:
    """Sample until the driver ends: the most private memory of one process of each kind, in MB.

    Pages of the object store are shared between processes, and are left out.
    """
    peaks = dict.fromkeys(("driver", "actor", "task"), 0.0)
    watched: list[psutil.Process] = []
    for sample in range(sys.maxsize):
        if driver.poll() is not None:
            break
        if sample % 20 == 0:
            watched = psutil.Process().children(recursive=True)
        for process in list(watched):
            with contextlib.suppress(psutil.Error):
                title = "".join(process.cmdline()[:1])
                kinds = {"ray::Host": "actor", "ray::_call": "task"}
                kind = "driver" if process.pid == driver.pid else kinds.get(title.split(".")[0])
                if kind:
                    memory = process.memory_info()
                    private = (memory.rss - getattr(memory, "shared", 0)) / 1e6
                    peaks[kind] = max(peaks[kind], private)
                elif title.endswith(("raylet", "gcs_server", "Agent")):
                    watched.remove(process)
        time.sleep(0.05)
    return peaks


def measure(run: Run) -> Run:
    with contextlib.ExitStack() as stack:
        environment = dict(os.environ)
        if run["actors"]:
            # The driver shares the first node, as it does when a user says backend="ray".
            nodes = run.get("nodes", run["actors"])
            size = run["actors"] // nodes, OBJECT_STORE_BYTES
            cluster = stack.enter_context(LocalCluster(*size))
            cluster.add_nodes(nodes - 1, *size)
            environment |= cluster.driver_environment()
        output = stack.enter_context(tempfile.TemporaryFile("w+"))
        command = [sys.executable, str(Path(__file__).with_name("_one_run.py")), json.dumps(run)]
        driver = subprocess.Popen(command, env=environment, stdout=output, text=True)
        stack.callback(driver.kill)
        memory = peak_memory(driver)
        if driver.returncode:
            sys.exit(f"the run {run} failed")
        output.seek(0)
        result = json.loads(next(line for line in output if line.startswith("{")))
    return {key: run[key] for key in run if key != "folder"} | result | {"peak_mb": memory}


def median_run(rounds: list[Run]) -> Run:
    """The round of median time, with the medians of the other times and the greatest peaks."""
    run = sorted(rounds, key=lambda run: run["seconds"]["total"])[len(rounds) // 2]
    others = "first_seconds", "seconds_per_iteration"
    medians = {key: statistics.median_high(each[key] for each in rounds) for key in others}
    peaks = {kind: max(each["peak_mb"][kind] for each in rounds) for kind in run["peak_mb"]}
    return run | medians | {"peak_mb": peaks}


HEADER = (
    "| Run | Vertices | Rows | Actors | Seconds: first fit | later fits | Iterations "
    "| Seconds per iteration | MB moved per iteration | Peak MB: driver | actor | task |\n"
    + "| --- " * 12
    + "|"
)


def line(run: Run) -> str:
    iterations = f"{run['iterations']}{'' if run['converged'] else ', not converged'}"
    cells = [run["name"], f"{run['vertices']:,}", f"{run['rows']:,}", run["actors"] or "local"]
    later = f"{run['seconds']['total']:.1f}" if "repeats" in run else ""
    cells += [f"{run['first_seconds']:.1f}", later, iterations]
    cells += [f"{run['seconds_per_iteration']:.3f}"]
    cells += [f"{run['bytes_per_iteration'] / 1e6:.1f}"]
    cells += [f"{mb:.0f}" if mb else "" for mb in run["peak_mb"].values()]
    return f"| {' | '.join(map(str, cells))} |"


def ratios(name: str, runs: list[Run]) -> Iterator[str]:
    def ratio(text: str, above: tuple[str, int], below: tuple[str, int]) -> str:
        a, b = (next(r for r in runs if (r["name"], r["actors"]) == key) for key in (above, below))
        first = a["first_seconds"] / b["first_seconds"]
        later = f", {a['seconds']['total'] / b['seconds']['total']:.2f} for later fits"
        step = a["seconds_per_iteration"] / b["seconds_per_iteration"]
        return f"{text}: {first:.2f} for a first fit{later * ('repeats' in a)}, {step:.2f} a step"

    if name == "million":
        yield ratio("time, full over tenth", ("full", 2), ("tenth", 2))
    if name in ("dense", "denser"):
        yield ratio("time, one actor over two", ("one node", 1), ("one node", 2))
        yield ratio("time, two actors over two threads", ("one node", 2), ("two threads", 0))


def main() -> None:
    suites = {suite.__name__: suite for suite in (million, dense, denser, messages, crossover)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("name", choices=[*suites, "rows"])
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the sizes")
    parser.add_argument("--output", type=Path, default=Path("output/scale"))
    parser.add_argument("--data", type=Path, help="for the Parquet files; by default temporary")
    parser.add_argument("--rounds", type=int, default=1, help="go through the runs this often")
    args = parser.parse_args()
    if args.rounds < 1:
        parser.error("--rounds must be at least 1")
    if args.name == "rows":
        if args.data is None:
            parser.error("rows needs --data")
        side = round(1000 * args.scale**0.5)
        print(write_rows(args.data, side, 20 * side**2))
        return

    machine = {"cpus": psutil.cpu_count(), "memory_gb": psutil.virtual_memory().total // 10**9}
    machine |= {"system": platform.machine(), "ray": version("ray"), "load": psutil.getloadavg()[0]}
    record = {"scale": args.scale, "rounds": args.rounds, "machine": machine}
    args.output.mkdir(parents=True, exist_ok=True)
    measured: dict[int, list[Run]] = {}
    with tempfile.TemporaryDirectory(dir=args.data) as data:
        plan = list(suites[args.name](args.scale, Path(data)))
        # Taking the runs in turn spreads a drift in the machine's speed over all of them.
        for index, run in list(enumerate(plan)) * args.rounds:
            result = measure(run)
            if run["name"]:  # the others only compile the kernels
                print(line(result), file=sys.stderr, flush=True)
                measured.setdefault(index, []).append(result)
                runs = [median_run(rounds) for rounds in measured.values()]
                text = json.dumps(record | {"runs": runs}, indent=1)
                (args.output / f"{args.name}.json").write_text(text + "\n")
    print(HEADER, *map(line, runs), sep="\n")
    print(*ratios(args.name, runs), sep="\n")


if __name__ == "__main__":
    main()
