"""Warm starts between covariance problems that are solved along different axes.

A problem in which no term singles out the variables is solved along the principal axes of its data.
Its solution says which, so that the next problem, with other data or penalties, can turn it.
"""

from dataclasses import dataclass, field

import numpy as np

from stratgm._typing import Array
from stratgm.losses._gaussian import GaussianLoss, rotate
from stratgm.solver._options import SolveOptions
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Solution, Start
from stratgm.solver._solve import minimize


@dataclass(frozen=True, eq=False, kw_only=True)
class RotatedSolution(Solution):
    axes: Array = field(repr=False)


def track_axes(problem: Problem, start: Start, options: SolveOptions) -> Solution:
    """A method that turns the start to the problem's axes, and notes them in the solution."""
    loss = problem.loss
    assert isinstance(loss, GaussianLoss)
    if isinstance(start, Solution):
        start = _turned(start, loss)
    solution = minimize(problem, start, options)
    return solution if loss.axes is None else RotatedSolution(**vars(solution), axes=loss.axes)


def _turned(start: Solution, loss: GaussianLoss) -> Start:
    if not isinstance(start, RotatedSolution):
        return start if loss.axes is None else rotate(start.theta, loss.packing, loss.axes)
    if len(start.axes) != loss.packing.n:
        return None
    back = start.axes.conj().T
    if loss.axes is None:
        return rotate(start.theta, loss.packing, back)
    if np.array_equal(start.axes, loss.axes):
        return start
    return rotate(start.theta, loss.packing, back @ loss.axes)
