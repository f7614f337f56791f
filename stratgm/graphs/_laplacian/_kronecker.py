"""Solves on a product graph, in the basis of its factors' eigenvectors.

The Laplacian of a product is the Kronecker sum of its factors' Laplacians, so a transform along
each axis makes it diagonal. That is exact for one shift and a multiple of each factor's weights,
and a preconditioner for values near those.
"""

import math
from collections.abc import Callable

import numpy as np

from stratgm.graphs._bases import Basis, regular_shape
from stratgm.graphs._graph import Graph

_MAX_IRREGULAR_FACTOR = 2000  # vertices; beyond this, dense eigenvectors lose to multigrid


def has_cheap_factors(graph: Graph) -> bool:
    """Whether every factor has a fast transform, or is small enough for dense eigenvectors."""
    return all(len(f) <= _MAX_IRREGULAR_FACTOR or regular_shape(f) for f in graph._leaves)


class Kronecker:
    """Inverts exactly a constant shift plus any multiple of each factor's Laplacian."""

    def __init__(self, graph: Graph) -> None:
        self.factors = graph._leaves
        self.bases = [Basis(factor) for factor in self.factors]
        self.shape = graph._shape

    def nearest(
        self, edge_weights: np.ndarray, shifts: np.ndarray
    ) -> tuple[list[float], float, float]:
        """The multiples and the shift that come closest to these values, and the mismatch.

        The condition number with that preconditioner is at most 1 + mismatch, which may be
        infinite.
        """
        shift, mismatch = _middle(shifts.min(), shifts.max())
        multiples, start = [], 0
        for axis, (factor, basis) in enumerate(zip(self.factors, self.bases, strict=True)):
            before, after = math.prod(self.shape[:axis]), math.prod(self.shape[axis + 1 :])
            stop = start + before * factor.n_edges * after
            block = edge_weights[start:stop].reshape(before, factor.n_edges, after)
            low, high = block.min(axis=0).min(axis=1), block.max(axis=0).max(axis=1)
            start, present = stop, factor.weights > 0
            multiple, spread = _middle(
                (low[present] / factor.weights[present]).min(initial=np.inf),
                (high[present] / factor.weights[present]).max(initial=0.0),
            )
            if high[~present].any():
                spread = np.inf
            if basis.uncertainty:
                least = basis.values[factor.components().max() + 1]
                error = multiple * basis.uncertainty / (multiple * least + shift)
                spread += error if error < 0.1 else np.inf
            multiples.append(multiple)
            mismatch = max(mismatch, spread)
        return multiples, shift, mismatch

    def eigenvalues(self, multiples: list[float], shift: float) -> np.ndarray:
        """Those of the matrix, shape (K,), in the order of `transform`."""
        values = np.array([shift])
        for multiple, basis in zip(multiples, self.bases, strict=True):
            values = np.add.outer(values, multiple * basis.values).ravel()
        return values

    def transform(self, b: np.ndarray, inverse: bool = False) -> np.ndarray:
        """The coefficients of `b` (K, c) in the eigenvectors; or back, which overwrites `b`."""
        x = b
        for axis, basis in enumerate(self.bases):
            x = x.reshape(math.prod(self.shape[:axis]), self.shape[axis], -1)
            x = basis.transform(x, inverse, overwrite=inverse or axis > 0)
        return x.reshape(b.shape)

    def inverse(self, multiples: list[float], shift: float) -> Callable[[np.ndarray], np.ndarray]:
        """The function from B (K, c) to the solution."""
        scale = 1 / self.eigenvalues(multiples, shift)[:, None]

        def solve(b: np.ndarray) -> np.ndarray:
            x = self.transform(b)
            x *= scale
            return np.ascontiguousarray(self.transform(x, inverse=True))

        return solve


def _middle(low: float, high: float) -> tuple[float, float]:
    """The geometric middle of a range, and by what fraction its top exceeds its bottom."""
    if high == 0 or low == high:
        return float(high), 0.0
    return math.sqrt(low) * math.sqrt(high), (high / low - 1 if low > 0 else np.inf)
