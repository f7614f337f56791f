"""Small operations on rows with gaps and on stacks of covariance matrices."""

import numpy as np

from stratgm._typing import Array


def observed_mean(values: Array) -> Array:
    """Of each row, without its NaN; NaN for a row that has nothing else."""
    counts = (~np.isnan(values)).sum(axis=1)
    return np.nansum(values, axis=1) / np.where(counts > 0, counts, np.nan)


def correlation_of(matrices: Array) -> Array:
    scale = np.einsum("...ii->...i", matrices) ** -0.5
    return matrices * (scale[..., :, None] * scale[..., None, :])


def without(matrices: Array, seen: Array) -> Array:
    """The matrices with the identity's rows and columns in place of those that are not seen."""
    if seen.all():
        return matrices
    return np.where(seen[..., :, None] & seen[..., None, :], matrices, np.eye(seen.shape[-1]))


def mirrored(lower: Array) -> Array:
    """The symmetric matrices that have these lower triangles."""
    return np.where(np.tri(lower.shape[-1], dtype=bool), lower, lower.swapaxes(-1, -2))
