"""The method for sparse precision matrices: one graphical lasso, or a few coupled ones.

ADMM pays for an eigendecomposition in every iteration. Coordinate ascent on the dual pays only for
the links that are not zero, and proves its gap. How many those are is not known in advance, so it
counts its work from the first rows on, and leaves the problem to ADMM once that would be cheaper.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from stratgm.distributed._choose import as_backend
from stratgm.distributed._local import LocalBackend
from stratgm.distributed._threads import blas_threads
from stratgm.kernels._class_prox import ClassTerms, cut_weights
from stratgm.losses._gaussian import GaussianLoss
from stratgm.losses._gaussian_dual import Certificate, RowAscent, SparseGaussians
from stratgm.penalties._couplings import Coupling, Fused, Group, Laplacian, Separate
from stratgm.solver._admm import Iteration
from stratgm.solver._options import SolveOptions
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Record, Solution, Start

FEWEST_VARIABLES = 50  # below this ADMM's batched kernels win
FEWEST_COUPLED_VARIABLES = 80
MOST_FUSED, MOST_COUPLED = 5, 30  # classes; the fused prox tries every set of them
# Multiplications per class, in units of n³, that one sweep and all sweeps may spend.
SWEEP_BUDGET, TOTAL_BUDGET = 6.0, 40.0
INEXACTNESS = 1e-4  # of a row, as a share of what a row gained in the last sweep
# Sweeps that gain more than this share of the one before are over-relaxed from then on.
SLOW, RELAXATION = 0.1, 1.5
# The gap is measured once the next sweep's expected gain, times the ratio last found, is in tol.
FIRST_GAP_PER_RISE = 1.0
LEAST_CHANGE = 1e-3  # that is expected of the precisions, as a share of the gain
WARM_RISE = 0.01  # what the first sweep is expected to gain, relative to one from cold
ROUNDING = 1e-26  # of a sweep's gain, relatively


def ascend_rows(problem: Problem, start: Start, options: SolveOptions) -> Solution | None:
    """A method. It has no state that a checkpoint could hold, so it leaves those fits to ADMM."""
    is_local = isinstance(as_backend(options.backend), LocalBackend)
    if not is_local or options.checkpoint is not None or not (parts := _parts(problem)):
        return None
    loss = problem.loss
    assert isinstance(loss, GaussianLoss)
    guess = start.theta if isinstance(start, Solution) else start
    starts: list[list[Any]] = [[None] * len(parts)]
    if guess is not None:
        if guess.shape != loss.covariances.shape or not np.isfinite(guess).all():
            return None
        warm = [loss.packing.to_sparse(row) for row in guess]
        starts.insert(0, [warm] if len(parts) == 1 else [[matrix] for matrix in warm])
    for matrices in starts:  # a start from other data may be too far from feasible
        with Record(options.tol, options.verbose) as record, blas_threads(1):
            results = _ascend(parts, matrices, options, record)
        if results:
            theta = np.zeros(loss.covariances.shape)
            found = (matrix for result in results for matrix in result.precisions)
            for row, matrix in zip(theta, found, strict=True):
                loss.packing.from_sparse(matrix, row)
            gap = float(sum(result.gap for result in results))
            return replace(record.solution(theta), duality_gap=gap)
    return None


def _parts(problem: Problem) -> list[SparseGaussians]:
    """The sets of vertices that are solved together; none if the problem does not suit."""
    loss, terms, weights = problem.loss, problem.link_terms, problem.weights
    if type(loss) is not GaussianLoss or loss.packing.is_complex or problem.row_penalties:
        return []
    n, count, is_separate = loss.packing.n, len(weights), type(problem.coupling) is Separate
    if n < (FEWEST_VARIABLES if is_separate else FEWEST_COUPLED_VARIABLES) or not weights.all():
        return []
    if len(loss.layout.sizes) != loss.layout.size or terms.linear[n:].any() or np.ptp(terms.ridge):
        return []
    across = _class_terms(problem.coupling, float(terms.ridge[0]))
    thresholds = np.atleast_2d(terms.thresholds)
    if across is None or not (across.group or thresholds[:, n:].any()):
        return []
    variances = loss.covariances[:, :n] + (terms.linear[:n] + thresholds[:, :n]) / weights[:, None]
    if not (np.isfinite(variances).all() and (variances > 0).all()):
        return []
    parts = []
    for own in [slice(k, k + 1) for k in range(count)] if is_separate else [slice(None)]:
        limits = thresholds[own] if len(thresholds) > 1 else thresholds
        factors = weights[own].astype(float)
        parts.append(
            SparseGaussians(loss.covariances[own], variances[own], limits, factors, across)
        )
    return parts


def _class_terms(coupling: Coupling, ridge: float) -> ClassTerms | None:
    graph, count = coupling.graph, len(coupling.graph)
    if type(coupling) is Separate:
        return ClassTerms(ridge)
    if type(coupling) is Group and count <= MOST_COUPLED:
        return ClassTerms(ridge, group=float(coupling.strength))
    if type(coupling) is Fused and count <= MOST_FUSED:
        cuts = cut_weights(count, graph.edges, graph.weights)
        return ClassTerms(ridge, cuts=cuts, fuses_diagonal=coupling.diagonal)
    if type(coupling) is Laplacian and count <= MOST_FUSED:
        adjacency = np.zeros((count, count))
        np.add.at(adjacency, tuple(graph.edges.T), graph.weights)
        return ClassTerms(ridge, adjacency=adjacency + adjacency.T)
    return None


def _ascend(
    parts: list[SparseGaussians], starts: list[Any], options: SolveOptions, record: Record
) -> list[Certificate]:
    """Sweep until the gap is proved. Returns nothing if ADMM would do better."""
    states = [RowAscent(part, start) for part, start in zip(parts, starts, strict=True)]
    count, n = parts[0].variances.shape
    weight = float(sum(part.weights.sum() for part in parts))
    least_size, unit = min(weight, 1.0), count * float(n) ** 3
    size, rises = (
        max(0.2 * weight * n, least_size),
        np.full(len(parts), 0.1 * n * weight / len(parts)),
    )
    rises *= 1.0 if starts[0] is None else WARM_RISE
    gap_per_rise, relaxation = FIRST_GAP_PER_RISE, 1.0
    for sweep in range(1, options.max_iter + 1):
        before = rises.sum()
        for k, state in enumerate(states):
            accuracy = INEXACTNESS * max(rises[k], ROUNDING * size) / n
            allowed = min(SWEEP_BUDGET * unit, TOTAL_BUDGET * unit - state.work)
            rises[k] = state.sweep(accuracy, relaxation, allowed)
            if np.isnan(rises[k]):
                return []
        rise = float(rises.sum())
        if sweep > 1 and rise > SLOW * before:
            relaxation = RELAXATION
        is_last = sweep == options.max_iter or rise <= ROUNDING * size
        expected = rise * min(rise / before, 1.0) if sweep > 1 else rise
        if sweep > 1:  # with many variables, W settles far later than the few links do
            expected = min(
                expected, max(sum(state.change for state in states), LEAST_CHANGE * rise)
            )
        if not is_last and gap_per_rise * expected > options.tol * size:
            record.add(Iteration(rise**0.5, np.nan, gap_per_rise * expected / size, False))
            continue
        results = [state.problem.certify(state.precisions()) for state in states]
        objective, gap = (float(sum(values)) for values in list(zip(*results, strict=True))[1:])
        if np.isfinite(objective):
            size = max(abs(objective), least_size)
        elif is_last:
            return []
        record.add(Iteration(rise**0.5, objective, gap / size, gap <= options.tol * size))
        if is_last or gap <= options.tol * size:
            return results
        gap_per_rise = min(gap / expected, 30 * gap_per_rise)
    return []
