"""The least ``alpha`` that empties the networks, for any loss with a gradient.

Fit with every link held at zero. That fit is optimal for each alpha that outweighs the gradient on
the links, less what the coupling can cancel. A penalty on the diagonal links moves that fit, so
alpha is then a fixed point. Two kinds of loss need no fit at all: those whose start is that fit,
and those that declare ``link_slopes``, a gradient on the links that no diagonal changes.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq

from stratgm._typing import Array
from stratgm.losses._layout import Layout
from stratgm.penalties._couplings import Network
from stratgm.penalties._emptying import ACCURACY, dual_norms, least_alpha
from stratgm.penalties._separable import link_norms
from stratgm.solver._options import SolveOptions
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Solution, Start, warn_of_no_convergence
from stratgm.solver._solve import minimize

TOL = 1e-12  # of the objective, so that the gradient has about six digits
ENOUGH = 1e-9  # where the barrier of an inexact relaxation keeps the gap above TOL
STATIONARY = 1e-9  # a gradient on the diagonal links that is this share of the rest is zero
FAINT = 30.0  # times sqrt(tol): a relative size of a link that may be the solver's error
LAST_LINKS = 4  # more than this hardly ever vanish at the same alpha
SLACK = 0.01  # the share of tol that may be given up for an empty network


def alpha_max(problem_at: Callable[[float], Problem], options: SolveOptions) -> float:
    """``problem_at`` builds the problem for an alpha."""
    problem = problem_at(1.0)
    loss, layout = problem.loss, problem.loss.layout
    if not _penalizes_diagonal(problem) or hasattr(loss, "link_slopes"):
        return alpha_to_hold(problem, options)
    zero = np.zeros((len(problem.weights), layout.size))
    if getattr(loss, "is_finite_at_zero", False):  # then the diagonal links can go as well
        every = np.ones(len(layout.sizes), bool)
        return least_alpha(_gradient(problem, zero), zero, layout, every, problem.coupling)

    @cache
    def shortfall(alpha: float) -> float:
        return alpha_to_hold(problem_at(alpha), options) - alpha

    slopes = dual_norms(_gradient(problem, _fit_without_links(problem, options)), layout)
    low = high = size = float(slopes[:, ~layout.diagonal & ~layout.zeros].max(initial=0.0))
    if not size:
        return 0.0
    while shortfall(high) > 0:
        low, high = high, 2 * high
    while shortfall(low) <= 0:
        if low < ACCURACY * size:  # the coupling alone empties the networks
            return low + shortfall(low)
        low, high = low / 2, low
    return float(brentq(shortfall, low, high, xtol=ACCURACY * low))


def alpha_to_hold(problem: Problem, options: SolveOptions) -> float:
    """The least alpha on the other links that keeps the fit of the diagonal ones optimal."""
    loss, layout, coupling = problem.loss, problem.loss.layout, problem.coupling
    links = ~layout.diagonal
    if not (links & ~layout.zeros).any():
        return 0.0
    # The network coupling's capacity is shared with the diagonal, if its gradient tells how.
    is_smooth = not _penalizes_diagonal(problem) and np.isinf(getattr(loss, "bound", np.inf))
    slopes = getattr(loss, "link_slopes", None)
    if slopes is not None and not (is_smooth and isinstance(coupling, Network)):
        return least_alpha(problem.weights[:, None] * slopes, None, layout, links, coupling)
    theta = _fit_without_links(problem, options)
    gradient = _gradient(problem, theta)
    return least_alpha(gradient, theta if is_smooth else None, layout, links, coupling)


def weighted_alpha_max(problem: Problem, options: SolveOptions) -> float:
    """For a problem at alpha = 1 whose links have factors. Those with the factor 0 stay.

    It leaves out what a coupling by norms can cancel, and what a larger alpha does to the diagonal.
    """
    layout, terms = problem.loss.layout, problem.link_terms
    goes = (terms.thresholds > 0) & ~layout.diagonal
    held = replace(terms, thresholds=np.where(goes, np.inf, terms.thresholds))
    aside = options.aside(TOL, max(options.max_iter, 10_000))
    theta = minimize(replace(problem, link_terms=held), None, aside).theta
    slopes = dual_norms(_gradient(problem, theta), layout)
    return float((slopes / np.where(goes, terms.thresholds, np.inf)).max())


def without_links(problem: Problem) -> Problem:
    """The problem with every off-diagonal link held at zero."""
    terms = problem.link_terms
    thresholds = np.where(problem.loss.layout.diagonal, terms.thresholds, np.inf)
    methods = tuple(method for method in problem.methods if method is not try_empty_network)
    terms = replace(terms, thresholds=thresholds, sparse=True)
    return replace(problem, link_terms=terms, methods=methods)


def try_empty_network(problem: Problem, start: Start, options: SolveOptions) -> Solution:
    """A method. At `alpha_max` the last link only tends to zero, so try without it as well."""
    solution, layout = minimize(problem, start, options), problem.loss.layout
    thresholds = problem.link_terms.thresholds
    if not (solution.converged and thresholds[np.isfinite(thresholds)].any()):
        return solution
    if np.count_nonzero(solution.theta.any(axis=0)) > _most_columns(layout):
        return solution  # which spares several arrays as large as theta
    norms = link_norms(solution.theta, layout)
    links = norms.max(axis=0)[~layout.diagonal]
    faint = FAINT * np.sqrt(options.tol) * max(norms.max(), 1.0)
    if not 0 < np.count_nonzero(links) <= LAST_LINKS or links.max() > faint:
        return solution
    slack = SLACK * options.tol
    diagonal = solution.theta * layout._per_column(layout.diagonal)
    aside = options.aside(slack, 10 * solution.n_iter + 50)  # its objective decides
    empty = minimize(without_links(problem), diagonal, aside)
    if empty.objective > solution.objective + slack * abs(solution.objective):
        return solution
    return solution._moved_to(empty)


def _most_columns(layout: Layout) -> int:
    """That the diagonal and the last links can have."""
    return int(layout.sizes[layout.diagonal].sum() + LAST_LINKS * layout.sizes.max())


def _penalizes_diagonal(problem: Problem) -> bool:
    layout = problem.loss.layout
    return bool(problem.link_terms.thresholds[..., layout.diagonal & ~layout.zeros].any())


def _gradient(problem: Problem, theta: Array) -> Array:
    """Of the weighted losses and the smooth local terms."""
    weights, terms = problem.weights[:, None], problem.link_terms
    gradient = weights * np.where(weights > 0, problem.loss.gradient(theta), 0.0)
    return gradient + terms.linear + problem.loss.layout._per_column(terms.ridge) * theta


def _fit_without_links(problem: Problem, options: SolveOptions) -> Array:
    layout, theta = problem.loss.layout, problem.loss.start()
    is_untied = problem.coupling.ties(diagonal=True).max() + 1 == len(theta)
    is_empty = not theta[:, layout._per_column(~layout.diagonal)].any()
    if is_untied and is_empty and not _penalizes_diagonal(problem):
        sizes = np.abs(_gradient(problem, theta))
        free = layout._per_column(layout.diagonal & ~layout.zeros)
        if sizes[:, free].max(initial=0.0) <= STATIONARY * sizes.max():
            return theta
    max_iter = max(options.max_iter, 10_000)
    empty = minimize(without_links(problem), None, options.aside(TOL, max_iter))
    if options.warns and not (empty.converged or empty.gap <= ENOUGH):
        warn_of_no_convergence(empty.n_iter, max_iter, empty.gap, ENOUGH)
    return empty.theta
