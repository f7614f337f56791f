"""Coordinate descent on lasso problems that share a Gram matrix, one for each row."""

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._jit import jit

# Looking at every coordinate of a row twice costs about as much as this many updates.
SWEEP_COST = 8


@jit
def descend_rows(
    x: Array, slopes: Array, grams: Array, thresholds: Array, free: Array, share: float, budget: int
) -> None:
    """Lower a quadratic plus ``thresholds[k] * sum(|x[k]|)``, updating x and slopes in place.

    ``slopes`` is the quadratic's gradient at x, and ``grams[k]`` its Hessian for each row of
    ``x[k]``; all have shape (K, n, n). Only the entries in ``free``, of shape (n, n), move. A row
    is done when a sweep gains ``share`` of what its first did, or after about ``budget`` updates.
    A sweep goes there and back, as momentum on top of one-way sweeps is unstable.
    """
    n = x.shape[2]
    for k in range(x.shape[0]):
        curvatures = np.empty(n)
        for j in range(n):
            curvatures[j] = grams[k, j, j]
        for i in range(x.shape[1]):
            row, slope = x[k, i], slopes[k, i]
            first, spent = 0.0, 0
            while spent < budget:
                gain = 0.0
                for turn in range(2 * n):
                    j = min(turn, 2 * n - 1 - turn)
                    if not free[i, j]:
                        continue
                    pulled = row[j] * curvatures[j] - slope[j]
                    excess = abs(pulled) - thresholds[k]
                    new = 0.0 if excess <= 0 else np.copysign(excess, pulled) / curvatures[j]
                    change = new - row[j]
                    if change != 0:
                        row[j] = new
                        gram = grams[k, j]
                        for m in range(n):
                            slope[m] += change * gram[m]
                        gain += change * change * curvatures[j]
                        spent += 1
                spent += SWEEP_COST
                first = first or gain
                if gain <= share * first:
                    break


def descend_rows_numpy(
    x: Array, slopes: Array, grams: Array, thresholds: Array, free: Array, share: float, budget: int
) -> None:
    """The twin of `descend_rows`."""
    first, spent = np.zeros((2, *x.shape[:2]))
    active = np.ones(x.shape[:2], bool)
    while active.any():
        gain = np.zeros_like(first)
        for j in [*range(x.shape[2]), *reversed(range(x.shape[2]))]:
            curvature = grams[:, j, j, None]
            pulled = x[:, :, j] * curvature - slopes[:, :, j]
            new = np.sign(pulled) * np.maximum(np.abs(pulled) - thresholds[:, None], 0) / curvature
            new = np.where(active & free[:, j], new, x[:, :, j])
            change = new - x[:, :, j]
            x[:, :, j] = new
            slopes += change[:, :, None] * grams[:, None, j]
            gain += change * change * curvature
            spent += change != 0
        spent += SWEEP_COST
        first = np.where(first > 0, first, gain)
        active &= (gain > share * first) & (spent < budget)
