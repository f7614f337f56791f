"""The losses of linear models in CVXPY, and data for them."""

import cvxpy as cp
import numpy as np
import reference

from stratgm import graphs

GRAPH = graphs.cycle(5, weight=[1, 0.5, 2, 1, 0.3])
KINDS = ["squared", "outputs", "poisson", "huber", "quantile", "logistic", "softmax"]
OPTIONS = {
    "squared": {"loss": "squared"},
    "outputs": {"loss": "squared"},
    "poisson": {"loss": "poisson"},
    "huber": {"loss": "huber", "delta": 0.4},
    "quantile": {"loss": "quantile", "quantile": 0.3},
    "logistic": {"loss": "logistic"},
    "softmax": {"loss": "logistic"},
}


def data(kind, counts=(30, 0, 25, 2, 40), seed=0):
    """X with unequal units, y, each row's vertex and its weight."""
    rng = np.random.default_rng(seed)
    vertex = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    X = rng.normal(size=(len(vertex), 3))
    signal = (0.3 + 0.1 * vertex) * X[:, 0] - 0.4 * X[:, 1] + 0.3
    noisy = signal + rng.standard_t(4, len(X))
    y = {
        "outputs": np.column_stack([noisy, X[:, 2] + rng.normal(size=len(X))]),
        "poisson": rng.poisson(np.exp(signal)),
        "logistic": 1 * (noisy > 0.3),
        "softmax": np.digitize(noisy, [-0.2, 0.8]),
    }.get(kind, noisy)
    return X * [1, 5, 0.3] + [0.5, -2, 0], y, vertex, rng.uniform(0.5, 2, len(X))


def outputs(kind):
    return {"outputs": 2, "softmax": 3}.get(kind, 1)


def average_loss(kind, X, y, weight, theta):
    """``theta`` is a vector: each output's coefficients and intercept in turn."""
    eta = np.c_[X, np.ones(len(X))] @ cp.reshape(theta, (X.shape[1] + 1, outputs(kind)), order="F")
    y = np.eye(3)[y] if kind == "softmax" else y.reshape(len(X), -1)
    if kind == "softmax":
        terms = cp.log_sum_exp(eta, axis=1, keepdims=True)
        terms -= cp.sum(cp.multiply(y, eta), axis=1, keepdims=True)
    elif kind in ("poisson", "logistic"):
        terms = (cp.exp if kind == "poisson" else cp.logistic)(eta) - cp.multiply(y, eta)
    elif kind == "huber":
        terms = cp.huber(y - eta, 0.4) / 2
    elif kind == "quantile":
        terms = cp.maximum(0.3 * (y - eta), -0.7 * (y - eta))
    else:
        terms = cp.square(y - eta) / 2
    return cp.sum(weight / weight.sum() @ terms)


def losses(kind, X, y, vertex, weight, theta, weighting="proportional"):
    factors = reference.loss_weights(np.bincount(vertex, weight, theta.shape[0]), weighting)
    return sum(
        factors[k]
        * average_loss(kind, X[vertex == k], y[vertex == k], weight[vertex == k], theta[k])
        for k in np.unique(vertex)
    )


def laplacian_energy(theta, graph=GRAPH):
    changes = theta[graph.edges[:, 0]] - theta[graph.edges[:, 1]]
    return cp.sum(graph.weights @ cp.square(changes)) / 2
