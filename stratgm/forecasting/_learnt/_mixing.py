"""The weights of the correlation's parts, by maximum likelihood under Student's t.

The likelihood is that of a sample of the later rows, each under the parts as they stood before it.
It is maximised by Newton's method, with the average information of Gilmour, Thompson and Cullis
for the Hessian, since that needs no products of matrices.
"""

import numpy as np
from scipy.linalg import lapack

from stratgm._memory import require_memory
from stratgm._typing import Array
from stratgm.forecasting._filter import State, chunks
from stratgm.forecasting._learnt._correlation import USUAL, Tracker
from stratgm.forecasting._matrices import without

PRIOR = 20.0  # how firmly the weights are drawn to the usual ones, in units of the summed loss
LEAST_WEIGHT = 1e-5
DF = 8.0
SAMPLE = 30_000  # rows times columns
ENTRIES = 6_000_000  # of each part, over the sample
SINGLE_FROM = 100  # columns, from which the sample's matrices are kept in single precision


def learn(state: State, Z: Array, scales: Array, warmup: int) -> Array:
    """The arguments are those of `Tracker` and its ``follow``."""
    n_rows, n = Z.shape
    # Young averages would make shrinkage look better than it will be.
    usable = np.flatnonzero(~np.isnan(Z).all(axis=1))
    usable = usable[usable >= min(max(warmup, n_rows // 3, n_rows - 4000), usable[-1])]
    count = min(len(usable), max(min(SAMPLE // n, ENTRIES // n**2), 16), 2000)
    days = usable[np.linspace(0, len(usable) - 1, count).astype(int)]
    slots, tracker = dict(zip(days.tolist(), range(count), strict=True)), Tracker(state)
    what, advice = f"learning the correlations of {n:,} variables", "Check that rows are times."
    require_memory(4.0 * (count + 10) * len(USUAL) * n * n, what, advice)
    parts = np.empty((count, len(USUAL) - 1, n, n), np.float32 if n >= SINGLE_FROM else float)
    for t in tracker.follow(Z, scales):
        if t in slots:
            tracker.parts(parts[slots[t]])
    return best_weights(parts, Z[days])


def best_weights(parts: Array, Z: Array) -> Array:
    """Of the parts, lower triangles of shape (T, K, n, n), and last of the identity."""
    usual, seen = np.array(USUAL), ~np.isnan(Z)
    Z = np.where(seen, Z, 0)
    weights = usual
    for _ in range(30):
        slope, hessian = PRIOR * (1 - usual / weights), np.diag(PRIOR * usual / weights**2)
        for rows in chunks(*Z.shape):
            more = _derivatives(parts[rows], Z[rows], seen[rows], weights)
            slope, hessian = slope + more[0], hessian + more[1]
        free = (weights > LEAST_WEIGHT) | (slope < 0)
        step = np.zeros_like(weights)
        step[free] = -np.linalg.solve(hessian[free][:, free], slope[free])
        # A weight that heads for zero falls by a factor, and the others step as if it did.
        for _ in weights:
            if not (falls := free & (step < -0.75 * weights)).any():
                break
            step[falls], free = -0.75 * weights[falls], free & ~falls
            pull = slope[free] + hessian[free][:, ~free] @ step[~free]
            step[free] = -np.linalg.solve(hessian[free][:, free], pull)
        weights = np.maximum(weights + np.minimum(step, 3 * weights), LEAST_WEIGHT)
        if abs(slope @ step) < 0.5:  # far less than the sampling error of the summed loss
            break
    return weights


def _derivatives(parts: Array, Z: Array, seen: Array, weights: Array) -> tuple[Array, Array]:
    (count, n), kind = Z.shape, parts.dtype
    flat, diagonals = parts.reshape(count, -1, n * n), parts.diagonal(axis1=2, axis2=3)
    mixed = (weights[:-1].astype(kind) @ flat).astype(float)
    mixed[:, :: n + 1] += weights[-1]
    precision = without(mixed.reshape(count, n, n), seen)
    for matrix in precision:
        matrix[:] = lapack.dpotri(lapack.dpotrf(matrix.T, overwrite_a=1)[0], overwrite_c=1)[0].T
    own = np.einsum("tii->ti", precision)
    own *= seen

    y = _times(precision, Z[:, :, None])
    moved = np.concatenate([_times(parts, y[:, None].astype(kind))[..., 0], y.mT], axis=1)
    traces = 2 * (flat @ precision.reshape(count, -1, 1).astype(kind)).sum(axis=0, dtype=float)
    traces = np.append(traces[:, 0] - np.einsum("tki,ti->k", diagonals, own), own.sum())
    room = DF - 2 + (y[:, :, 0] * Z).sum(axis=1)
    shrink, forms = (DF + seen.sum(axis=1)) / room, (moved @ y)[:, :, 0]
    information = np.tensordot(shrink, moved @ _times(precision, moved.mT), 1)
    return traces - shrink @ forms, information - (forms.T * shrink / room) @ forms


def _times(lower: Array, columns: Array) -> Array:
    """The symmetric matrices that have these lower triangles, times the columns."""
    diagonal = lower.diagonal(axis1=-2, axis2=-1)[..., None]
    return lower @ columns + lower.mT @ columns - diagonal * columns
