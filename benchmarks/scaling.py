"""CPU time and memory of problems that no peer solves at this size. See docs/benchmarks.md.

Each fit runs on one thread in a process of its own, whose whole peak memory is reported.
"""

import argparse
import functools
import itertools
import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import butter, lfilter
from suite.isolation import Record, in_child
from threadpoolctl import threadpool_limits

import stratgm
from stratgm import StratifiedAR, StratifiedCovariance, StratifiedGranger, datasets, graphs

Fit = tuple[Any, np.ndarray, np.ndarray]  # the model, its rows and their strata


def classes(n: int, coupling: str) -> Fit:
    """Three classes of 400 rows from a chain, whose correlations are 0.5, 0.6 and 0.7."""
    rng = np.random.default_rng(0)
    parts = [
        lfilter([(1 - r * r) ** 0.5], [1, -r], rng.normal(size=(400, n))) for r in (0.5, 0.6, 0.7)
    ]
    model = StratifiedCovariance(alpha=0.2, coupling=coupling, strength=0.05)
    return model, np.vstack(parts), np.repeat(range(3), 400)


def subjects(count: int, n: int, lags: int, shape: str, strength: float) -> Fit:
    """Recordings of 300 rows. The weak strength leaves most links different between subjects."""
    sizes = {"lags": lags, "n_vertices": count, "density": 4 / n, "n_changes": 2}
    X, strata = datasets.make_granger(n, random_state=0, **sizes).sample(300, random_state=0)
    graph = graphs.path(count) if shape == "path" else None
    return StratifiedGranger(graph, lags=lags, alpha=0.05, strength=strength), X, strata


def eras(kind: str, coupling: str | None, fmri: Path | None) -> Fit:
    """Autoregressions on real series, or on noise after a fourth-order low-pass filter."""
    if kind == "fmri":
        assert fmri
        X, count, lags = pd.read_csv(fmri).iloc[:, 3:].to_numpy(), 2, 1
    elif kind == "levels":
        from statsmodels.datasets import macrodata

        X, count, lags = macrodata.load_pandas().data.iloc[:, 2:].to_numpy(), 3, 2
    else:
        noise = np.random.default_rng(0).normal(size=(2000, 8)) @ (np.eye(8) + np.eye(8, k=1) / 2)
        X, count, lags = lfilter(*butter(4, 0.25), noise, axis=0)[200:], 3, 4
    model = StratifiedAR(lags=lags, alpha=0.1, coupling=coupling, max_iter=500)
    return model, X, np.arange(len(X)) * count // len(X)


def problems(fmri: Path | None) -> dict[str, Callable[[], Fit]]:
    known: dict[str, Callable[[], Fit]] = {
        f"{coupling}-{n}": functools.partial(classes, n, coupling)
        for coupling in ("group", "fused")
        for n in (1250, 2500, 5000)
    }
    strengths = {"strong": 0.05, "weak": 0.002}
    for lags, name, shape in itertools.product((1, 2), strengths, ("path", "complete")):
        build = functools.partial(subjects, 60, 40, lags, shape, strengths[name])
        known[f"granger-60-lags{lags}-{name}-{shape}"] = build
    for name, strength in {"strong": 0.05, "weak": 0.001}.items():
        known[f"granger-100-{name}"] = functools.partial(
            subjects, 100, 116, 2, "complete", strength
        )
    kinds = ("fmri", "levels", "filtered") if fmri else ("levels", "filtered")
    for kind, coupling in itertools.product(kinds, (None, "laplacian", "fused", "group")):
        known[f"ar-{kind}-{coupling or 'uncoupled'}"] = functools.partial(
            eras, kind, coupling, fmri
        )
    return known


def measure(build: Callable[[], Fit]) -> Iterator[Record]:
    """The peak includes the interpreter and the rows, and saving the model."""
    model, X, strata = build()
    model.set_params(n_jobs=1, verbose=False)
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        model.fit(X[:, : 100 if X.shape[1] > 1000 else 40], strata=strata)  # loads the kernels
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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fmri", type=Path, help="fmri_timeseries.csv of the nitime package")
    parser.add_argument("problems", nargs="*", help="names or their beginnings; default: all")
    options = parser.parse_args()
    known = problems(options.fmri)
    words = tuple(options.problems or known)
    if unknown := [word for word in words if not any(name.startswith(word) for name in known)]:
        parser.error(f"there is no problem {unknown[0]!r}; choose from {', '.join(known)}")
    for name in (name for name in known if name.startswith(words)):
        found = in_child(functools.partial(measure, known[name]), 3600)
        print(name, *(f"{key}: {value}" for key, value in found.items()), sep="  ", flush=True)


if __name__ == "__main__":
    main()
