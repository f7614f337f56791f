"""The curvature of a loss that does not state it, found from its prox alone."""

import numpy as np

from stratgm._typing import Array
from stratgm.losses._base import Loss

MOST_DECADES = 40
ACCURACY = 1e-3


def probe_curvature(loss: Loss, theta: Array, active: Array) -> Array:
    """A typical curvature of each ``active`` vertex near ``theta``, to within a factor of ten.

    The distance that the prox moves grows in proportion to the step until the step reaches the
    inverse of the curvature, and then levels off. Steps go by decades until they pass that point.
    """
    metric = loss.layout._column_metric
    theta = loss.repair(1.1 * theta)  # at a minimiser the prox would not move at all

    def distance(step: Array) -> Array:
        return np.sqrt(np.square(loss.prox(theta.copy(), step * active, ACCURACY) - theta) @ metric)

    def still_grows(shorter: Array, longer: Array) -> Array:
        return (longer > 4 * shorter) | (longer == 0)

    step = np.ones(len(theta))
    with np.errstate(all="ignore"):
        here, above = distance(step), distance(10 * step)
        upward = still_grows(here, above)
        step, here = np.where(upward, 10 * step, step), np.where(upward, above, here)
        searching = active.copy()
        for _ in range(MOST_DECADES):
            step = np.where(searching, step * np.where(upward, 10, 0.1), step)
            there = distance(step)
            searching &= np.where(upward, still_grows(here, there), ~still_grows(there, here))
            here = there
            if not searching.any():
                break
    return np.where(searching, 1.0, np.where(upward, 10, 0.1) / step)
