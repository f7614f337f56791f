"""Splitting a sparse covariance problem into independent blocks of variables before solving.

At a block-diagonal precision the inverse is block diagonal too, so between blocks the loss's
gradient is the weighted sample covariance. Where the penalty outweighs that at every vertex, zero
is optimal (Witten, Friedman and Simon 2011; Mazumder and Hastie 2012). A coupling only adds a
subgradient of zero there, and the group coupling also absorbs an excess up to its strength.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stratgm._typing import Array
from stratgm.losses._gaussian import GaussianLoss
from stratgm.losses._gaussian_blocks import BlockGaussianLoss
from stratgm.penalties._couplings import Group
from stratgm.penalties._separable import link_norms
from stratgm.solver._options import SolveOptions
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Solution, Start
from stratgm.solver._solve import minimize

# Smaller matrices cost less than the calls for their blocks would.
FEWEST_VARIABLES = 60
WORTHWHILE_SHARE = 0.7  # of the arithmetic


def find_blocks(problem: Problem) -> Array | None:
    """The block of each variable, or None if splitting would not pay."""
    loss = problem.loss
    assert isinstance(loss, GaussianLoss)
    n, layout, coupling = loss.packing.n, loss.layout, problem.coupling
    is_group = isinstance(coupling, Group)
    if n < FEWEST_VARIABLES or not (problem.link_terms.sparse or is_group):
        return None
    excess = link_norms(loss.covariances, layout)
    excess *= problem.weights[:, None]
    excess -= problem.link_terms.thresholds
    absorbed = coupling.strength * layout.weights if isinstance(coupling, Group) else 0.0
    is_linked = np.linalg.norm(np.maximum(excess, 0.0), axis=0) > absorbed
    linked = np.flatnonzero(layout._per_column(is_linked))
    pairs = loss.packing.rows[linked], loss.packing.cols[linked]
    links = sparse.coo_array((np.ones(len(linked), bool), pairs), shape=(n, n))
    block_of = connected_components(links, directed=False)[1]
    return block_of if ((np.bincount(block_of) / n) ** 3).sum() < WORTHWHILE_SHARE else None


def screen(problem: Problem, start: Start, options: SolveOptions) -> Solution | None:
    """A method that solves the blocks alone, if there are any."""
    if (block_of := find_blocks(problem)) is None:
        return None
    assert isinstance(problem.loss, GaussianLoss)
    loss = BlockGaussianLoss(problem.loss, block_of)
    terms = problem.link_terms.take(loss.links, loss.columns)
    start = start.theta if isinstance(start, Solution) else start
    solution = minimize(
        replace(problem, loss=loss, link_terms=terms),
        None if start is None else start[:, loss.columns],
        options,
    )
    theta = np.zeros((len(problem.weights), problem.loss.layout.size))
    theta[:, loss.columns] = solution.theta
    return replace(solution, theta=theta, _state=None)
