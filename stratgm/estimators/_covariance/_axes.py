"""Warm starts between covariance problems that are solved along different axes.

A problem in which no term singles out the variables is solved along the principal axes of its data.
Its solution says which, so that the next problem, with other data or penalties, can turn it.
"""

from dataclasses import replace

import numpy as np

from stratgm.estimators._full_solution import FullSolution
from stratgm.losses._gaussian import GaussianLoss, rotate
from stratgm.solver._options import SolveOptions
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Solution, Start
from stratgm.solver._solve import minimize


def track_axes(problem: Problem, start: Start, options: SolveOptions) -> Solution:
    """A method that turns the start to the problem's axes, and notes them in the solution."""
    loss = problem.loss
    assert isinstance(loss, GaussianLoss)
    if isinstance(start, Solution):
        start = _turned(FullSolution.of(start), loss)
    solution = minimize(problem, start, options)
    return solution if loss.axes is None else FullSolution.of(solution, axes=loss.axes)


def _turned(start: FullSolution, loss: GaussianLoss) -> Start:
    if start.axes is None:
        turn = loss.axes
    elif len(start.axes) != loss.packing.n:
        return None
    elif loss.axes is None:
        turn = start.axes.conj().T
    else:
        turn = None if np.array_equal(start.axes, loss.axes) else start.axes.conj().T @ loss.axes
    if turn is None:
        return start
    return replace(start, theta=rotate(start.theta, loss.packing, turn), low_rank=None, _state=None)
