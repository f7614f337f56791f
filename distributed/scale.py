"""Measure fits at scale, on Ray nodes that are started on this machine and listen on loopback.

    million    a grid of 1,000,000 vertices from 20,000,000 rows of Parquet, and a tenth of that
    pieces     iterations and traffic in 16 pieces: that grid, a stiff, an irregular and a fused one
    largest    4,000,000 vertices, which have 40,000,000 parameters
    costs      grids and cubes of many sizes in many pieces, for `cost_model.py`
    dense      100 vertices of 300 x 300, in blocks of columns
    crossover  the consensus step on the driver and in blocks of columns, by the problem's size
    rows       only write the million's Parquet files, to --data

Each prints a table and writes OUTPUT/<name>.json.
"""

import argparse
import contextlib
import json
import os
import platform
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
from scipy.spatial import KDTree

from stratgm.distributed._local_cluster import LocalCluster

Run = dict[str, Any]
ROWS_PER_FILE, ROWS_PER_VERTEX = 500_000, 20
OBJECT_STORE_BYTES = 2**30
WARM_UP = {"name": "", "vertices": 300, "variables": 4, "rows": 3000, "actors": 0}
IN_STORE = {"actors": 2, "store": True, "consensus": "pieces"}


def variables(rng: np.random.Generator, u: np.ndarray, v: np.ndarray) -> dict[str, np.ndarray]:
    """Their mean and covariance vary smoothly over the unit square."""
    a, b, c, d = rng.normal(size=(4, len(u)))
    s, t = np.sin(6 * u), np.cos(4 * v)
    return {"a": a * (1.5 + s) + t, "b": b + t * a, "c": c + s * b, "d": d * (2 + s * t)}


def write_rows(folder: Path, side: int, n_rows: int, axes: str = "uv") -> Run:
    """Rows of a grid, in random order."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    for start in range(0, n_rows, ROWS_PER_FILE):
        at = rng.integers(
            side, size=(len(axes), min(ROWS_PER_FILE, n_rows - start)), dtype=np.int32
        )
        columns = dict(zip(axes, at, strict=True)) | variables(rng, at[0] / side, at[1] / side)
        parquet.write_table(pa.table(columns), folder / f"{start:010}.parquet")
    sizes = {"side": side, "axes": axes, "vertices": side ** len(axes), "rows": n_rows}
    return {"folder": str(folder)} | sizes


def grid(data: Path, vertices: float, axes: str = "uv") -> Run:
    side = round(vertices ** (1 / len(axes)))
    return write_rows(data / f"{axes}-{side}", side, ROWS_PER_VERTEX * side ** len(axes), axes)


def geometric(data: Path, vertices: int) -> Run:
    """Random points, each joined to its six nearest, as an edge list."""
    rng, edges = np.random.default_rng(0), data / "edges.parquet"
    points = rng.random((vertices, 2))
    near = KDTree(points).query(points, 7)[1]
    pairs = {"source": np.repeat(near[:, 0], 6), "target": near[:, 1:].ravel()}
    parquet.write_table(pa.table(pairs), edges)
    site = rng.integers(vertices, size=ROWS_PER_VERTEX * vertices)
    rows = pa.table({"site": site} | variables(rng, *points[site].T))
    parquet.write_table(rows, data / "sites.parquet", row_group_size=ROWS_PER_FILE)
    sizes = {"vertices": vertices, "rows": len(site)}
    return sizes | {"folder": str(data / "sites.parquet"), "edges": str(edges)}


def warm_up(data: Path) -> Run:
    return write_rows(data / "warm", 300, 200_000) | {"name": ""} | IN_STORE


def million(scale: float, data: Path) -> Iterator[Run]:
    yield warm_up(data)
    for name, vertices in (("tenth", 1e5), ("full", 1e6)):
        size = grid(data, vertices * scale) | {"name": name}
        yield from (size | {"actors": 0}, size | IN_STORE)


def pieces(scale: float, data: Path) -> Iterator[Run]:
    tenth = grid(data, 1e5 * scale)
    problems = {
        "grid": grid(data, 1e6 * scale),
        "stiff grid": tenth | {"options": {"strength": 1e4}},
        "geometric": geometric(data, round(1e5 * scale)),
        "fused": tenth | {"options": {"coupling": "fused", "strength": 0.1}},
    }
    for name, problem in problems.items():
        yield problem | {"name": name, "actors": 0}
        yield problem | {"name": name, "pieces": 16} | IN_STORE


def largest(scale: float, data: Path) -> Iterator[Run]:
    yield warm_up(data)
    yield grid(data, 4e6 * scale) | {"name": "largest"} | IN_STORE


def costs(scale: float, data: Path) -> Iterator[Run]:
    yield warm_up(data)
    plan = {
        "fitted": [(1.6e5, 2, 2), (6.4e5, 2, 2), (1.6e5, 16, 16), (6.4e5, 8, 8), (1e6, 2, 100)],
        "held out": [(3.6e5, 4, 4), (1e6, 2, 2), (1e6, 8, 64)],
    }
    sizes = {size for runs in plan.values() for size, _, _ in runs}
    grids = {size: grid(data, size * scale) for size in sizes}
    for name, runs in plan.items():
        for size, actors, count in runs:
            yield grids[size] | IN_STORE | {"name": name, "actors": actors, "pieces": count}
    # A piece of this cube has about as many ends as one of a billion parameters on 100 nodes.
    cube = grid(data, 3.43e5 * scale, "uvw")
    yield cube | IN_STORE | {"name": "long cuts", "actors": 8, "pieces": 8}


def dense(scale: float, data: Path) -> Iterator[Run]:
    vertices = max(4, round(100 * scale))
    size = {"vertices": vertices, "variables": 300, "rows": 200 * vertices, "repeats": 3}
    yield WARM_UP | {"vertices": 4, "variables": 300, "rows": 1200}
    yield size | {"name": "one thread", "actors": 0, "threads": 1}
    yield size | {"name": "two threads", "actors": 0, "threads": 2}
    for actors in (1, 2):
        yield size | {"name": "columns", "actors": actors, "consensus": "sharded"}


def crossover(scale: float, data: Path) -> Iterator[Run]:
    yield WARM_UP | {"variables": 10}
    for vertices in (3000, 10_000, 30_000, 100_000)[: max(2, round(4 * scale))]:
        size = {"vertices": vertices, "variables": 10, "rows": 20 * vertices}
        for consensus in ("driver", "sharded"):
            yield size | {"name": consensus, "actors": 2, "consensus": consensus}


def watch(driver: subprocess.Popen[str]) -> Run:
    """Sample until the driver ends: each kind's most private memory, and the actors' CPU time.

    Pages of the object store and of mapped files are shared between processes, and are left out.
    """
    peaks, cpu = dict.fromkeys(("driver", "actor"), 0.0), {}
    watched: list[psutil.Process] = []
    for sample in range(sys.maxsize):
        if driver.poll() is not None:
            break
        if sample % 20 == 0:
            watched = psutil.Process().children(recursive=True)
        for process in list(watched):
            with contextlib.suppress(psutil.Error):
                title = "".join(process.cmdline()[:1])
                if is_actor := title.startswith("ray::Host"):
                    cpu[process.pid] = sum(process.cpu_times()[:2])
                if is_actor or process.pid == driver.pid:
                    memory, kind = process.memory_info(), "actor" if is_actor else "driver"
                    private = (memory.rss - getattr(memory, "shared", 0)) / 1e6
                    peaks[kind] = max(peaks[kind], private)
                elif title.endswith(("raylet", "gcs_server", "Agent")):
                    watched.remove(process)
        time.sleep(0.05)
    return {"peak_mb": peaks, "actors_cpu": sum(cpu.values())}


def measure(run: Run) -> Run:
    with contextlib.ExitStack() as stack:
        environment = dict(os.environ)
        if run["actors"]:
            cpus = run.get("pieces", run["actors"])
            cluster = stack.enter_context(LocalCluster(cpus, OBJECT_STORE_BYTES))
            environment |= cluster.driver_environment()
        output = stack.enter_context(tempfile.TemporaryFile("w+"))
        command = [sys.executable, str(Path(__file__).with_name("_one_run.py")), json.dumps(run)]
        driver = subprocess.Popen(command, env=environment, stdout=output, text=True)
        stack.callback(driver.kill)
        usage = watch(driver)
        if driver.returncode:
            sys.exit(f"the run {run} failed")
        output.seek(0)
        result = json.loads(next(line for line in output if line.startswith("{")))
    return {key: run[key] for key in run if key not in ("folder", "edges")} | result | usage


def median_run(rounds: list[Run]) -> Run:
    """The round of median time, with the greatest peaks."""
    run = sorted(rounds, key=lambda run: run["seconds"])[len(rounds) // 2]
    peaks = {kind: max(each["peak_mb"][kind] for each in rounds) for kind in run["peak_mb"]}
    return run | {"peak_mb": peaks}


HEADER = (
    "| Run | Vertices | Actors | Pieces | Seconds | Iterations | Seconds per iteration "
    "| Share of a parameter array moved per iteration | Peak MB: driver | actor |\n"
    + "| --- " * 10
    + "|"
)


def line(run: Run) -> str:
    iterations = f"{run['iterations']}{'' if run['converged'] else ', not converged'}"
    count = run.get("pieces", run["actors"]) if "ends" in run else ""
    cells = [run["name"], f"{run['vertices']:,}", run["actors"] or "local", count]
    cells += [f"{run['seconds']:.1f}", iterations, f"{run['seconds_per_iteration']:.3f}"]
    cells += [f"{run['moved']:.1%}" if run["actors"] else ""]
    cells += [f"{mb:.0f}" if mb else "" for mb in run["peak_mb"].values()]
    return f"| {' | '.join(map(str, cells))} |"


def ratios(runs: list[Run]) -> Iterator[str]:
    local = {run["name"]: run for run in runs if not run["actors"]}
    stored = {run["name"]: run for run in runs if run.get("store")}
    for name in (name for name in stored if name in local):
        time, iterations, objective = (
            stored[name][key] / local[name][key] for key in ("seconds", "iterations", "objective")
        )
        yield (
            f"{name}, over local: time {time:.2f}, iterations {iterations:.2f}; "
            f"the objectives differ by {abs(objective - 1):.0e}"
        )
    if {"full", "tenth"} <= set(stored):
        full, tenth = (stored[name]["peak_mb"]["driver"] for name in ("full", "tenth"))
        yield f"the driver's peak memory, full over tenth: {full / tenth:.2f}"


def main() -> None:
    suites = {
        suite.__name__: suite for suite in (million, pieces, largest, costs, dense, crossover)
    }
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
        print(write_rows(args.data, side, ROWS_PER_VERTEX * side**2))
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
    print(*ratios(runs), sep="\n")


if __name__ == "__main__":
    main()
