"""The least ``alpha`` that empties the networks, for losses with a gradient and Euclidean links."""

import copy
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.estimators._base import StratifiedEstimator, Summary
from stratgm.losses._base import Loss
from stratgm.penalties._couplings import Coupling, make_coupling
from stratgm.solver._problem import Problem, loss_weights, sort_penalties
from stratgm.solver._solve import check_determined, run

TOL = 1e-13  # of the objective, so that the gradient has about six digits


def weights_and_coupling(model: StratifiedEstimator, summary: Summary) -> tuple[Array, Coupling]:
    counts, graph = summary.statistics["counts"], summary.schema.graph
    coupling = make_coupling(model.coupling, graph, model.strength, model.fuse_diagonal)
    check_determined(coupling, counts)
    return loss_weights(counts, model.weighting), coupling


def fit_without_links(model: Any, loss: Loss, weights: Array, coupling: Coupling) -> Array:
    """The optimal theta whose off-diagonal links are all zero."""
    loss = copy.copy(loss)
    loss.layout = copy.copy(loss.layout)
    loss.layout.zeros = loss.layout.zeros | ~loss.layout.diagonal
    problem = Problem(loss, weights, *sort_penalties([], loss), coupling)
    max_iter = max(model.max_iter, 10_000)
    theta = run(problem, TOL, max_iter, None, model.backend, model.n_jobs, False, False).theta
    return np.asarray(theta)
