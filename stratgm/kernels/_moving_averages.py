"""The recursions of the covariance forecaster, which NumPy can only run one row at a time."""

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._jit import jit


@jit
def moving_means(values: Array, decays: Array, means: Array, weights: Array) -> Array:
    """Exponential means of (T, n) values, before each row and after the last: (H, T + 1, n).

    NaN is skipped, but ages the rows before it. ``means`` and ``weights``, the sums of the weights
    so far, have shape (H, n) and are moved on in place.
    """
    n_rows, n = values.shape
    out = np.empty((len(decays), n_rows + 1, n))
    for h in range(len(decays)):
        for t in range(n_rows + 1):
            for i in range(n):
                out[h, t, i] = means[h, i]
                if t < n_rows:
                    weights[h, i] *= decays[h]
                    if not np.isnan(values[t, i]):
                        weights[h, i] += 1.0
                        means[h, i] += (values[t, i] - means[h, i]) / weights[h, i]
    return out


@jit
def add_outer(sums: Array, decays: Array, row: Array, rescaled: Array, factors: Array) -> None:
    """``sums[k] = decays[k] * sums[k] + outer(row, row)``, for each decay, in the lower triangle.

    Where ``rescaled[k]``, the result is then multiplied by ``outer(factors, factors)``.
    """
    ones = np.ones(len(row))
    for k in range(len(decays)):
        decay, scale = decays[k], factors if rescaled[k] else ones
        for i in range(len(row)):
            value, own = row[i], scale[i]
            for j in range(i + 1):
                sums[k, i, j] = (decay * sums[k, i, j] + value * row[j]) * (own * scale[j])


@jit
def mix(sums: Array, scales: Array) -> Array:
    """The lower triangle of the sum over k of ``sums[k] * outer(scales[k], scales[k])``."""
    count, n = scales.shape
    out = np.zeros((n, n))
    for i in range(n):
        for k in range(count):
            own = scales[k, i]
            for j in range(i + 1):
                out[i, j] += sums[k, i, j] * (own * scales[k, j])
    return out
