"""Eigen-stratified models: parameters confined to the graph's smoothest eigenvectors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from stratgm._checks import warn, whole_number
from stratgm._memory import require_memory
from stratgm._typing import Array
from stratgm.graphs import Graph
from stratgm.graphs._spectrum import smoothest_eigenvectors
from stratgm.losses._layout import Layout
from stratgm.penalties._centers import Center, column_buckets
from stratgm.penalties._couplings import Coupling, CouplingChoice, Plan, Separate
from stratgm.penalties._separable import LinkTerms
from stratgm.penalties._splits import LinkSplit, Split

SAME_EIGENVALUE = 1e-9  # relative


@dataclass(frozen=True)
class Eigen(CouplingChoice):
    """The eigen-stratified coupling of Tuck and Boyd, for ``coupling=`` everywhere.

    It is the Laplacian coupling, with each column of the parameter confined to the span of the
    m eigenvectors of the graph's Laplacian that have the least eigenvalues. On a connected
    graph, m = 1 is one pooled model and m = K is the plain Laplacian coupling.

    Parameters
    ----------
    m : int
        The number of eigenvectors, from the number of the graph's components to K.

    Examples
    --------
    >>> import stratgm
    >>> model = stratgm.StratifiedDistribution(stratgm.graphs.path(3), coupling=Eigen(1))
    >>> model.fit([1.0, 2.0, 6.0], strata=[0, 1, 2]).mean_.round(2).tolist()
    [[3.0], [3.0], [3.0]]
    """

    m: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "m", whole_number("m", self.m))

    def _make(self, graph: Graph, strength: float | Mapping[str, float]) -> Coupling:
        return _eigen_coupling(self.m, graph, strength)


def _eigen_coupling(m: int, graph: Graph, strength: float | Mapping[str, float]) -> Coupling:
    scaled, n_vertices = graph.scaled(strength), graph.n_vertices
    # One strength changes no eigenvector, and a strength of zero must not erase them.
    shape, factor = (scaled, 1.0) if isinstance(strength, Mapping) else (graph, float(strength))
    if m > n_vertices:
        raise ValueError(f"Eigen({m}) needs m of at most the number of vertices, {n_vertices}")
    if m < (parts := shape.components().max() + 1):
        raise ValueError(
            f"Eigen({m}) needs m of at least {parts}, one for each connected component of the "
            "graph; raise m, or join the components"
        )
    if m == n_vertices and not scaled.weights.any():
        return Separate(scaled)
    require_memory(32.0 * n_vertices * m, f"Eigen({m}) on {n_vertices:,} vertices", "Lower m.")
    values, vectors = smoothest_eigenvectors(shape, min(m + 1, n_vertices))
    if m < n_vertices and values[m] - values[m - 1] <= SAME_EIGENVALUE * values[m]:
        below = np.count_nonzero(values < values[m] * (1 - SAME_EIGENVALUE))
        warn(
            f"Eigen({m}) keeps only some of the eigenvectors of a repeated eigenvalue, so the fit "
            f"depends on an arbitrary choice among them. Use m={below}, or raise m past them all.",
            UserWarning,
        )
    basis = np.ascontiguousarray(vectors[:, :m])
    return EigenCoupling(scaled, factor * values[:m], basis, shape.components())


@dataclass
class EigenCoupling(Coupling):
    """All column blocks get the one basis, since eigenvectors need not be unique."""

    energies: Array  # (m,): the eigenvalues, times the strength
    basis: Array  # (K, m)
    components: Array  # (K,)
    stored_name = "eigencoupling"

    def plan(self, layout: Layout, terms: LinkTerms) -> Plan:
        ones = np.ones(self.graph.n_vertices)
        splits: list[Split] = [LinkSplit(layout, ones, terms.thresholds)] if terms.sparse else []
        return splits, EigenCenter(layout, terms, self.energies, self.basis)

    def ties(self, diagonal: bool = True) -> Array:
        return self.components


class EigenCenter(Center):
    """With z = Q c, an m x m system for c in each bucket of columns with the same ties."""

    def __init__(self, layout: Layout, terms: LinkTerms, energies: Array, basis: Array) -> None:
        super().__init__(layout, terms)
        self.energies, self.basis = energies, basis
        self.last: tuple[Array, Array] | None = None  # the last right-hand side and solution

    def prepare(self, splits: list[Split]) -> None:
        self.systems = []
        for columns in column_buckets([self.ridge, *(split.scale for split in splits)]):
            shifts = self.ridge[columns][0] + sum(s.rho * s.scale[columns][0] for s in splits)
            matrix = (self.basis.T * shifts) @ self.basis + np.diag(self.energies)
            matrix[np.diag_indices_from(matrix)] *= 1 + 1e-15  # rho may span many magnitudes
            self.systems.append((columns, shifts, linalg.cho_factor(matrix)))

    def solve(self, rhs: Array, previous: Array | None, accuracy: float) -> Array:
        weights = self.basis.T @ rhs
        for columns, _, factor in self.systems:
            weights[:, columns] = linalg.cho_solve(factor, weights[:, columns], check_finite=False)
        self.last = rhs, self.basis @ weights
        return self.last[1]

    def value(self, z: Array) -> float:
        """Exact zeros and constraints move a candidate slightly out of the span.

        That is charged at the norm of the span's multiplier, an exact penalty, so that leaving
        the span cannot make the objective look better than the optimum.
        """
        weights = self.basis.T @ z
        value = super().value(z) + self.energies @ (weights * weights).sum(axis=1) / 2
        if self.last is None or np.array_equal(z, self.last[1]):
            return float(value)
        multiplier = self.last[0].copy()
        for columns, shifts, _ in self.systems:
            multiplier[:, columns] -= shifts[:, None] * self.last[1][:, columns]
        return float(value + self._distances(multiplier) @ self._distances(z))

    def _distances(self, a: Array) -> Array:
        """Each column's distance from the span."""
        return np.linalg.norm(a - self.basis @ (self.basis.T @ a), axis=0)
