"""The recursion ``x(t) = sum(coef[l] @ x(t - 1 - l)) + e(t)``, with coef of shape (lags, n, n)."""

import numpy as np
from scipy import linalg

from stratgm._typing import Array


def side_by_side(coef: Array) -> Array:
    """The matrices of all lags in one: (..., lags, n, m) -> (..., n, lags * m)."""
    *batch, lags, n, m = coef.shape
    return np.moveaxis(coef, -3, -2).reshape(*batch, n, lags * m)


def companion(coef: Array) -> Array:
    """The matrix that advances ``[x(t - 1), ..., x(t - lags)]``: (..., lags * n, lags * n)."""
    *batch, lags, n, _ = coef.shape
    matrix = np.zeros((*batch, lags * n, lags * n)) + np.eye(lags * n, k=-n)
    if lags:
        matrix[..., :n, :] = side_by_side(coef)
    return matrix


def spectral_radius(coef: Array) -> Array:
    """The largest modulus of a pole, which is below 1 if stable: (..., lags, n, n) -> (...)."""
    return np.abs(np.linalg.eigvals(companion(coef))).max(axis=-1, initial=0.0)


def advance(coef: Array, past: Array, shocks: Array) -> Array:
    """Continue ``past``, of shape (lags, n, ...) in time order, with e of shape (steps, n, ...)."""
    lags, n = coef.shape[:2]
    oldest_first = side_by_side(coef[::-1])
    x = np.concatenate([past, shocks])
    for t in range(len(shocks)):
        x[t + lags] += oldest_first @ x[t : t + lags].reshape(lags * n, *x.shape[2:])
    return x[lags:]


def impulse_responses(coef: Array, steps: int) -> Array:
    """The effect of e_j(t) on x_i(t + h) at [h, i, j], shape (steps, n, n)."""
    shocks = np.zeros((steps, *coef.shape[1:]))
    shocks[0] = np.eye(coef.shape[1])
    return advance(coef, np.zeros_like(coef), shocks)


def forecast_covariances(coef: Array, noise_covariance: Array, steps: int) -> Array:
    """The covariance of the error 1 ... steps ahead, shape (steps, n, n)."""
    responses = impulse_responses(coef, steps)
    return np.cumsum(responses @ noise_covariance @ responses.transpose(0, 2, 1), axis=0)


def draw(covariance: Array, count: int, rng: np.random.Generator) -> Array:
    """Gaussian rows of zero mean, whose covariance may be singular."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(covariance / scale[:, None] / scale)
    # The symmetric root does not depend on the signs that LAPACK gives the vectors.
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    return rng.standard_normal((count, len(covariance))) @ root * scale


def stationary_past(coef: Array, noise_covariance: Array, rng: np.random.Generator) -> Array:
    """``lags`` rows from the stationary distribution of a stable model."""
    lags, n = coef.shape[:2]
    if not lags:
        return np.zeros((0, n))
    # In units of the noise, since the Lyapunov equation is sensitive to scale.
    scale = np.sqrt(np.where(noise_covariance.diagonal() > 0, noise_covariance.diagonal(), 1.0))
    driving = np.zeros((lags * n, lags * n))
    driving[:n, :n] = noise_covariance / scale[:, None] / scale
    state = linalg.solve_discrete_lyapunov(companion(coef * scale / scale[:, None]), driving)
    return draw((state + state.T) / 2, 1, rng).reshape(lags, n)[::-1] * scale


def simulate(
    coef: Array, noise_covariance: Array, n_samples: int, rng: np.random.Generator
) -> Array:
    """A stationary recording of a stable model, shape (n_samples, n)."""
    past = stationary_past(coef, noise_covariance, rng)
    return advance(coef, past, draw(noise_covariance, n_samples, rng))
