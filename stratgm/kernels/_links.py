"""Norms and proxes of links, which are runs of adjacent columns given by ``starts``."""

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._jit import jit


@jit(unroll=False)
def euclidean_norms(v: Array, starts: Array) -> Array:
    """The Euclidean norm of each link in each row."""
    out = np.empty((v.shape[0], len(starts) - 1))
    for k in range(v.shape[0]):
        for link in range(len(starts) - 1):
            square = 0.0
            for j in range(starts[link], starts[link + 1]):
                square += v[k, j] * v[k, j]
            out[k, link] = np.sqrt(square)
    return out


@jit(unroll=False)
def shrink_entries(v: Array, row_scale: Array, thresholds: Array) -> Array:
    """Soft-threshold ``v[k, j]`` by ``row_scale[k] * thresholds[j]``."""
    out = np.empty(v.shape)
    for k in range(v.shape[0]):
        for j in range(v.shape[1]):
            t = row_scale[k] * thresholds[j]
            out[k, j] = v[k, j] - min(max(v[k, j], -t), t)
    return out


@jit(unroll=False)
def shrink_euclidean(v: Array, row_scale: Array, thresholds: Array, starts: Array) -> Array:
    """The prox of ``row_scale[k] * thresholds[l]`` times the Euclidean norm of each link."""
    out = np.empty(v.shape)
    for k in range(v.shape[0]):
        for link in range(len(thresholds)):
            square = 0.0
            for j in range(starts[link], starts[link + 1]):
                square += v[k, j] * v[k, j]
            t = row_scale[k] * thresholds[link]
            keep = 1.0 - t / np.sqrt(square) if square > t * t else 0.0
            for j in range(starts[link], starts[link + 1]):
                out[k, j] = keep * v[k, j] + 0.0
    return out


@jit
def shrink_maximum(
    v: Array, row_scale: Array, thresholds: Array, starts: Array, weights: Array
) -> Array:
    """The prox of ``row_scale[k] * thresholds[l] * max(weights * |link|)``.

    It clips ``weights * |v|`` at a level, which rises to its root as entries below it drop out.
    """
    out = np.empty(v.shape)
    for k in range(v.shape[0]):
        for link in range(len(thresholds)):
            level = 0.0
            while True:
                excess, slope = -row_scale[k] * thresholds[link], 0.0
                for j in range(starts[link], starts[link + 1]):
                    if abs(v[k, j]) * weights[j] > level:
                        excess += abs(v[k, j]) / weights[j]
                        slope += 1.0 / (weights[j] * weights[j])
                if slope == 0.0 or not excess / slope > level:
                    break
                level = excess / slope
            for j in range(starts[link], starts[link + 1]):
                out[k, j] = min(max(v[k, j], -level / weights[j]), level / weights[j]) + 0.0
    return out


@jit
def solve_group(rhs: Array, stiffness: Array, thresholds: Array, starts: Array) -> Array:
    """Minimise ``sum(stiffness * z**2 / 2 - rhs * z) + thresholds[l] * |link l of all rows|``.

    The answer is ``rhs / (stiffness + threshold / t)`` with t its own norm, which Newton's
    method finds from below.
    """
    n_rows = rhs.shape[0]
    out = np.zeros(rhs.shape)
    for link in range(len(thresholds)):
        first, last, threshold = starts[link], starts[link + 1], thresholds[link]
        total, stiffest = 0.0, 0.0
        for k in range(n_rows):
            for j in range(first, last):
                total += rhs[k, j] * rhs[k, j]
                stiffest = max(stiffest, stiffness[k, j])
        if total <= threshold * threshold:
            continue
        t = (np.sqrt(total) - threshold) / stiffest
        for _ in range(60 if threshold else 0):
            value, slope = 0.0, 0.0
            for k in range(n_rows):
                for j in range(first, last):
                    inverse = 1.0 / (stiffness[k, j] * t + threshold)
                    term = (rhs[k, j] * inverse) ** 2
                    value += term
                    slope += term * inverse * stiffness[k, j]
            change = value * (np.sqrt(value) - 1.0) / slope
            t += change
            if change <= 1e-8 * t:  # convergence is quadratic, so the rest is rounding
                break
        for k in range(n_rows):
            for j in range(first, last):
                out[k, j] = rhs[k, j] / (stiffness[k, j] + threshold / t)
    return out
