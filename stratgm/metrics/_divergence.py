"""The Kullback-Leibler divergence between the spectra of stationary Gaussian processes."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from stratgm._typing import Array
from stratgm.kernels._recursion import companion, side_by_side, spectral_radius
from stratgm.kernels._spectral_factor import stein

Autoregression = tuple[Array, Array]  # coef (K, lags, n, n) and noise covariance (K, n, n)


def spectral_kl_divergence(truth: Any, estimate: Any) -> Array:
    """The divergence per time step of an estimated process from the true one, by vertex.

    With S the true spectrum and G the estimate, it is the mean over frequency of
    ``(tr(S inv(G)) - log det(S inv(G)) - n) / 2``. The processes' means are ignored.

    Parameters
    ----------
    truth, estimate
        Either both are autoregressive: a fitted `stratgm.StratifiedAR` or
        `stratgm.StratifiedGranger`, a generated truth, or a tuple ``(coef, noise_covariance)``.
        Their orders may differ, and the result is exact, with no grid of frequencies.
        Or both are arrays of spectra, of shape (K, F, n, n) or (F, n, n), at F evenly spaced
        frequencies from 0 to half the sampling rate, as ``spectrum()`` gives for an even
        ``n_freqs``. One vertex on either side is compared with all on the other.

    Returns
    -------
    ndarray of shape (K,)

    Examples
    --------
    >>> white, red = ([[[0.0]]], [[1.0]]), ([[[0.6]]], [[1.0]])
    >>> spectral_kl_divergence(white, red)
    array([0.18])
    """
    if isinstance(truth, np.ndarray) and isinstance(estimate, np.ndarray):
        return _between_spectra(_spectra("truth", truth), _spectra("estimate", estimate))
    return _between_models(_autoregression("truth", truth), _autoregression("estimate", estimate))


def _between_spectra(S: Array, G: Array) -> Array:
    _check_match(S, G)
    if S.shape[1] != G.shape[1]:
        raise ValueError(f"truth has {S.shape[1]} frequencies, but estimate has {G.shape[1]}")
    ratio = np.linalg.solve(_root("estimate", G), _root("truth", S))
    squares = np.abs(ratio) ** 2
    log_det = np.log(squares.diagonal(axis1=2, axis2=3)).sum(axis=2)
    terms = (squares.sum(axis=(2, 3)) - log_det - S.shape[-1]) / 2
    # The two ends are their own mirror images; the other frequencies stand for two.
    weights = np.full(S.shape[1], 2.0)
    weights[[0, -1]] = 1.0
    return np.maximum(terms @ weights / weights.sum(), 0.0)


def _between_models(truth: Autoregression, estimate: Autoregression) -> Array:
    (coef, noise), (other_coef, other_noise) = truth, estimate
    _check_match(noise, other_noise)
    if (radius := spectral_radius(coef).max()) >= 1:
        raise ValueError(f"truth is not stable (spectral radius {radius:.4g}): it has no spectrum")
    n, lags = noise.shape[-1], max(coef.shape[1], other_coef.shape[1], 1)
    coef, other_coef = (
        np.pad(a, ((0, 0), (0, lags - a.shape[1]), (0, 0), (0, 0))) for a in (coef, other_coef)
    )
    root, other_root = _root("truth", noise), _root("estimate", other_noise)
    driving = np.zeros((len(coef), lags * n, lags * n))
    driving[:, :n, :n] = noise
    # The estimate's prediction error is the true noise plus this filter of the past.
    miss = np.linalg.solve(other_root, side_by_side(coef - other_coef))
    excess = ((miss @ stein(companion(coef), driving)) * miss).sum(axis=(1, 2))
    squares = np.linalg.solve(other_root, root) ** 2
    excess += squares.sum(axis=(1, 2)) - np.log(squares.diagonal(axis1=1, axis2=2)).sum(axis=1) - n
    # By Jensen's formula, poles outside the unit circle lower the estimate's mean log spectrum.
    poles = np.abs(np.linalg.eigvals(companion(other_coef)))
    return np.maximum(excess / 2 - np.log(np.maximum(poles, 1.0)).sum(axis=1), 0.0)


def _autoregression(name: str, model: Any) -> Autoregression:
    if isinstance(model, BaseEstimator):
        check_is_fitted(model)
    for suffix in ("_", ""):
        if hasattr(model, f"noise_covariance{suffix}") and hasattr(model, f"coef{suffix}"):
            model = getattr(model, f"coef{suffix}"), getattr(model, f"noise_covariance{suffix}")
    if not isinstance(model, tuple) or len(model) != 2:
        raise ValueError(
            f"{name} is of type {type(model).__name__}; give two autoregressive models or tuples "
            "(coef, noise_covariance), or two arrays of spectra"
        )
    coef, noise = (np.asarray(part, dtype=float) for part in model)
    if noise.ndim == 2:
        coef, noise = coef[None], noise[None]
    if coef.ndim != 4 or noise.shape != (len(coef), *coef.shape[2:]) or not _is_square(noise):
        raise ValueError(
            f"{name} must have coef of shape (K, lags, n, n) and a noise covariance of shape "
            f"(K, n, n), with or without K; they have {coef.shape} and {noise.shape}"
        )
    if not np.isfinite(coef).all():
        raise ValueError(f"the coefficients of {name} hold NaN or infinity")
    return coef, noise


def _spectra(name: str, spectra: Array) -> Array:
    if spectra.ndim not in (3, 4) or not _is_square(spectra) or not spectra.size:
        raise ValueError(f"{name} must have shape (K, F, n, n) or (F, n, n), not {spectra.shape}")
    return spectra if spectra.ndim == 4 else spectra[None]


def _is_square(matrices: Array) -> bool:
    return bool(matrices.shape[-1] == matrices.shape[-2])


def _check_match(truth: Array, estimate: Array) -> None:
    if truth.shape[-1] != estimate.shape[-1]:
        raise ValueError(f"truth has {truth.shape[-1]} variables and estimate {estimate.shape[-1]}")
    if len(truth) != len(estimate) and min(len(truth), len(estimate)) > 1:
        raise ValueError(f"truth has {len(truth)} vertices and estimate {len(estimate)}")


def _root(name: str, matrices: Array) -> Array:
    try:
        if np.isfinite(matrices).all():
            return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        pass
    raise ValueError(f"the spectrum of {name} is not finite and positive definite")
