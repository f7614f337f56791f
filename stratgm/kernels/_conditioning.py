"""Filling the gaps of Gaussian rows, with one small factorisation for each pattern of gaps.

With m the missing variables, their covariance given the others is the inverse of the precision's
block (m, m). So the work grows with the number of gaps, and not with the cube of what was observed.
"""

import numpy as np
from numpy.typing import NDArray

from stratgm.kernels._jit import jit


@jit(fastmath={"reassoc", "contract"})
def fill_gaps(
    X: NDArray,
    starts: NDArray,
    vertex: NDArray,
    missing: NDArray,
    weight: NDArray,
    precision: NDArray,
    mean: NDArray,
    centred: NDArray,
    log_dets: NDArray,
    spread: NDArray,
) -> None:
    """Pattern p has the rows ``starts[p]:starts[p + 1]``, a vertex, gaps and a total weight.

    Writes each row less its mean to ``centred``, with conditional means in the gaps, and the log
    det of the precision's block to ``log_dets``, which is NaN if that is not definite. Adds the
    weighted conditional covariances to ``spread``.
    """
    n = X.shape[1]
    gaps, pull = np.empty(n, np.int64), np.empty(n)
    most = 0
    for p in range(len(vertex)):
        count = 0
        for j in range(n):
            count += missing[p, j]
        most = max(most, count)
    lower, root = np.zeros((most, most)), np.zeros((most, most))

    for p in range(len(vertex)):
        theta, mu, total = precision[vertex[p]], mean[vertex[p]], spread[vertex[p]]
        m = 0
        for j in range(n):
            gaps[m] = j
            m += missing[p, j]

        # The block is lower @ lower.T, and its inverse is root @ root.T with root upper triangular.
        log_det, product = 0.0, 1.0
        for a in range(m):
            for b in range(a + 1):
                value = theta[gaps[a], gaps[b]]
                for c in range(b):
                    value -= lower[a, c] * lower[b, c]
                if b < a:
                    lower[a, b] = value * root[b, b]
                else:
                    value = value if value > 0 else np.nan
                    root[a, a] = 1 / np.sqrt(value)
                    product *= value
            if not 1e-100 < product < 1e100:
                log_det, product = log_det + np.log(product), 1.0
        log_dets[p] = log_det + np.log(product)
        for a in range(1, m):
            for b in range(a):
                value, left, right = 0.0, lower[a, b:a], root[b, b:a]
                for c in range(a - b):
                    value -= left[c] * right[c]
                root[b, a] = value * root[a, a]
        for a in range(m):
            for b in range(a + 1):
                value, left, right = 0.0, root[a, a:m], root[b, a:m]
                for c in range(m - a):
                    value += left[c] * right[c]
                lower[a, b] = lower[b, a] = value
                total[gaps[a], gaps[b]] += weight[p] * value
                if b < a:
                    total[gaps[b], gaps[a]] += weight[p] * value

        for r in range(starts[p], starts[p + 1]):
            row = centred[r]
            for j in range(n):
                row[j] = X[r, j] - mu[j]
            for a in range(m):
                row[gaps[a]] = 0.0
            for a in range(m):
                value, line = 0.0, theta[gaps[a]]
                for j in range(n):
                    value -= line[j] * row[j]
                pull[a] = value
            for a in range(m):
                value = 0.0
                for b in range(m):
                    value += lower[a, b] * pull[b]
                row[gaps[a]] = value
