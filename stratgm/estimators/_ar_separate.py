"""Autoregressive vertices that are not coupled, each fitted through its dual."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stratgm._progress import Progress
from stratgm._typing import Array
from stratgm.losses._ar._direct import DirectFit, UnboundedError
from stratgm.losses._ar._dual import LinkPenalty
from stratgm.losses._ar._loss import ARLoss
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Solution, warn_of_no_convergence


@dataclass(frozen=True, eq=False, kw_only=True)
class DualSolution(Solution):
    dual: Array = field(repr=False)  # (K, d), in the units of theta's gradient
    duality_gap: float
    factors: Array = field(repr=False)  # and `exact`, as from `ARLoss.factors`
    exact: Array = field(repr=False)


def solve_separately(
    problem: Problem, tol: float, max_iter: int, start: Any, verbose: bool | None
) -> DualSolution:
    """Fit the vertices in turn. Each may take ``max_iter`` iterations."""
    loss, weights, labels = problem.loss, problem.weights, problem.coupling.graph.labels
    assert isinstance(loss, ARLoss)
    thresholds = problem.link_terms.thresholds / np.sqrt(loss.layout.metric)
    warm = _warm_duals(loss, start)
    fits, records = [], []
    with Progress("fitting", verbose) as progress:
        for k, weight in enumerate(weights):
            penalty = LinkPenalty(loss.layout, thresholds / weight)
            fits.append(
                DirectFit(loss.packing, loss.covariances[k, None], penalty, tol, loss.offset)
            )
            records.append(_run(fits[k], warm[k], max_iter, labels, k, progress))

    objective = float(weights @ [fit.objective + loss.offset for fit in fits])
    duality_gap = float(weights @ [fit.gap for fit in fits])
    history = _merged(records, weights, loss.offset, max(1.0, abs(objective)))
    gap, converged = float(history["gap"][-1]), all(fit.converged for fit in fits)
    n_iter = len(history["gap"])
    if not converged:
        warn_of_no_convergence(n_iter, max_iter, gap, tol)
    factors, exact = zip(*(fit.model() for fit in fits), strict=True)
    return DualSolution(
        np.concatenate([fit.y for fit in fits]) / loss.balance,
        objective,
        gap,
        converged,
        n_iter,
        history,
        dual=np.concatenate([fit.z for fit in fits]) * loss.balance,
        duality_gap=duality_gap,
        factors=np.concatenate(factors),
        exact=np.array(exact),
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
    labels: Sequence[Any],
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
            progress.update((k + digits) / len(labels), text)
    except UnboundedError:
        data = "the data" if len(labels) == 1 else f"the data of vertex {labels[k]!r}"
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
