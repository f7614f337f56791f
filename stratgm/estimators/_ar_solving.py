"""Which method an autoregressive problem goes to, and the least ``alpha`` that empties it."""

import copy
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq
from sklearn.exceptions import ConvergenceWarning

from stratgm._typing import Array
from stratgm.estimators._alpha_max import TOL, AlphaMaxEstimator
from stratgm.estimators._ar_separate import DualSolution, solve_separately
from stratgm.estimators._base import Summary
from stratgm.losses._ar._loss import ARLoss
from stratgm.penalties._couplings import Separate
from stratgm.penalties._emptying import ACCURACY, dual_norms, least_alpha
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Solution, warn_of_no_convergence

ENOUGH = 1e-9  # where the barrier of an inexact relaxation keeps the gap above TOL


class ARSolving(AlphaMaxEstimator):
    """Vertices that are not coupled are fitted through their duals, and all others by ADMM."""

    def _solve(self, problem: Problem) -> Solution:
        solution = super()._solve(problem)
        self.duality_gap_, self._factors = np.nan, None
        if isinstance(solution, DualSolution):
            self.duality_gap_ = solution.duality_gap
            self._factors = solution.factors, solution.exact
        return solution

    def _run(self, problem: Problem, start: Solution | Array | None) -> Solution:
        if _separates(problem) and self.checkpoint is None:
            options = self.tol, self.max_iter, start, self.backend, self.n_jobs, self.verbose
            return solve_separately(problem, *options)
        return super()._run(problem, start)

    def _run_quietly(
        self, problem: Problem, tol: float, max_iter: int, start: Array | None
    ) -> Solution:
        if _separates(problem):
            return solve_separately(problem, tol, max_iter, start, self.backend, self.n_jobs, False)
        return super()._run_quietly(problem, tol, max_iter, start)

    def _with_point_of(self, solution: Solution, other: Solution) -> Solution:
        if isinstance(solution, DualSolution) and isinstance(other, DualSolution):
            # The other run's dual point bounds another problem.
            gap = max(solution.duality_gap + other.objective - solution.objective, 0.0)
            solution = replace(solution, duality_gap=gap, factors=other.factors, exact=other.exact)
        return super()._with_point_of(solution, other)

    def _alpha_max(self, summary: Summary) -> float:
        """A penalty on the diagonal links moves the gradient, so then alpha is a fixed point."""

        def problem_at(alpha: float) -> Problem:
            return copy.copy(self).set_params(alpha=alpha)._problem(summary)

        if not self.penalize_diagonal:
            return self._alpha_to_hold(problem_at(1.0))

        @cache
        def shortfall(alpha: float) -> float:
            return self._alpha_to_hold(problem_at(alpha)) - alpha

        low = high = size = _covariance_size(problem_at(1.0))
        if not size:
            return 0.0
        while shortfall(high) > 0:
            low, high = high, 2 * high
        while shortfall(low) <= 0:
            if low < ACCURACY * size:  # the coupling alone empties the networks
                return low + shortfall(low)
            low, high = low / 2, low
        return float(brentq(shortfall, low, high, xtol=ACCURACY * low))

    def _alpha_to_hold(self, problem: Problem) -> float:
        """The least alpha on the other links that keeps the fit of the diagonal ones optimal."""
        loss = problem.loss
        links = ~loss.layout.diagonal
        if not (links & ~loss.layout.zeros).any():
            return 0.0
        max_iter = max(self.max_iter, 10_000)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            empty = self._solve_without_links(problem, TOL, max_iter, None)
        if not (empty.converged or empty.gap <= ENOUGH):
            warn_of_no_convergence(empty.n_iter, max_iter, empty.gap, ENOUGH)
        gradient = problem.weights[:, None] * loss.gradient(empty.theta)
        theta = None if self.penalize_diagonal else empty.theta
        return least_alpha(gradient, theta, loss.layout, links, problem.coupling)


def _separates(problem: Problem) -> bool:
    is_plain = isinstance(problem.loss, ARLoss) and not problem.row_penalties
    return is_plain and type(problem.coupling) is Separate


def _covariance_size(problem: Problem) -> float:
    """The largest link of the weighted covariances, which is about that of the gradient."""
    loss = problem.loss
    assert isinstance(loss, ARLoss)
    sizes = dual_norms(loss.packing.means(loss.covariances) * loss.balance, loss.layout)
    links = ~loss.layout.diagonal & ~loss.layout.zeros
    return float((problem.weights[:, None] * sizes)[:, links].max(initial=0.0))
