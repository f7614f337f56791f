"""The least ``alpha`` that empties the networks, for losses with a gradient."""

import warnings
from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from stratgm._typing import Array
from stratgm.estimators._base import Summary
from stratgm.estimators._series import SeriesEstimator
from stratgm.losses._base import Loss
from stratgm.penalties._couplings import Coupling
from stratgm.penalties._separable import link_norms
from stratgm.solver._problem import Problem, loss_weights, sort_penalties
from stratgm.solver._solution import Solution
from stratgm.solver._solve import check_determined, run

TOL = 1e-12  # of the objective, so that the gradient has about six digits
FAINT = 30.0  # times sqrt(tol): a relative size of a link that may be the solver's error
LAST_LINKS = 4  # more than this hardly ever vanish at the same alpha
SLACK = 0.01  # the share of tol that may be given up for an empty network


class AlphaMaxEstimator(SeriesEstimator):
    @abstractmethod
    def _alpha_max(self, summary: Summary) -> float: ...

    def alpha_max(
        self, X: Any, y: Any = None, *, strata: Any = None, series: Any = None, time: Any = None
    ) -> float:
        """The least ``alpha`` at which no vertex has a link, given the other options.

        The arguments are those of `fit`, and the model is not changed. The notes of the class
        name the few cases in which the result is only an upper bound.
        """
        self._check_options()
        read = self._read_training(X, strata=strata, series=series, time=time)
        return self._alpha_max(self._summarize(*read))

    def _weights_and_coupling(self, summary: Summary) -> tuple[Array, Coupling]:
        counts, graph = summary.statistics["counts"], summary.schema.graph
        coupling = self._coupling(graph, self.strength)
        check_determined(coupling, counts)
        return loss_weights(counts, self.weighting), coupling

    def _fit_without_links(self, loss: Loss, weights: Array, coupling: Coupling) -> Array:
        """The theta that is optimal among those whose off-diagonal links are all zero."""
        problem = Problem(loss, weights, *sort_penalties([], loss), coupling)
        return self._solve_without_links(problem, TOL, max(self.max_iter, 10_000), None).theta

    def _solve_without_links(
        self, problem: Problem, tol: float, max_iter: int, start: Array | None
    ) -> Solution:
        terms = problem.link_terms
        thresholds = np.where(problem.loss.layout.diagonal, terms.thresholds, np.inf)
        terms = replace(terms, thresholds=thresholds, sparse=True)
        return self._run_quietly(replace(problem, link_terms=terms), tol, max_iter, start)

    def _run_quietly(
        self, problem: Problem, tol: float, max_iter: int, start: Array | None
    ) -> Solution:
        return run(problem, tol, max_iter, start, self.backend, self.n_jobs, False, False)

    def _solve(self, problem: Problem) -> Solution:
        """At ``alpha_max`` the last link only tends to zero, so try the empty network as well."""
        solution, layout = super()._solve(problem), problem.loss.layout
        if not (self.alpha and problem.link_terms.sparse and solution.converged):
            return solution
        norms = link_norms(solution.theta, layout)
        links = norms[:, ~layout.diagonal].max(axis=0)
        faint = FAINT * np.sqrt(self.tol) * max(norms.max(), 1.0)
        if not 0 < np.count_nonzero(links) <= LAST_LINKS or links.max() > faint:
            return solution
        slack = SLACK * self.tol
        start = solution.theta * layout._per_column(layout.diagonal)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # its objective decides
            empty = self._solve_without_links(problem, slack, 10 * solution.n_iter + 50, start)
        if empty.objective > solution.objective + slack * abs(solution.objective):
            return solution
        return self._with_point_of(solution, empty)

    def _with_point_of(self, solution: Solution, other: Solution) -> Solution:
        """The record of one run, with the result of another."""
        return replace(solution, theta=other.theta, objective=other.objective)
