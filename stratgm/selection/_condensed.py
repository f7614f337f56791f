"""A few weighted rows that stand in for many, wherever the log-likelihood is quadratic in a row.

Its total then depends only on each vertex's count, mean and scatter, so any rows with those moments
give it exactly. The estimator scores them as it would real rows, and needs no second formula.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._groups import grouped_products, grouped_sums

ROUNDING = 1e-14  # eigenvalues below this, of a matrix with a unit diagonal, get no rows


@dataclass
class Spread:
    """Counts, means, and scatter around those means, of the rows in each of some cells."""

    counts: Array  # (C,)
    means: Array  # (C, m)
    scatter: Array  # (C, m, m), or (C, 0, 0) if the means are enough

    @classmethod
    def empty(cls, n_cells: int, width: int, degree: int) -> Spread:
        order = width if degree == 2 else 0
        return cls(np.zeros(n_cells), np.zeros((n_cells, width)), np.zeros((n_cells, order, order)))

    def add_rows(self, values: Array, cell: Array, weight: Array | None) -> None:
        cells, among = np.unique(cell, return_inverse=True)
        counts = np.bincount(among, weight).astype(float)
        sums = grouped_sums(values, among, len(cells), weight)
        means = sums / np.where(counts > 0, counts, 1.0)[:, None]
        scatter = np.zeros((len(cells), 0, 0))
        if self.scatter.size:
            centred = values - means[among]
            scatter = grouped_products(centred, centred, among, len(cells), weight)
        self.add(Spread(counts, means, scatter), cells)

    def add(self, other: Spread, at: Array | slice = slice(None)) -> None:
        """By the update of Chan, Golub and LeVeque, which loses no digits to a large mean."""
        before = self.counts[at].copy()
        self.counts[at] += other.counts
        share = other.counts / np.where(self.counts[at] > 0, self.counts[at], 1.0)
        shift = other.means - self.means[at]
        self.means[at] += share[:, None] * shift
        if self.scatter.size:
            between = np.einsum("c,ci,cj->cij", before * share, shift, shift)
            self.scatter[at] += other.scatter + between

    def as_rows(self) -> tuple[Array, Array, Array]:
        """Values, cells and weights of rows with these moments. Weights may be negative.

        A cell gets a row on either side of its mean along each principal axis, and its mean.
        """
        used = np.flatnonzero(self.counts)
        counts, means = self.counts[used], self.means[used]
        if not self.scatter.size:
            return means, used, counts
        covariances = self.scatter[used] / counts[:, None, None]
        scale = np.sqrt(np.abs(np.einsum("cii->ci", covariances)))
        units = np.where(scale > 0, scale, 1.0)
        values, vectors = np.linalg.eigh(covariances / units[:, :, None] / units[:, None, :])
        cell, axis = np.nonzero(np.abs(values) > ROUNDING)
        steps, weight = vectors[cell, :, axis] * scale[cell], values[cell, axis] * counts[cell] / 2
        rest = counts - 2 * np.bincount(cell, weight, len(used))
        rows = np.vstack([means[cell] + steps, means[cell] - steps, means])
        return rows, np.r_[used[cell], used[cell], used], np.r_[weight, weight, rest]
