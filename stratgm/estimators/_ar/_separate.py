"""Autoregressive vertices that are not coupled, each fitted through its dual.

The dual is smooth and has simple constraints, so this is several times as fast as ADMM, and it
proves its gap.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from stratgm._progress import Progress
from stratgm._typing import Array
from stratgm.distributed._backend import Backend, count_jobs
from stratgm.distributed._choose import as_backend
from stratgm.distributed._division import balanced_ranges
from stratgm.distributed._local import LocalBackend
from stratgm.distributed._threads import WORK_FOR_BLAS_THREADS, blas_threads
from stratgm.estimators._ar._direct import DirectFit, UnboundedError
from stratgm.losses._ar._dual import LinkPenalty
from stratgm.losses._ar._loss import ARLoss
from stratgm.penalties._couplings import Separate
from stratgm.solver._options import SolveOptions
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Solution, Start

MOST_TASKS = 1000


@dataclass(frozen=True, eq=False, kw_only=True)
class DualSolution(Solution):
    dual: Array = field(repr=False)  # (K, d), in the units of theta's gradient
    factors: Array = field(repr=False)  # and `exact`, as from `ARLoss.factors`
    exact: Array = field(repr=False)

    def _moved_to(self, other: Solution) -> Self:
        assert isinstance(other, DualSolution)
        return replace(super()._moved_to(other), factors=other.factors, exact=other.exact)


class _Fitted(NamedTuple):
    """One vertex's result, in the balanced units of the loss."""

    y: Array
    z: Array
    objective: float
    gap: float
    converged: bool
    record: Array
    factors: Array
    exact: bool


@dataclass
class _Batch:
    """Vertices that are fitted in turn. Each may take ``max_iter`` iterations."""

    loss: ARLoss
    weights: Array
    thresholds: Array  # of each vertex's links, in the balanced units
    warm: Any
    labels: Sequence[Any] | None  # None if the problem has only one vertex

    def fit(self, tol: float, max_iter: int, progress: Progress) -> list[_Fitted]:
        loss, results = self.loss, []
        for k, weight in enumerate(self.weights):
            penalty = LinkPenalty(loss.layout, self.thresholds[k] / weight)
            fit = DirectFit(loss.packing, loss.covariances[k, None], penalty, tol, loss.offset)
            record = _run(fit, self.warm[k], max_iter, self.labels, k, progress)
            state = fit.y, fit.z, fit.objective, fit.gap, fit.converged
            results.append(_Fitted(*state, record, *fit.model()))
        return results


def _task(settings: tuple[float, int], batch: _Batch) -> list[_Fitted]:
    return batch.fit(*settings, Progress("", False))


def _fit_all(
    problem: Problem,
    settings: tuple[float, int],
    warm: Any,
    backend: Backend,
    n_jobs: int | None,
    progress: Progress,
) -> list[_Fitted]:
    """In this thread, as SciPy's LAPACK calls hold the GIL, or as tasks on a cluster."""
    loss, weights, labels = problem.loss, problem.weights, problem.coupling.graph.labels
    assert isinstance(loss, ARLoss)
    thresholds = problem.link_terms.thresholds / np.sqrt(loss.layout.metric)
    thresholds = np.broadcast_to(thresholds, (len(weights), thresholds.shape[-1]))
    if isinstance(backend, LocalBackend) or len(weights) == 1:
        threads = count_jobs(n_jobs) if loss.work().max() >= WORK_FOR_BLAS_THREADS else 1
        with blas_threads(threads, for_scipy=True):
            batch = _Batch(loss, weights, thresholds, warm, labels if len(weights) > 1 else None)
            return batch.fit(*settings, progress)
    batches = [
        _Batch(loss.take(own), weights[own], thresholds[own], warm[own], labels[own])
        for own in balanced_ranges(loss.work(), MOST_TASKS)
    ]
    done: dict[int, list[_Fitted]] = {}
    for index, fits in backend._map(_task, batches, settings, n_jobs):
        done[index] = fits
        progress.update(len(done) / len(batches), f"{len(done)} of {len(batches)} tasks")
    return [fit for index in sorted(done) for fit in done[index]]


def solve_separately(problem: Problem, start: Start, options: SolveOptions) -> DualSolution | None:
    """A method. It has no state that a checkpoint could hold, so it leaves those fits to ADMM."""
    loss, weights, tol = problem.loss, problem.weights, options.tol
    is_plain = type(problem.coupling) is Separate and not problem.row_penalties
    if not (isinstance(loss, ARLoss) and is_plain and options.checkpoint is None):
        return None
    settings = tol, options.max_iter
    warm = _warm_duals(loss, start)
    with Progress("fitting", options.verbose) as progress:
        fits = _fit_all(
            problem, settings, warm, as_backend(options.backend), options.n_jobs, progress
        )

    objective = float(weights @ [fit.objective + loss.offset for fit in fits])
    duality_gap = float(weights @ [fit.gap for fit in fits])
    records = [fit.record for fit in fits]
    history = _merged(records, weights, loss.offset, max(1.0, abs(objective)))
    gap, converged = float(history["gap"][-1]), all(fit.converged for fit in fits)
    n_iter = len(history["gap"])
    return DualSolution(
        np.concatenate([fit.y for fit in fits]) / loss.balance,
        objective,
        gap,
        converged,
        n_iter,
        history,
        dual=np.concatenate([fit.z for fit in fits]) * loss.balance,
        duality_gap=duality_gap,
        factors=np.concatenate([fit.factors for fit in fits]),
        exact=np.array([fit.exact for fit in fits]),
    )


def _warm_duals(loss: ARLoss, start: Any) -> Any:
    if start is None:
        return [None] * len(loss.counts)
    theta = start.theta if isinstance(start, Solution) else start
    dual = start.dual if isinstance(start, DualSolution) else -loss.gradient(loss.repair(theta))
    return (dual / loss.balance)[:, None]


def _run(
    fit: DirectFit,
    warm: Array | None,
    max_iter: int,
    labels: Sequence[Any] | None,
    k: int,
    progress: Progress,
) -> Array:
    """Each iteration's seconds, residual, objective and gap, shape (iterations, 4)."""
    record, started = [], time.perf_counter()
    try:
        for step in fit.run(warm, max_iter):
            record.append((time.perf_counter() - started, *step))
            gap = step[2] / fit.size
            digits = np.log(min(max(gap, fit.tol), 1.0)) / np.log(min(fit.tol, 0.5))
            text = f"iteration {len(record)}, gap {gap:.0e} of {fit.tol:.0e}"
            progress.update((k + digits) / (len(labels) if labels else 1), text)
    except UnboundedError:
        data = "the data" if labels is None else f"the data of vertex {labels[k]!r}"
        raise ValueError(
            f"the problem has no finite optimum: {data} can be predicted without error by a model "
            "with no penalised links. Use more rows, fewer lags, or method='maxent' with alpha "
            "above 0."
        ) from None
    return np.array(record)


def _merged(records: list[Array], weights: Array, offset: float, size: float) -> dict[str, Array]:
    """The history as if all vertices had iterated together, each resting once it was done."""
    iterations = np.arange(max(map(len, records)))
    seconds, squares, objective, gap = np.zeros((4, len(iterations)))
    for record, weight in zip(records, weights, strict=True):
        padded = record[np.minimum(iterations, len(record) - 1)]
        seconds += padded[:, 0]
        squares += weight * padded[:, 1] ** 2
        objective += weight * (padded[:, 2] + offset)
        gap += weight * padded[:, 3] / size
    return {"seconds": seconds, "residual": np.sqrt(squares), "gap": gap, "objective": objective}
