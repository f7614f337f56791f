"""What the methods share: points of the dual, and the penalty of a single vertex."""

from dataclasses import dataclass

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._lag_packing import LagPacking
from stratgm.kernels._schur import gram, inverse_root
from stratgm.losses._layout import Layout
from stratgm.penalties._separable import link_norms, links_prox, links_value

ONE = np.ones(1)
LEAST_PIVOT = 1e-11  # in variables of variance about 1; a smaller one of C may be rounding


def dots(a: Array, b: Array) -> Array:
    return np.einsum("kj,kj->k", a, b)


def dual_point(packing: LagPacking, C: Array, z: Array) -> tuple[Array, Array]:
    """``phi(C + T(z))``, and the B for which its gradient is ``-D(B'B)``; NaN outside."""
    factor, logs = inverse_root(packing.add_toeplitz(C.copy(), z), packing.n, overwrite=True)
    return -logs[:, : packing.n].sum(axis=1) - packing.n, factor


def primal_point(packing: LagPacking, factor: Array) -> Array:
    return packing.sums(gram(factor))


def interior(packing: LagPacking, C: Array, z: Array) -> Array:
    """z, with its diagonal raised where ``C + T(z)`` is not positive definite."""
    z = np.where(np.isfinite(z), z, 0.0)
    logs = inverse_root(packing.add_toeplitz(C.copy(), z), 1, overwrite=True)[1]
    # A singular C can pass for definite. Warm starts may rightly be that near the boundary.
    floor = np.where(z.any(axis=1), -np.inf, np.log(LEAST_PIVOT))
    if (outside := ~(logs.min(axis=1) > floor)).any():
        least = np.linalg.eigvalsh(packing.add_toeplitz(C[outside], z[outside]))[:, :1]
        z[outside, packing.diagonal] += 2 * np.abs(least) + 1e-2
    return z


@dataclass
class LinkPenalty:
    """``g(y) = sum(thresholds * norm(link))`` for y of shape (1, d). g* is 0 on a ball."""

    layout: Layout
    thresholds: Array  # infinite for links held at zero

    def value(self, y: Array) -> float:
        return links_value(y, self.layout, ONE, self.thresholds)

    def prox(self, v: Array, step: Array | float) -> Array:
        """``step`` is one number, or one per link."""
        return links_prox(v, self.layout, ONE, step * self.thresholds)

    def project(self, z: Array) -> Array:
        return z - self.prox(z, 1.0)

    def add_jacobian(self, matrix: Array, v: Array, step: float) -> None:
        """Add ``step`` times the derivative of `prox`, a diagonal plus rank one for each link."""
        layout, y = self.layout, self.prox(v, step)
        spread, weights = layout._per_column, layout.entry_weights
        level, free = spread(link_norms(y, layout)[0]), spread(self.thresholds == 0)
        y, v, vector = y[0], v[0], np.zeros(layout.size)
        if layout.norm == 1:
            diagonal = 1.0 * (y != 0)
        elif layout.norm == 2:
            length = spread(link_norms(v[None], layout)[0]) + np.finfo(float).tiny
            diagonal = np.minimum(level / length, 1.0)
            vector = (level > 0) * np.sqrt(1 - diagonal) * v / length
        else:
            clipped = (y != v) & (level > 0)
            diagonal = 1.0 * ((level > 0) & ~clipped)
            vector = clipped * np.sign(v) / weights
            squares = spread(np.add.reduceat(vector**2, layout._starts[:-1]))
            vector /= np.sqrt(np.where(squares > 0, squares, 1.0))
        matrix[np.diag_indices(layout.size)] += step * np.where(free, 1.0, diagonal)
        used = np.flatnonzero(vector * ~free)
        link = spread(np.arange(len(layout.sizes)))[used]
        a, b = np.nonzero(link[:, None] == link)
        matrix[used[a], used[b]] += step * vector[used[a]] * vector[used[b]]
