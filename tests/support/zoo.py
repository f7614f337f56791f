"""One small problem per vertex type, for the tests that every estimator must pass.

A new vertex type adds an entry to `MODELS`: its class, its options, and the name of the target
that it needs, if any.
"""

import numpy as np

import stratgm
from stratgm import graphs

LABELS = ["a", "b", "c", "d"]

MODELS = {
    "covariance": (stratgm.StratifiedCovariance, {"alpha": 0.05}, None),
    "factors": (stratgm.StratifiedCovariance, {"alpha": 0.2, "latent": 0.1}, None),
    "tails": (stratgm.StratifiedCovariance, {"alpha": 0.05, "df": 6, "missing": "model"}, None),
    "copula": (stratgm.StratifiedCovariance, {"alpha": 0.05, "copula": True}, None),
    "ar": (stratgm.StratifiedAR, {"alpha": 0.05, "lags": 2}, None),
    "granger": (stratgm.StratifiedGranger, {"alpha": 0.05, "lags": 2}, None),
    "spectral": (stratgm.StratifiedSpectral, {"alpha": 0.05}, None),
    "sem": (stratgm.StratifiedSEM, {"alpha": 0.05, "zeros": ~np.tri(4, dtype=bool)}, None),
    "ising": (stratgm.StratifiedIsing, {"alpha": 0.02}, None),
    "squared": (stratgm.StratifiedRegressor, {"alpha": 0.05}, "real"),
    "poisson": (stratgm.StratifiedRegressor, {"loss": "poisson", "alpha": 0.02}, "count"),
    "huber": (stratgm.StratifiedRegressor, {"loss": "huber", "ridge": 0.05}, "real"),
    "quantile": (stratgm.StratifiedRegressor, {"loss": "quantile", "quantile": 0.7}, "real"),
    "logistic": (stratgm.StratifiedClassifier, {"alpha": 0.02}, "binary"),
    "softmax": (stratgm.StratifiedClassifier, {"ridge": 0.02}, "classes"),
    "distribution": (stratgm.StratifiedDistribution, {}, None),
}


def data(seed=0, rows_per_vertex=60, n=4):
    """X with correlation across columns and over time, its strata, and targets by name."""
    rng = np.random.default_rng(seed)
    vertex = np.repeat(np.arange(len(LABELS)), rows_per_vertex)
    X = rng.normal(size=(len(vertex), n))
    X[:, 1] += (0.3 + 0.15 * vertex) * X[:, 0]
    X[1:, 2] += 0.6 * X[:-1, 1]
    signal = (0.2 + 0.2 * vertex) * X[:, 0] - 0.4 * X[:, 2]
    noisy = signal + rng.normal(size=len(X))
    targets = {
        "real": noisy,
        "count": rng.poisson(np.exp(signal / 2)),
        "binary": 1 * (noisy > 0),
        "classes": np.digitize(noisy, [-0.6, 0.6]),
    }
    return X * np.arange(1, n + 1) + 1.0, np.array(LABELS)[vertex], targets


def problem(name, seed=0, **options):
    """An unfitted estimator, X, y or None, and the strata."""
    estimator, defaults, target = MODELS[name]
    X, strata, targets = data(seed)
    if estimator is stratgm.StratifiedIsing:
        X = 1.0 * (X > 1.2)
    options = {"graph": graphs.path(LABELS), "strength": 0.2} | defaults | options
    return estimator(**options), X, targets.get(target), strata


def fitted(name, seed=0, **options):
    model, X, y, strata = problem(name, seed, **options)
    return model.fit(X, y, strata=strata)
