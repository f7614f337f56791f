"""Every possible link's log odds ratio without the lasso's shrinkage, and its variance.

Each item is regressed on its neighbours in a given support. A link is then estimated along the
line on which the other coefficients follow it, so all links of an item take one vectorised search
instead of one regression each. That is exact in the support and close for weak links outside it; a
strong one comes out too small until it is put in. With rare answers Wald's statistic is far too
large, so the variance is raised until it is no larger than the likelihood ratio.
"""

import numpy as np
from scipy import special

from stratgm._typing import Array
from stratgm.losses._vertex_rows import VertexRows

PRIOR = 1 / 5.0**2  # the precision of a log odds ratio's prior, which keeps empty cells finite
MOST_STEPS = 50
SETTLED = 1e-6


def link_estimates(rows: VertexRows, support: Array) -> tuple[Array, Array]:
    """Estimates and their variances, both symmetric and of shape (K, n, n).

    ``rows`` is the reader's statistic of that name, and ``support`` is Boolean, of shape (n, n) or
    (K, n, n). Where the rows say nothing, and on the diagonal, the estimate is 0 and the variance
    is the prior's.
    """
    n, vertex = support.shape[-1], rows.vertex()
    support = np.broadcast_to(support | support.mT, (len(rows), n, n)) & ~np.eye(n, dtype=bool)
    values, errors = np.zeros(support.shape), np.full(support.shape, PRIOR**-0.5)
    for k in np.unique(vertex):
        X, weight = rows.arrays["X"][vertex == k].astype(float), rows.arrays["weight"][vertex == k]
        for i in np.flatnonzero(np.ptp(X, axis=0)).tolist():
            values[k, i], errors[k, i] = _one_item(X, weight, i, np.flatnonzero(support[k, i]))
    # The estimates from a link's two ends are nearly the same, so their errors do not average out.
    share = errors.mT**2 / (errors**2 + errors.mT**2)
    values, errors = share * values, share * errors
    return values + values.mT, (errors + errors.mT) ** 2


def _one_item(X: Array, weight: Array, item: int, neighbours: Array) -> tuple[Array, Array]:
    """The coefficient of each column in the item's regression, and its standard error."""
    signs, design = 2 * X[:, item] - 1, np.column_stack([X[:, neighbours], np.ones(len(X))])
    prior = np.append(np.full(len(neighbours), PRIOR), 0.0)
    beta, inverse = _regress(design * signs[:, None], weight, prior)
    margins = signs * (design @ beta)
    curvature = weight * special.expit(margins) * special.expit(-margins)

    # Column j: how the regression's coefficients move when that of item j rises by 1.
    follow = -inverse @ (design.T * curvature) @ X
    inner = np.arange(len(neighbours))
    follow[:, neighbours] = inverse[:, inner] / inverse[inner, inner]
    is_new = np.ones(X.shape[1])
    is_new[neighbours] = 0.0
    lines = signs[:, None] * (X * is_new + design @ follow)
    lines[:, item] = 0.0
    present = np.zeros(X.shape[1])
    present[neighbours] = beta[:-1]
    pull, stiffness = (prior * beta) @ follow, prior @ follow**2 + PRIOR * is_new
    pull[item], stiffness[item] = 0.0, PRIOR

    def loss(t: Array) -> Array:
        data = weight @ np.logaddexp(0.0, -(margins[:, None] + lines * t))
        return data + t * (pull + stiffness * t / 2)

    t = np.zeros(X.shape[1])
    for _ in range(MOST_STEPS):
        misses = special.expit(-(margins[:, None] + lines * t))
        information = weight @ (misses * (1 - misses) * lines**2) + stiffness
        step = (weight @ (misses * lines) - pull - stiffness * t) / information
        t += step / np.maximum(1.0, np.abs(step))
        if np.abs(step).max() < SETTLED:
            break
    values, ratio = present + t, 2 * (loss(-present) - loss(t))
    by_ratio = np.divide(values**2, ratio, out=np.zeros(len(t)), where=ratio > SETTLED)
    return values, np.sqrt(np.maximum(1 / information, by_ratio))


def _regress(signed: Array, weight: Array, prior: Array) -> tuple[Array, Array]:
    """Logistic regression by damped Newton steps: the coefficients and the inverse Hessian."""

    def loss(beta: Array) -> float:
        return float(weight @ np.logaddexp(0.0, -signed @ beta) + prior @ beta**2 / 2)

    beta = np.zeros(len(prior))
    for _ in range(MOST_STEPS):
        misses = special.expit(-signed @ beta)
        hessian = (signed.T * (weight * misses * (1 - misses))) @ signed + np.diag(prior)
        inverse = np.linalg.inv(hessian)
        step = inverse @ ((weight * misses) @ signed - prior * beta)
        if np.abs(step).max() < SETTLED:
            break
        ceiling = loss(beta) * (1 + 1e-12)
        while loss(beta + step) > ceiling:
            step /= 2
        beta += step
    return beta, inverse
