"""Simulated returns, and an iterated EWMA written out from its definition."""

import numpy as np
from scipy.linalg import sqrtm


def returns(n_rows=500, n=3, seed=0):
    """Correlated rows whose common volatility clusters."""
    rng = np.random.default_rng(seed)
    log_volatility = np.zeros(n_rows)
    for t in range(1, n_rows):
        log_volatility[t] = 0.9 * log_volatility[t - 1] + 0.25 * rng.normal()
    noise = rng.normal(size=(n_rows, n)) + rng.normal(size=(n_rows, 1))
    return noise * np.exp(log_volatility)[:, None]


def weighted_mean(start, values, halflife):
    """The starting value counts as five rows, just before the first."""
    weights = 0.5 ** (np.arange(len(values), -1, -1) / halflife)
    weights[0] *= 5
    return np.average([start, *values], axis=0, weights=weights)


def iterated_ewma(X, warmup=63):
    """The root of each row's forecast and of the next one's, the residuals, and the features."""
    n = X.shape[1]
    roots, products, residuals, features = [], [], [], []
    for t in range(len(X) + 1):
        volatility = np.sqrt(weighted_mean((X[:warmup] ** 2).mean(axis=0), X[:t] ** 2, 63))
        moments = weighted_mean(np.eye(n), products, 250) + 1e-6 * np.eye(n)
        norms = np.sqrt(np.diag(moments))
        roots.append(np.diag(volatility) @ sqrtm(moments / np.outer(norms, norms)))
        if t < len(X):
            clipped = np.clip(X[t] / volatility, -4.2, 4.2)
            products.append(np.outer(clipped, clipped))
            residuals.append(np.linalg.solve(roots[t], X[t]))
            size = weighted_mean(1.0, np.square(residuals).mean(axis=1), 2)
            features.append([size, weighted_mean(0.0, np.mean(residuals, axis=1), 5)])
    return np.array(roots), np.array(residuals), np.array(features)


def garch(n_rows, n=4, seed=0, df=8, leverage=0.1):
    """GJR-GARCH rows of variance 1 and correlation 0.5, and the true covariance of each."""
    rng, correlation = np.random.default_rng(seed), (1 + np.eye(n)) / 2
    noise = rng.multivariate_normal(np.zeros(n), correlation, n_rows, method="cholesky")
    noise *= np.sqrt((df - 2) / rng.chisquare(df, (n_rows, 1)))
    variances = np.ones((n_rows, n))
    for t, z in enumerate(noise[:-1]):
        weight = 0.1 + leverage * ((z < 0) - 0.5)
        variances[t + 1] = 0.03 + (0.87 + weight * z**2) * variances[t]
    spread = np.sqrt(variances)
    return spread * noise, spread[:, :, None] * correlation * spread[:, None, :]


def loss(covariances, X):
    """The mean of x' inv(S) x + log det S."""
    forms = np.einsum("ti,tij,tj->t", X, np.linalg.inv(covariances), X)
    return np.mean(forms + np.linalg.slogdet(covariances)[1])
