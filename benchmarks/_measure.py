"""Timing helpers shared by the benchmarks."""

import statistics
import time
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits


def median_seconds(function: Callable[[], object], repeats: int = 5) -> float:
    """The median wall time of ``repeats`` calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def pass_seconds(n_matrices: int, n: int) -> float:
    """A pass: one single-threaded ``numpy.linalg.eigh`` call on a stack of this shape."""
    matrices = np.random.default_rng(0).normal(size=(n_matrices, n, n))
    matrices += matrices.transpose(0, 2, 1)
    with threadpool_limits(1):
        return median_seconds(lambda: np.linalg.eigh(matrices), 9)
