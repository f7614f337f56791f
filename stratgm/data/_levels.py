"""The recordings' own means: removing them, and noticing that they should be removed.

If subjects have levels of their own, every variable's past tells whose recording this is, and so
seems to predict every other variable. The check is an analysis of variance between the recordings
of a stratum. A persistent series also has means that scatter, so they are measured against the
larger of two estimates of that: from an AR(1) model, and from the means of each recording's parts.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import special

from stratgm._checks import listing, warn
from stratgm._typing import Array
from stratgm.data._rows import Rows
from stratgm.kernels._groups import grouped_sums

PARTS = 4  # of a recording
LEAST_ROWS = 2 * PARTS
FAR_MORE = 5.0  # the ratio of variances that deserves a warning, however many recordings there are
LEAST_SHARE = 0.01  # of a variable's variance; levels that explain less make no link of note
FALSE_ALARM = 1e-3


def own_means(X: Array, origin: Array) -> Array:
    """The mean of each row's recording, shape (N, n). Equal values leave no rounding."""
    _, first, number, lengths = np.unique(
        origin, return_index=True, return_inverse=True, return_counts=True
    )
    shifts = grouped_sums(X - X[first][number], number, len(first)) / lengths[:, None]
    return (X[first] + shifts)[number]


def without_levels(rows: Rows) -> Rows:
    assert rows.origin is not None
    return replace(rows, X=rows.X - own_means(rows.X, rows.origin))


@dataclass(frozen=True)
class Levels:
    """Sums of squares by variable. They add up across parts that hold whole recordings."""

    n_rows: int = 0
    n_recordings: int = 0
    n_contrasts: int = 0  # the recordings, less one for each stratum
    between: Any = 0.0  # of the recordings' means around their stratum's
    parts: Any = 0.0  # of the parts' means around their recording's
    within: Any = 0.0  # of the rows around their recording's mean
    successive: Any = 0.0  # of the differences between successive rows

    def __add__(self, other: Levels) -> Levels:
        return Levels(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    @classmethod
    def of(cls, rows: Rows) -> Levels:
        assert rows.origin is not None
        lengths = np.unique(rows.origin, return_counts=True)[1]
        if (lengths < LEAST_ROWS).any():
            rows = rows.take(np.repeat(lengths >= LEAST_ROWS, lengths))
            lengths = lengths[lengths >= LEAST_ROWS]
        starts = np.cumsum(lengths) - lengths
        if (n_contrasts := len(starts) - len(np.unique(rows.vertex[starts]))) < 1:
            return cls()
        _, vertex, counts = np.unique(rows.vertex, return_inverse=True, return_counts=True)
        X = (grouped_sums(rows.X, vertex, len(counts)) / counts[:, None])[vertex]
        np.subtract(rows.X, X, out=X)
        edges = (starts[:, None] + lengths[:, None] * np.arange(PARTS) // PARTS).ravel()
        sizes, sums = np.diff(np.r_[edges, len(X)]), np.add.reduceat(X, edges)
        between = (1 / lengths) @ sums.reshape(len(starts), PARTS, -1).sum(axis=1) ** 2
        total = np.einsum("ti,ti->i", X, X)
        ends, firsts = X[starts + lengths - 1], X[starts]
        products = np.einsum("ti,ti->i", X[1:], X[:-1]) - (ends[:-1] * firsts[1:]).sum(axis=0)
        successive = 2 * (total - products) - (ends**2 + firsts**2).sum(axis=0)
        parts = (1 / sizes) @ sums**2 - between
        return cls(len(X), len(starts), n_contrasts, between, parts, total - between, successive)

    def differing(self) -> Array:
        """The variables whose recordings have levels of their own."""
        if not self.n_contrasts:
            return np.empty(0, np.int64)
        n_steps, length = self.n_rows - self.n_recordings, self.n_rows / self.n_recordings
        within = np.maximum(self.within, 1e-12 * self.between + np.finfo(float).tiny)
        # The rows seem less persistent than they are, since their own mean was removed.
        rho = np.clip(1 - self.successive / (2 * within), 0.0, 1.0)
        rho += (1 + 2 * rho) / length + 2 * np.sqrt((1 - rho**2) / n_steps)
        persistent = within / n_steps * (1 + rho) / np.maximum(1 - rho, 1e-12)
        part_freedom = (PARTS - 1) * self.n_recordings
        level = 1 - FALSE_ALARM / len(within)
        ratio = max(FAR_MORE, special.fdtri(self.n_contrasts, part_freedom, level))
        expected = self.n_contrasts * np.maximum(persistent, self.parts / part_freedom)
        is_large = self.between > LEAST_SHARE * (self.between + within)
        return np.flatnonzero((self.between > ratio * expected) & is_large)

    def warn(self, names: list[Any]) -> None:
        if len(found := self.differing()):
            share = (self.between[found] / (self.between + self.within)[found]).max()
            warn(
                f"recordings of one stratum differ in their means of "
                f"{listing((names[j] for j in found), len(found))} by far more than their noise "
                f"explains (up to {share:.0%} of the variance). Such levels appear as false "
                "links; center='series' removes them."
            )
