"""Measure the log-det kernels and their crossovers: python benchmarks/kernels.py [--quick]

Times are single-threaded CPU times, in passes: one pass is one ``np.linalg.eigh`` call on the same
stack, measured in the same run. The prox is timed on the inputs of a real run of ADMM (a graphical
lasso at each vertex), and its figure is the mean over the iterations, the cold first one included.
"""

import argparse
import time
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from stratgm.kernels import _cholesky, _lapack
from stratgm.kernels._dense import DenseProx
from stratgm.kernels._jacobi import JacobiProx
from stratgm.kernels._logdet import LogDetProx, inverse, least_eigenvalue, log_det
from stratgm.kernels._packing import Packing

ITERATIONS = 25
REAL_SHAPES = [(100_000, 4), (30_000, 6), (2500, 9), (200, 20), (1000, 30), (10, 100), (1, 200)]
COMPLEX_SHAPES = [(1000, 30), (33, 64)]
LARGE_SHAPES = [(3, 500), (1, 1000)]
CROSSOVER_SIZES = [8, 12, 20, 26, 34, 44, 56, 72, 100]


def cpu_time(function, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def admm_inputs(packing, count):
    """Return the (A, accuracy) of each prox call in over-relaxed ADMM with step 1."""
    rng, n = np.random.default_rng(0), packing.n
    data = rng.standard_normal((count, 3 * n, n))
    if packing.is_complex:
        data = (data + 1j * rng.standard_normal(data.shape)) / np.sqrt(2)
    data[..., 1:] += 0.5 * data[..., :-1]
    covariance = packing.pack(data.conj().swapaxes(1, 2) @ data) / (3 * n)
    threshold = np.where(packing.rows == packing.cols, 0.0, 0.5 / np.sqrt(n))
    Z, U = np.tile(packing.pack(np.eye(n)), (count, 1)), np.zeros_like(covariance)
    prox, calls, accuracy = LogDetProx(packing), [], 1e-3
    for _ in range(ITERATIONS):
        calls.append((Z - U - covariance, accuracy))
        X = prox(calls[-1][0], np.ones(count), accuracy=accuracy)
        target = 1.5 * X - 0.5 * Z + U
        U = np.clip(target, -threshold, threshold)
        previous, Z = Z, target - U
        residual = np.hypot(np.linalg.norm(X - Z), np.linalg.norm(Z - previous))
        accuracy = np.clip(0.03 * residual / np.linalg.norm(Z), 1e-8, 1e-3)
    return calls


def prepare(count, n, is_complex):
    """Return the packing, the prox's inputs, positive definite matrices, and the time of a pass."""
    packing = Packing(n, is_complex)
    calls = admm_inputs(packing, count)
    X = LogDetProx(packing)(calls[-1][0], np.ones(count))
    return packing, calls, X, cpu_time(partial(np.linalg.eigh, packing.unpack(calls[-1][0])))


def replay(packing, calls):
    prox, step = LogDetProx(packing), np.ones(len(calls[0][0]))
    for A, accuracy in calls:
        prox(A, step, accuracy=accuracy)


def replay_on(route, packing, calls):
    prox, count = route(packing), len(calls[0][0])
    X, ends = np.empty((count, packing.size)), np.empty((count, 2))
    for A, accuracy in calls:
        prox(A, np.ones(count), np.arange(count), np.inf, accuracy, X, ends)


def measure_shapes(shapes, is_complex):
    for count, n in shapes:
        packing, calls, X, one_pass = prepare(count, n, is_complex)
        seconds = [cpu_time(partial(replay, packing, calls), 2) / len(calls)]
        for function in log_det, inverse, least_eigenvalue:
            seconds.append(cpu_time(partial(function, packing, X), 2))
        name = f"{'complex' if is_complex else 'real'} ({count}, {n})"
        print(f"{name:20}{1e3 * one_pass:9.1f}" + "".join(f"{s / one_pass:9.3f}" for s in seconds))


def measure_crossovers(is_complex):
    for n in CROSSOVER_SIZES:
        packing, calls, X, one_pass = prepare(4 * (2 + 10_000 // n**2), n, is_complex)
        seconds = [
            cpu_time(partial(replay_on, route, packing, calls), 2) / len(calls)
            for route in (JacobiProx, DenseProx)
        ]
        for function in _cholesky.pivots, _lapack.pivots, _cholesky.inverse, _lapack.inverse:
            seconds.append(cpu_time(partial(function, packing, X)))
        seconds.append(cpu_time(partial(replay_on, JacobiProx, packing, [(X, 0.0)])))
        seconds.append(cpu_time(partial(_lapack.extreme_eigenvalues, packing, X)))
        name = f"{'complex' if is_complex else 'real'} n = {n}"
        print(f"{name:20}" + "".join(f"{s / one_pass:9.3f}" for s in seconds))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out the largest matrices")
    quick = parser.parse_args().quick
    with threadpool_limits(1):
        headings = "pass, ms", "prox", "log det", "inverse", "least"
        print(f"{'(B, n)':20}" + "".join(f"{heading:>9}" for heading in headings))
        measure_shapes(REAL_SHAPES + ([] if quick else LARGE_SHAPES), is_complex=False)
        measure_shapes(COMPLEX_SHAPES, is_complex=True)
        headings = "prox", "pivots", "inverse", "eigenvalues"
        print("\n" + " " * 20 + "".join(f"{heading:>18}" for heading in headings))
        print(" " * 20 + f"{'tiles':>9}{'dense':>9}" * len(headings))
        for is_complex in False, True:
            measure_crossovers(is_complex)


if __name__ == "__main__":
    main()
