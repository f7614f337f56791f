"""Rows under a fitted Gaussian copula: their likelihood, and the normal variables behind them.

An untied value gives its variable exactly, and a tied one only a cell. The cells are taken one
after another, each time keeping the mean and covariance of what is left (Mendell and Elston 1974).
That approximates their joint probability by one that still adds up to 1.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr

from stratgm._typing import Array
from stratgm.data._rows import Rows
from stratgm.estimators._conditional import ENTRIES_AT_ONCE, by_pattern, with_gaps
from stratgm.estimators._covariance._margins import Margins

HALF_LOG_TAU = np.log(2 * np.pi) / 2


class Posterior(NamedTuple):
    log_density: Array  # (N,): of the copula, so 0 for independent columns with the pooled margins
    means: Array  # (N, n): of the normal variables


def posterior(model: Any, margins: Margins, rows: Rows) -> Posterior:
    if np.iscomplexobj(rows.X):
        raise ValueError("X is complex, but the model was fitted to real data")
    scores = np.where(margins.is_tied, np.nan, margins.scores(rows.X))
    exact, tied = replace(rows, X=scores), np.flatnonzero(margins.is_tied)
    patterns, precision, mean = by_pattern(model, exact)
    log_density = patterns.log_likelihood(precision, mean)
    log_density += np.nansum(scores**2 / 2 + HALF_LOG_TAU, axis=1)
    means = patterns.completed(precision, mean)
    if not len(tied):
        return Posterior(log_density, means)

    gappy = np.flatnonzero(np.isnan(rows.X).any(axis=0) & ~margins.is_tied)
    open_, length = (
        np.r_[tied, gappy],
        max(1, ENTRIES_AT_ONCE // 16 // (len(tied) + len(gappy)) ** 2),
    )
    low, high = np.stack([margins[j].ends(rows.X[:, j]) for j in tied], axis=2)
    log_density -= _truncated(low, high)[0].sum(axis=1)
    for start in range(0, len(rows), length):
        part = slice(start, start + length)
        centre, covariance = with_gaps(model, exact.take(part), open_)
        log_density[part] += _observe(centre, covariance, low[part], high[part])
        means[part, open_] = centre
    return Posterior(log_density, means)


def _observe(mean: Array, covariance: Array, low: Array, high: Array) -> Array:
    """The log probability that the first variables lie in their cells. It updates ``mean``."""
    total, size = np.zeros(len(mean)), low.shape[1]
    taken = np.empty((len(mean), size, mean.shape[1]))  # its products are what the covariance lost
    for j in range(size):
        column = covariance[:, j] - (taken[:, None, :j, j] @ taken[:, :j])[:, 0]
        spread = np.sqrt(np.maximum(column[:, j], 1e-300))
        ends = ((end[:, j] - mean[:, j]) / spread for end in (low, high))
        log_mass, shift, lost = _truncated(*ends)
        total += log_mass
        mean += column * (shift / spread)[:, None]
        taken[:, j] = column * (np.sqrt(lost) / spread)[:, None]
    return total


def _truncated(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """A standard normal's log mass between these, its mean there, and the variance lost."""
    is_upper = low > 0  # the lower tail keeps its digits
    a, b = np.where(is_upper, -high, low), np.where(is_upper, -low, high)
    below_b = log_ndtr(b)
    log_mass = below_b + np.log(-np.expm1(log_ndtr(a) - below_b))
    at_a, at_b = (np.exp(-end * end / 2 - HALF_LOG_TAU - log_mass) for end in (a, b))
    mean = at_a - at_b
    lost = mean**2 + np.nan_to_num(b, posinf=0.0) * at_b - np.nan_to_num(a, neginf=0.0) * at_a
    return log_mass, np.where(is_upper, -mean, mean), np.clip(lost, 0.0, 1.0)
