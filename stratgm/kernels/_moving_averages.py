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
    """``sums[k] = decays[k] * sums[k] + outer(row, row)``, for each of the decays.

    Where ``rescaled[k]``, the result is then multiplied by ``outer(factors, factors)``.
    """
    ones = np.ones(len(row))
    for k in range(len(decays)):
        decay, scale = decays[k], factors if rescaled[k] else ones
        for i in range(len(row)):
            value, own = row[i], scale[i]
            for j in range(len(row)):
                sums[k, i, j] = (decay * sums[k, i, j] + value * row[j]) * (own * scale[j])


@jit
def mix(sums: Array, weights: Array, as_a_whole: Array, out: Array) -> None:
    """Write the weighted sum of the normalised ``sums``, and last of the identity.

    A matrix is scaled to a diagonal of ones, or if ``as_a_whole[k]`` by one number, to a diagonal
    whose geometric mean is 1.
    """
    count, n, _ = sums.shape
    scale = np.empty((count, n))
    for k in range(count):
        total = 0.0
        for i in range(n):
            scale[k, i] = np.sqrt(weights[k] / sums[k, i, i])
            total += np.log(sums[k, i, i]) if as_a_whole[k] else 0.0
        for i in range(n if as_a_whole[k] else 0):
            scale[k, i] = np.sqrt(weights[k] * np.exp(-total / n))
    for i in range(n):
        for j in range(n):
            out[i, j] = 0.0
        for k in range(count):
            own = scale[k, i]
            for j in range(n):
                out[i, j] += sums[k, i, j] * (own * scale[k, j])
        out[i, i] += weights[count]
