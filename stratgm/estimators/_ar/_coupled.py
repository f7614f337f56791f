"""The method for a few coupled autoregressive vertices, which works on their joint dual.

ADMM solves a vertex's whole problem in every prox, and slows down with the conditioning. Here
gradient steps go first, as they are cheap and use a warm start. Once they stop gaining, an
interior-point method takes over. Both prove their gap.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.distributed._backend import Parcel, count_jobs
from stratgm.distributed._choose import as_backend
from stratgm.distributed._local import LocalBackend
from stratgm.distributed._threads import WORK_FOR_BLAS_THREADS, blas_threads
from stratgm.estimators._ar._interior import InteriorPoint, blocks_fit
from stratgm.estimators._ar._joint_dual import JointDual
from stratgm.estimators._ar._separate import DualSolution
from stratgm.kernels._schur import gram
from stratgm.losses._ar._dual import primal_point
from stratgm.losses._ar._gradient import (
    INTERIOR_POINT_COST,
    Iterate,
    Pace,
    before_newton,
    projected_gradient,
)
from stratgm.losses._ar._loss import ARLoss
from stratgm.penalties._couplings import Fused, Group, Laplacian, Network, Separate
from stratgm.penalties._dual_form import DualForm
from stratgm.solver._admm import Iteration
from stratgm.solver._options import SolveOptions
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Record, Solution, Start

MOST_VERTICES = 40  # flows along many edges converge slowly, and a link's block grows as their cube
MOST_ROWS = 1e7  # of the dual point
MOST_WITHOUT_SUCCESSOR = 2500  # gradient steps still to go, beyond which ADMM may do better


def solve_jointly(problem: Problem, start: Start, options: SolveOptions) -> DualSolution | None:
    """A method. It has no state that a checkpoint could hold, so it leaves those fits to ADMM."""
    is_local = isinstance(as_backend(options.backend), LocalBackend)
    if not (is_local and options.checkpoint is None and _suits(problem)):
        return None
    state = start._state if isinstance(start, Solution) else None
    if state is not None and not isinstance(start, DualSolution) and problem.fits(state):
        return None  # ADMM's own state is a far better start for it than theta is here
    loss, weights = problem.loss, problem.weights
    assert isinstance(loss, ARLoss)
    form = DualForm(loss.layout, problem.link_terms, problem.coupling, np.sqrt(loss.layout.metric))
    dual = JointDual(loss.packing, loss.covariances, weights, form, options.tol, loss.offset)
    has_successor = blocks_fit(loss.layout, len(weights), _copies(problem))
    threads = count_jobs(options.n_jobs) if loss.work().max() >= WORK_FOR_BLAS_THREADS else 1
    # Trial points outside the domain are NaN, and the line searches refuse them.
    with (
        Record(options.tol, options.verbose) as record,
        blas_threads(threads, for_scipy=True),
        np.errstate(all="ignore"),
    ):
        u = dual.start(_warm_point(state, len(dual.u))) if len(dual.u) else None
        if u is None and len(dual.u) and has_successor:
            u = InteriorPoint.find_start(dual)
        if u is None or not _Search(dual, record, options.max_iter).run(u, has_successor):
            return None
        factors, exact = dual.models()
    theta = dual.y / loss.balance
    found = record.solution(theta, Parcel((theta, dual.u[None])) if options.keep_state else None)
    extras: dict[str, Any] = {
        "dual": dual.force(dual.u) * loss.balance,
        "factors": factors,
        "exact": exact,
    }
    return DualSolution(**(vars(replace(found, duality_gap=dual.gap)) | extras))


def _suits(problem: Problem) -> bool:
    terms, coupling = problem.link_terms, problem.coupling
    is_known = type(coupling) in (Separate, Group, Laplacian, Fused, Network)
    is_plain = not (problem.row_penalties or terms.ridge.any() or terms.linear.any())
    is_small = len(problem.weights) <= MOST_VERTICES
    is_small = is_small and _copies(problem) * problem.loss.layout.size <= MOST_ROWS
    return is_known and is_plain and is_small and bool(problem.weights.all())


def _copies(problem: Problem) -> int:
    """How many times an entry of the parameter occurs in the penalties, over all vertices."""
    graph = problem.coupling.graph
    return len(graph) + (len(graph) if isinstance(problem.coupling, Separate) else graph.n_edges)


def _warm_point(state: Parcel | None, size: int) -> Array | None:
    return state.matrices[-1][0] if state and state.matrices[-1].shape == (1, size) else None


class _Search:
    def __init__(self, dual: JointDual, record: Record, max_iter: int) -> None:
        self.dual, self.record, self.max_iter = dual, record, max_iter

    def run(self, u: Array, has_successor: bool) -> bool:
        """Whether there is a result. Without one, ADMM may do better."""
        dual, budget = self.dual, before_newton(self.max_iter) if has_successor else self.max_iter
        pace = Pace(INTERIOR_POINT_COST if has_successor else MOST_WITHOUT_SUCCESSOR)
        self._follow(self._gradient_steps(u, pace), budget)
        if not dual.converged and len(self.record.steps) < self.max_iter:
            if not has_successor:
                return False
            interior = InteriorPoint(dual, dual.u)
            self._follow(interior.run(), self.max_iter)
            interior.measure()
        elif not dual.converged:
            self._measure(self.latest)
        if not np.isfinite(dual.objective):
            return False
        last = self.record.steps[-1]
        self.record.steps[-1] = self._measured(last.residual)
        return True

    def _measured(self, residual: float) -> Iteration:
        dual = self.dual
        return Iteration(
            residual, dual.objective + dual.offset, dual.gap / dual.size, dual.converged
        )

    def _follow(self, steps: Iterator[tuple[float, float]], until: int) -> None:
        dual, best = self.dual, self.dual.objective
        for residual, forecast in steps:
            if dual.objective < best or dual.converged:
                self.record.add(self._measured(residual))
            else:
                self.record.add(Iteration(residual, np.nan, forecast / dual.size, False))
            best = dual.objective
            if dual.converged or len(self.record.steps) >= until:
                return

    def _gradient_steps(self, u: Array, pace: Pace) -> Iterator[tuple[float, float]]:
        dual, gap_per_square = self.dual, 2.0
        for point in projected_gradient(dual, u):
            dual.offer_dual(point.z, point.bound)
            self.latest = point
            forecast = point.slack + gap_per_square * point.square
            if forecast <= dual.tol * dual.size:
                gap = self._measure(point, 30 * forecast) - point.bound
                found = 2 * (gap - point.slack) / point.square if point.square > 0 else 0.0
                gap_per_square = np.clip(found, gap_per_square, 100 * gap_per_square)
            yield np.sqrt(point.square), forecast
            if pace.is_too_slow(point, dual.tol * dual.size):
                return

    def _measure(self, point: Iterate, expected: float = 0.0) -> float:
        dual = self.dual
        factor = dual.evaluate(point.z)[1]
        y = dual.form.snapped(primal_point(dual.packing, factor), point.candidate)
        objective = dual.offer(y)
        if not dual.converged and objective - point.bound > expected:  # it may be unstable
            return dual.offer(y, gram(factor))
        return objective
