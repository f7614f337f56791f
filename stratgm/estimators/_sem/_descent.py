"""Uncoupled path models, by accelerated proximal gradient in the metric of S.

The loss lies below a quadratic whose Hessian is ``4 S / b`` for each row of A. Minimising that
quadratic plus the penalty is one lasso per row, on which coordinate descent is cheap. The
conditioning of S then hardly affects the number of eigendecompositions.
"""

import time
from collections.abc import Iterator

import numpy as np

from stratgm._typing import Array
from stratgm.distributed._choose import as_backend, count_jobs
from stratgm.distributed._local import LocalBackend
from stratgm.distributed._threads import WORK_FOR_BLAS_THREADS, blas_threads
from stratgm.kernels._row_lasso import descend_rows
from stratgm.losses._sem import PathLoss, inner
from stratgm.penalties._couplings import Separate
from stratgm.solver._admm import Iteration
from stratgm.solver._options import SolveOptions
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Record, Solution, Start

# Solving the lassos more closely than this saves no outer iterations.
LASSO_SHARE = 1e-3
# The lassos may cost about what the eigendecomposition does, or the calls around a small one.
UPDATES_PER_VARIABLE = 10
LEAST_UPDATES = 2000


def descend(problem: Problem, start: Start, options: SolveOptions) -> Solution | None:
    """A method for ``sum(weights * loss) + alpha * sum(|A|)``. Its gap is a duality gap."""
    loss, weights, tol, max_iter = problem.loss, problem.weights, options.tol, options.max_iter
    assert isinstance(loss, PathLoss)
    alphas = problem.link_terms.thresholds[..., ~loss.layout.zeros]
    alpha = float(alphas.max(initial=0.0))
    is_plain = type(problem.coupling) is Separate and np.isfinite(alpha) and (alphas == alpha).all()
    is_local = isinstance(as_backend(options.backend), LocalBackend)
    if not (is_plain and is_local and options.checkpoint is None):
        return None
    start = loss.start() if start is None else start.theta if isinstance(start, Solution) else start
    threads = count_jobs(options.n_jobs) if loss.work().max() >= WORK_FOR_BLAS_THREADS else 1
    with blas_threads(threads), Record(tol, options.verbose) as record:
        for paths, step in _iterate(loss, weights, alpha, tol, max_iter, start):
            theta = paths.reshape(start.shape)
            record.add(step)
    return record.solution(theta)


def without_paths(problem: Problem, start: Start, options: SolveOptions) -> Solution | None:
    """A method: A = 0, if that is optimal whatever the coupling. ADMM would only near it."""
    loss = problem.loss
    assert isinstance(loss, PathLoss)
    started, theta = time.perf_counter(), loss.start()
    values, gradient = loss.value_and_gradient(theta)
    slopes = problem.weights[:, None] * np.abs(gradient).reshape(theta.shape)
    if (slopes > problem.link_terms.thresholds).any():
        return None
    objective = float(problem.weights @ values)
    last = {"seconds": time.perf_counter() - started, "residual": 0.0, "gap": 0.0}
    history = {name: np.array([x]) for name, x in (last | {"objective": objective}).items()}
    return Solution(theta, objective, 0.0, True, 1, history)


def _iterate(
    loss: PathLoss, weights: Array, alpha: float, tol: float, max_iter: int, start: Array
) -> Iterator[tuple[Array, Iteration]]:
    n, thresholds, grams = loss.n, alpha / weights, loss.majoriser()
    free = ~loss.layout.zeros.reshape(n, n)
    budget = max(UPDATES_PER_VARIABLE * n, LEAST_UPDATES)
    paths = ahead = np.where(free, start.reshape(-1, n, n), 0.0)
    age, ceiling = np.zeros(len(weights)), np.full(len(weights), np.inf)
    lower = loss.constants + n  # the least value of the loss
    gap_per_square, measured_at = 1.0, 0

    for iteration in range(1, max_iter + 1):
        value, gradient = loss.value_and_gradient(ahead)
        previous, paths, slopes = paths, ahead.copy(), gradient.copy()
        descend_rows(paths, slopes, grams, thresholds, free, LASSO_SHARE, budget)
        step, bend = paths - ahead, slopes - gradient
        squares = np.maximum(inner(step, bend), 0.0)
        penalty = thresholds * np.abs(paths).sum(axis=(1, 2))

        # Momentum restarts where it points uphill, or where the objective may have risen.
        last_ceiling, ceiling = ceiling, value + inner(gradient, step) + squares / 2 + penalty
        risen = ceiling > last_ceiling + 1e-13 * np.abs(ceiling)
        travel = paths - previous
        age = np.where(risen | (inner(bend, travel) < 0), 0.0, age + 1)
        ahead = paths + (age / (age + 3))[:, None, None] * travel

        # Measuring costs about an iteration, so wait until it may succeed or is stale.
        square, scale = float(weights @ squares), max(1.0, abs(weights @ ceiling))
        objective, gap = np.nan, gap_per_square * square / scale
        if gap <= tol or iteration >= min(1.25 * measured_at + 10, max_iter):
            lower = np.maximum(lower, _lower_bound(loss, paths, slopes, thresholds, free))
            objective = float(weights @ (loss.value(paths) + penalty))
            distance = max(objective - float(weights @ lower), 0.0)
            gap, measured_at = distance / max(1.0, abs(objective)), iteration
            gap_per_square = distance / square if square else gap_per_square
        yield paths, Iteration(square**0.5, objective, gap, gap <= tol)
        if gap <= tol:
            return


def _lower_bound(
    loss: PathLoss, paths: Array, slopes: Array, thresholds: Array, free: Array
) -> Array:
    """The dual objective, at the slopes moved to where they cancel a subgradient of the penalty."""
    limit = thresholds[:, None, None]
    feasible = np.where(paths != 0, -limit * np.sign(paths), np.clip(slopes, -limit, limit))
    return -loss.conjugate(np.where(free, feasible, slopes))
