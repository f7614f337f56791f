"""CPU time and memory of problems that no peer solves at this size. See docs/benchmarks.md.

Each fit runs on one thread in a process of its own, whose whole peak memory is reported.
"""

import argparse
import functools
import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter
from suite.isolation import Record, in_child
from threadpoolctl import threadpool_limits

import stratgm
from stratgm import StratifiedCovariance

Fit = tuple[Any, np.ndarray, np.ndarray]  # the model, its rows and their strata


def classes(n: int, coupling: str) -> Fit:
    """Three classes of 400 rows from a chain, whose correlations are 0.5, 0.6 and 0.7."""
    rng = np.random.default_rng(0)
    parts = [
        lfilter([(1 - r * r) ** 0.5], [1, -r], rng.normal(size=(400, n))) for r in (0.5, 0.6, 0.7)
    ]
    model = StratifiedCovariance(alpha=0.2, coupling=coupling, strength=0.05)
    return model, np.vstack(parts), np.repeat(range(3), 400)


def problems() -> dict[str, Callable[[], Fit]]:
    return {
        f"{coupling}-{n}": functools.partial(classes, n, coupling)
        for coupling in ("group", "fused")
        for n in (1250, 2500, 5000)
    }


def measure(build: Callable[[], Fit]) -> Iterator[Record]:
    """The peak includes the interpreter and the rows, and saving the model."""
    model, X, strata = build()
    model.set_params(n_jobs=1, verbose=False)
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        model.fit(X[:, : min(X.shape[1] // 8, 100)], strata=strata)  # loads the kernels
        start = time.process_time()
        model.fit(X, strata=strata)
        seconds = time.process_time() - start
        stratgm.save(model, file := Path(folder, "model.stratgm"))
        yield {
            "seconds": f"{seconds:.3g}",
            "iterations": model.n_iter_,
            "converged": model.converged_,
            "proven gap": f"{model.duality_gap_ / abs(model.objective_):.0e}",
            "peak MB": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6),
            "file MB": f"{file.stat().st_size / 1e6:.3g}",
        }


def main() -> None:
    known = problems()
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"problems: {', '.join(known)}")
    parser.add_argument("problems", nargs="*", help="names or their beginnings; default: all")
    words = tuple(parser.parse_args().problems or known)
    if unknown := [word for word in words if not any(name.startswith(word) for name in known)]:
        parser.error(f"there is no problem {unknown[0]!r}; choose from {', '.join(known)}")
    for name in (name for name in known if name.startswith(words)):
        found = in_child(functools.partial(measure, known[name]), 3600)
        print(name, *(f"{key}: {value}" for key, value in found.items()), sep="  ", flush=True)


if __name__ == "__main__":
    main()
