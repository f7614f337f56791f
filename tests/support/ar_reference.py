"""The autoregressive problem in CVXPY, from the thesis's formulas, and data for it."""

import cvxpy as cp
import numpy as np
import reference


def recording(seed, length, n=3, radius=0.7, lags=2):
    """Rows of a random model with this spectral radius."""
    rng = np.random.default_rng(seed)
    coef = rng.normal(size=(lags, n, n)) * (np.eye(n) + (rng.random((n, n)) < 0.3) > 0)
    companion = np.vstack([np.hstack(coef), np.eye((lags - 1) * n, lags * n)])
    shrink = radius / np.abs(np.linalg.eigvals(companion)).max()
    coef *= shrink ** np.arange(1, lags + 1)[:, None, None]
    lead = 200 if radius < 1 else lags
    x = rng.normal(size=(lead + length, n))
    for t in range(lags, len(x)):
        x[t] += sum(coef[k] @ x[t - 1 - k] for k in range(lags))
    return x[lead:]


def covariance(x, lags, method="ml"):
    """C of (2.16) or (2.14), and the number of samples."""
    count = len(x) - lags if method == "ml" else len(x)
    if method == "maxent":
        x = np.pad(x, ((lags, lags), (0, 0)))
    H = np.hstack([x[lags - k : len(x) - k] for k in range(lags + 1)])
    return H.T @ H / count, count


def block_sums(X, n):
    """D(X), as a list of blocks."""
    terms = X.shape[0] // n

    def block(a, b):
        return X[a * n : (a + 1) * n, b * n : (b + 1) * n]

    return [(2 if k else 1) * sum(block(a, a + k) for a in range(terms - k)) for k in range(terms)]


def links(blocks, n):
    """One row per pair i <= j; a diagonal link is padded with zeros."""
    i, j = np.triu_indices(n)
    columns = [Y[i, j] for Y in blocks] + [cp.multiply(1.0 * (i != j), Y[j, i]) for Y in blocks]
    return cp.vstack(columns).T


def optimum(model, recordings, **settings):
    """The least objective for a fitted model's options; a recording per vertex, or None."""
    options, n = model.get_params(), len(model.variables_)
    order, (i, j) = n * (model.lags + 1), np.triu_indices(n)
    moments = [
        (None, 0) if x is None else covariance((x - mean) / model.scale_, model.lags, model.method)
        for x, mean in zip(recordings, model.mean_, strict=True)
    ]
    weights = reference.loss_weights([count for _, count in moments], model.weighting)
    total, all_links, constraints = 0, [], []
    for (C, _), weight in zip(moments, weights, strict=True):
        X = cp.Variable((order, order), PSD=True)
        if weight:
            total += weight * (cp.trace(C @ X) - cp.log_det(X[:n, :n]))
        all_links.append(links(block_sums(X, n), n))
        if model.zeros is not None:
            constraints.append(all_links[-1][np.flatnonzero(model.zeros[i, j])] == 0)
    total += reference.shared_terms(all_links, i == j, model.graph_, options, model.norm)
    return reference.minimise(total, constraints, **settings)
