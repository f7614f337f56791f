"""Which paths a refit has at each vertex, and which of them are one parameter."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stratgm._typing import Array


class Paths(NamedTuple):
    """Starting values, and the number of each path's parameter or -1; both of shape (K, n, n)."""

    coef: Array
    numbers: Array

    def values(self) -> Array:
        """By parameter."""
        values, is_path = np.zeros(self.numbers.max(initial=-1) + 1), self.numbers >= 0
        values[self.numbers[is_path]] = self.coef[is_path]
        return values

    def matrices(self, values: Array) -> Array:
        """An estimate of exactly 0 becomes the least number above, since 0 stands for no path."""
        return np.append(np.where(values == 0, np.finfo(float).tiny, values), 0.0)[self.numbers]


def as_fitted(coef: Array, edges: Array) -> Paths:
    """The non-zero paths. One that is exactly equal at both ends of an edge is one parameter."""
    flat = coef.reshape(len(coef), -1)
    entry = np.cumsum(flat != 0).reshape(flat.shape) - 1
    first, second = flat[edges[:, 0]], flat[edges[:, 1]]
    edge, link = np.nonzero((first == second) & (first != 0))
    ends = (entry[edges[edge, end], link] for end in (0, 1))
    numbers = np.full(coef.shape, -1)
    numbers[coef != 0] = components(int(np.count_nonzero(flat)), *ends)
    return Paths(coef, numbers)


def with_equal(coef: Array, equal: Array, allowed: Array) -> Paths:
    """The paths in the mask ``equal`` are one parameter wherever allowed, and no others are."""
    typical = np.broadcast_to(_typical(coef), coef.shape)
    coef = np.where(equal & allowed, typical, coef)
    entry = np.arange(coef.size).reshape(coef.shape)
    numbers = np.full(coef.shape, -1)
    numbers[coef != 0] = np.unique(
        np.where(equal, entry[0], entry)[coef != 0], return_inverse=True
    )[1]
    return Paths(coef, numbers)


def all_separate(coef: Array, allowed: Array) -> Paths:
    """Every path that some vertex has, with a parameter of its own wherever it is allowed."""
    spread = np.where(allowed & (coef == 0), _typical(coef), coef)
    return as_fitted(spread, np.zeros((0, 2), int))


def components(size: int, first: Array, second: Array, strong: bool = False) -> Array:
    joined = sparse.csr_array((np.ones(len(first)), (first, second)), (size, size))
    return connected_components(joined, connection="strong" if strong else "weak")[1]


def _typical(coef: Array) -> Array:
    """Each path's mean where it is present; not zero unless it is zero everywhere."""
    mean = coef.sum(axis=0) / np.maximum(np.count_nonzero(coef, axis=0), 1)
    return np.where(mean != 0, mean, np.abs(coef).max(axis=0) / 1000)
