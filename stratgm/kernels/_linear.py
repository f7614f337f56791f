"""Sums of the losses of linear predictors, and of their derivatives, over each vertex's rows."""

import math

import numpy as np
from scipy import special

from stratgm._typing import Array
from stratgm.kernels._jit import jit, read_only, subroutine

LOGISTIC, SOFTMAX, POISSON, HUBER, QUANTILE = range(5)


def row_sums(
    family: int,
    shape: float,
    rows: tuple[Array, Array, Array, Array],
    members: Array,
    theta: Array,
    hessian: bool = False,
) -> tuple[Array, Array, Array]:
    """The weighted sums of the loss, its gradient and, if asked for, its Hessian.

    ``rows`` holds X (N, p), y (N, C), the weights and the vertices' offsets. ``theta`` has a row
    of C * p numbers for each vertex in ``members``. ``shape`` is Huber's delta or the quantile.
    """
    count, size = theta.shape
    values, gradients = np.zeros(count), np.zeros((count, size))
    hessians = np.zeros((count * hessian, size, size))
    X, y, weight, offsets = rows
    data = read_only(X), read_only(y), read_only(weight), read_only(offsets, np.int64)
    chosen = read_only(members, np.int64), read_only(theta)
    scratch = np.empty((3, y.shape[1]))
    _add_rows(family, float(shape), *data, *chosen, scratch, values, gradients, hessians)
    if hessian:
        hessians += np.tril(hessians, -1).transpose(0, 2, 1)
    return values, gradients, hessians


def row_sums_numpy(
    family: int, shape: float, rows: tuple[Array, Array, Array, Array], members: Array, theta: Array
) -> tuple[Array, Array, Array]:
    """The plain twin of `row_sums`."""
    results = []
    for k, parameter in zip(members, theta, strict=True):
        X, y, weight = (a[rows[3][k] : rows[3][k + 1]] for a in rows[:3])
        eta = X @ parameter.reshape(y.shape[1], -1).T
        r = y - eta
        if family == SOFTMAX:
            mean = special.softmax(eta, axis=1)
            value, first, second = -y * special.log_softmax(eta, axis=1), mean - y, mean
        elif family == LOGISTIC:
            mean = special.expit(eta)
            value, first, second = np.logaddexp(0, eta) - y * eta, mean - y, mean * (1 - mean)
        elif family == POISSON:
            value, first, second = np.exp(eta) - y * eta, np.exp(eta) - y, np.exp(eta)
        elif family == HUBER:
            value, first, second = special.huber(shape, r), -r.clip(-shape, shape), abs(r) < shape
        else:
            value, first, second = r * (shape - (r < 0)), (r < 0) - shape, 0 * r
        bend = second[:, :, None] * (np.eye(y.shape[1]) - (family == SOFTMAX) * second[:, None])
        hessian = np.einsum("r,rab,ri,rj->aibj", weight, bend, X, X).reshape(len(parameter), -1)
        results.append((weight @ value.sum(axis=1), ((first.T * weight) @ X).ravel(), hessian))
    values, gradients, hessians = map(np.array, zip(*results, strict=True))
    return values, gradients, hessians


@subroutine
def _scalar(family: int, shape: float, eta: float, y: float) -> tuple[float, float, float]:
    """The loss of one prediction and its two derivatives."""
    if family == LOGISTIC:
        # Working with the lesser probability keeps confident rows accurate.
        odds = math.exp(-abs(eta))
        lesser, miss = odds / (1.0 + odds), (1.0 if eta > 0 else 0.0) - y
        first = miss - lesser if eta > 0 else miss + lesser
        return miss * eta + math.log1p(odds), first, lesser * (1.0 - lesser)
    if family == POISSON:
        mean = math.exp(eta)
        return mean - y * eta, mean - y, mean
    r = y - eta
    if family == HUBER:
        pull = min(max(r, -shape), shape)
        return pull * (r - pull / 2), -pull, 1.0 if abs(r) < shape else 0.0
    pull = shape - 1.0 if r < 0 else shape
    return pull * r, -pull, 0.0


@subroutine
def _softmax(scratch: Array, y: Array, row: int) -> float:
    """Turn scratch[0] from scores to probabilities, fill in the derivatives, return the loss."""
    top = 0
    for c in range(y.shape[1]):
        if scratch[0, c] > scratch[0, top]:
            top = c
    peak, rest, value = scratch[0, top], 0.0, 0.0
    for c in range(y.shape[1]):
        if c != top:
            value += y[row, c] * (peak - scratch[0, c])
            scratch[0, c] = math.exp(scratch[0, c] - peak)
            rest += scratch[0, c]
    scratch[0, top] = 1.0
    for c in range(y.shape[1]):
        chance = scratch[0, c] = scratch[0, c] / (1.0 + rest)
        other = rest / (1.0 + rest) if c == top else 1.0 - chance
        scratch[1, c] = (1.0 - y[row, c]) - other if c == top else chance - y[row, c]
        scratch[2, c] = chance * other
    return value + math.log1p(rest)


@jit(fastmath={"reassoc", "contract"}, _nrt=False)
def _add_rows(
    family: int,
    shape: float,
    X: Array,
    y: Array,
    weight: Array,
    offsets: Array,
    members: Array,
    theta: Array,
    scratch: Array,
    values: Array,
    gradients: Array,
    hessians: Array,
) -> None:
    """Only the lower triangle of each Hessian is filled."""
    p, outputs = X.shape[1], y.shape[1]
    for b in range(len(members)):
        for row in range(offsets[members[b]], offsets[members[b] + 1]):
            x = X[row]
            for c in range(outputs):
                eta, coefficients = 0.0, theta[b, c * p :]
                for j in range(p):
                    eta += x[j] * coefficients[j]
                scratch[0, c] = eta
            if family == SOFTMAX:
                value = _softmax(scratch, y, row)
            else:
                value, scratch[1, 0], scratch[2, 0] = _scalar(family, shape, eta, y[row, 0])
            values[b] += weight[row] * value
            for c in range(outputs):
                first, gradient = weight[row] * scratch[1, c], gradients[b, c * p :]
                for j in range(p):
                    gradient[j] += first * x[j]
            for c in range(outputs if len(hessians) else 0):
                for e in range(c + 1):
                    second = scratch[2, c] if e == c else -scratch[0, c] * scratch[0, e]
                    for i in range(p):
                        factor, line = weight[row] * second * x[i], hessians[b, c * p + i, e * p :]
                        for j in range(i + 1 if e == c else p):
                            line[j] += factor * x[j]
