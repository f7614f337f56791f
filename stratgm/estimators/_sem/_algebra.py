"""What follows from path matrices of shape (K, n, n): effects, covariances and likelihoods."""

import numpy as np

from stratgm._typing import Array
from stratgm.estimators._gaps import Patterns
from stratgm.kernels._groups import grouped_apply


def reduced_form(coef: Array) -> Array:
    """The inverse of ``I - A``; NaN where there is none."""
    matrices = np.eye(coef.shape[-1]) - coef
    regular = np.linalg.slogdet(matrices)[0] != 0
    inverses = np.full(coef.shape, np.nan)
    inverses[regular] = np.linalg.inv(matrices[regular])
    return inverses


def implied_covariance(coef: Array, noise_covariance: Array) -> Array:
    inverses = reduced_form(coef)
    covariances = inverses @ noise_covariance @ inverses.mT
    return (covariances + covariances.mT) / 2


def implied_precision(coef: Array, noise_covariance: Array) -> Array:
    matrices = np.eye(coef.shape[-1]) - coef
    return matrices.mT @ np.linalg.solve(noise_covariance, matrices)


def indirect_effects(coef: Array) -> Array:
    """``A^2 + A^3 + ...``, exactly zero where no route of two or more paths leads."""
    direct = (coef != 0).astype(np.float32)
    reach = direct
    for _ in range(coef.shape[-1].bit_length()):
        reach = np.minimum(reach + reach @ reach, 1)
    return np.where(direct @ reach > 0, coef @ reduced_form(coef) @ coef, 0.0)


def log_likelihoods(coef: Array, noise: Array, centred: Array, vertex: Array) -> Array:
    """Of each row's observed entries, under its vertex's paths and diagonal noise."""
    used, among_used = np.unique(vertex, return_inverse=True)
    whiteners = (np.eye(coef.shape[-1]) - coef[used]) / np.sqrt(noise[used])[:, :, None]
    if np.isnan(centred).any():
        patterns = Patterns.of(centred, among_used, len(used))
        return patterns.log_likelihood(whiteners.mT @ whiteners, np.zeros(whiteners.shape[:2]))
    white = grouped_apply(whiteners, centred, among_used)
    squares = np.einsum("ri,ri->r", white, white) + coef.shape[-1] * np.log(2 * np.pi)
    return np.linalg.slogdet(whiteners)[1][among_used] - squares / 2
