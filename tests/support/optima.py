"""The least objective of each model in CVXPY, for a fitted model's options.

Rows are given in the solver's units: centred and scaled as the model has it.
"""

import cvxpy as cp
import linear_reference as linear
import numpy as np
import reference
from path_models import semidefinite_loss


def covariance_objective(model, X, strata, precisions):
    """``precisions[k]`` is a pair of expressions: the real and the imaginary part."""
    options, n = model.get_params(), X.shape[1]
    counts = np.bincount(strata, minlength=len(precisions))
    weights = reference.loss_weights(counts, model.weighting)
    total, constraints, links = 0.0, [], []
    for k, (real, imag) in enumerate(precisions):
        whole = cp.bmat([[real, -imag], [imag, real]]) if np.iscomplexobj(X) else real
        constraints.append(whole >> 0)
        if counts[k]:
            S = X[strata == k].T @ X[strata == k].conj() / counts[k]
            fit = cp.sum(cp.multiply(S.real, real) + cp.multiply(S.imag, imag))
            total += weights[k] * (fit - cp.log_det(whole) * n / whole.shape[0])
        links.append(cp.vstack([cp.vec(real, order="C"), cp.vec(imag, order="C")]).T)
        total += model.trace * cp.trace(real) + model.ridge / 2 * cp.sum_squares(links[-1])
    diagonal = np.eye(n, dtype=bool).ravel()
    return total + reference.shared_terms(links, diagonal, model.graph_, options), constraints


def covariance(model, X, strata):
    n, variables = X.shape[1], []
    for _ in model.vertices_:
        skew = cp.Variable((n, n)) if np.iscomplexobj(X) else cp.Constant(np.zeros((n, n)))
        variables.append((cp.Variable((n, n), symmetric=True), skew - skew.T))
    objective, constraints = covariance_objective(model, X, strata, variables)
    if model.zeros is not None:
        constraints += [real[i, j] == 0 for real, _ in variables for i, j in model.zeros]
    return reference.minimise(objective, constraints)


def granger(model, recordings, zeros=None):
    """``recordings[k]`` lists those of vertex k."""
    options, n = model.get_params(), len(model.variables_)
    data = [lagged_rows(own, model.lags) for own in recordings]
    weights = reference.loss_weights([len(Y) for Y, _ in data], model.weighting)
    links = [cp.Variable((n * n, model.lags)) for _ in data]
    total = reference.shared_terms(links, np.eye(n, dtype=bool).ravel(), model.graph_, options)
    for (Y, H), weight, x in zip(data, weights, links, strict=True):
        if len(Y):
            A = cp.reshape(x, (n, n * model.lags), order="C")
            total += weight * cp.sum_squares(Y - H @ A.T) / (2 * len(Y))
    held = [] if zeros is None else [x[np.flatnonzero(zeros)] == 0 for x in links]
    return reference.minimise(total, held)


def lagged_rows(recordings, lags):
    """Targets (N, n) and regressors (N, n * lags), by source and then lag."""
    steps = [(x, t) for x in recordings for t in range(lags, len(x))]
    past = [x[t - lags : t][::-1].T.ravel() for x, t in steps]
    return np.array([x[t] for x, t in steps]), np.array(past)


def spectral(model, recordings, zeros=None):
    """With a Hermitian variable at every frequency, so without the conjugate symmetry."""
    n, F = len(model.variables_), model.n_freqs
    weights = reference.loss_weights([len(x) for x in recordings], model.weighting)
    total, links, constraints = 0, [], []
    for x, weight in zip(recordings, weights, strict=True):
        columns = []
        for f in range(F):
            real, upper = cp.Variable((n, n), symmetric=True), cp.Variable(n * (n - 1) // 2)
            triangle = cp.vec_to_upper_tri(upper, strict=True)
            imag = triangle - triangle.T
            whole = cp.bmat([[real, -imag], [imag, real]])
            columns += [cp.vec(real, order="C"), cp.vec(imag, order="C")]
            if len(x):
                S = blackman_tukey([x], model.window, F)[f]
                fit = cp.sum(cp.multiply(S.real, real) + cp.multiply(S.imag, imag))
                total += weight * (fit - cp.log_det(whole) / 2) / F
            else:
                constraints.append(whole >> 0)
            if model.bound:
                constraints.append(whole << model.bound * np.eye(2 * n))
        links.append(cp.vstack(columns).T / np.sqrt(F))
        if zeros is not None:
            constraints.append(links[-1][np.flatnonzero(zeros)] == 0)
    total += reference.shared_terms(
        links, np.eye(n, dtype=bool).ravel(), model.graph_, model.get_params()
    )
    return reference.minimise(total, constraints)


def blackman_tukey(recordings, window, n_freqs):
    count = sum(map(len, recordings))
    spectrum = 0
    for m in range(1 - len(window), len(window)):
        R = sum(x[abs(m) :].T @ x[: len(x) - abs(m)] for x in recordings) / count
        waves = np.exp(-2j * np.pi * m * np.arange(n_freqs) / n_freqs)
        spectrum = spectrum + window[abs(m)] * waves[:, None, None] * (R if m >= 0 else R.T)
    return spectrum


def sem(model, X, strata):
    n, counts = X.shape[1], np.bincount(strata, minlength=len(model.graph_))
    held = np.eye(n, dtype=bool) | (False if model.zeros is None else model.zeros)
    paths = [cp.Variable((n, n)) for _ in counts]
    total, constraints = 0, [A[held] == 0 for A in paths]
    for k, weight in enumerate(reference.loss_weights(counts, model.weighting)):
        if weight:
            S = X[strata == k].T @ X[strata == k] / counts[k] + model.epsilon * np.eye(n)
            bound = model.noise_bound or np.linalg.eigvalsh(S)[0]
            value, cone = semidefinite_loss(paths[k], S, bound)
            total, constraints = total + weight * value, constraints + cone
    links = [cp.reshape(A, (n * n, 1), order="C") for A in paths]
    total += reference.shared_terms(
        links, np.eye(n, dtype=bool).ravel(), model.graph_, model.get_params()
    )
    return reference.minimise(total, constraints)


def ising(model, X, strata):
    """With the parameters that attain it."""
    options, n = model.get_params(), X.shape[1]
    weights = reference.loss_weights(
        np.bincount(strata, minlength=len(model.graph)), options["weighting"]
    )
    thetas, total = [cp.Variable((n, n), symmetric=True) for _ in weights], 0.0
    for k, theta in enumerate(thetas):
        total += options["ridge"] / 2 * cp.sum_squares(theta)
        rows, counts = np.unique(X[strata == k], axis=0, return_counts=True)
        for i in range(n * bool(len(rows))):
            eta = np.where(np.arange(n) == i, 1.0, rows) @ theta[i]
            losses = cp.logistic(eta) - cp.multiply(rows[:, i], eta)
            total += weights[k] * counts @ losses / counts.sum()
    links = [cp.reshape(theta, (n * n, 1), order="C") for theta in thetas]
    total += reference.shared_terms(links, np.eye(n, dtype=bool).ravel(), model.graph, options)
    return reference.minimise(total), np.array([theta.value for theta in thetas])


def linear_objective(model, kind, X, y, vertex, weight):
    """The expression and its variable, which has each output's coefficients and intercept."""
    is_intercept = np.tile(np.arange(X.shape[1] + 1) == X.shape[1], linear.outputs(kind))
    theta = cp.Variable((len(model.graph_), len(is_intercept)))
    objective = linear.losses(kind, X, y, vertex, weight, theta, model.weighting)
    objective += _entrywise_terms(model, theta, is_intercept)
    return objective + model.ridge / 2 * cp.sum_squares(theta[:, ~is_intercept]), theta


def distribution_objective(model, X, vertex):
    """The expression and its variable, the natural parameters."""
    theta = cp.Variable(model.mean_.shape)
    X, at = 1.0 * (X[:, None] == np.unique(X) if X.ndim == 1 else X), theta[vertex]
    if model.family == "gaussian":
        total = cp.sum_squares(X - at) / 2
    else:
        A = {"bernoulli": cp.logistic, "poisson": cp.exp}.get(
            model.family, lambda t: cp.log_sum_exp(t, 1)
        )
        total = cp.sum(A(at)) - cp.sum(cp.multiply(X, at))
    objective = total * len(model.graph_) / len(X) + model.ridge / 2 * cp.sum_squares(theta)
    return objective + _entrywise_terms(model, theta, [False] * X.shape[1]), theta


def _entrywise_terms(model, theta, is_diagonal):
    links = [cp.reshape(row, (-1, 1), order="C") for row in theta]
    return reference.shared_terms(links, is_diagonal, model.graph_, model.get_params(), 1)
