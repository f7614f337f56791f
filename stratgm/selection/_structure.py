"""Which entries of a solution are zero or shared, and the problem restricted to that pattern."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stratgm._typing import Array
from stratgm.losses._layout import Layout
from stratgm.penalties._centers import Center
from stratgm.penalties._couplings import Coupling, Laplacian, Plan
from stratgm.penalties._eigen import EigenCoupling
from stratgm.penalties._separable import LinkTerms
from stratgm.penalties._splits import LOOSE_TIE, Collective, Split
from stratgm.solver._problem import Problem

# Fused entries are equal exactly, except where a repair of the domain has touched one of them.
SAME = 1e-10


@dataclass(frozen=True, eq=False)
class Structure:
    """``groups[k, j]`` numbers the free value that entry j of vertex k takes; -1 holds it at 0."""

    groups: Array

    @classmethod
    def of(cls, theta: Array, problem: Problem) -> Structure:
        """The zeros that link norms made, and the ties that a fusing coupling made."""
        labels = np.arange(theta.size).reshape(theta.shape)
        if problem.coupling.splits_edges:
            graph = problem.coupling.graph
            i, j = graph.edges[graph.weights > 0].T
            same = np.abs(theta[i] - theta[j]) <= SAME * np.abs(theta[i])
            pairs = labels[i][same], labels[j][same]
            ties = sparse.coo_array((np.ones(same.sum(), bool), pairs), shape=(theta.size,) * 2)
            labels = connected_components(ties, directed=False)[1].reshape(theta.shape)
        return cls.numbered(labels, theta != 0)

    @classmethod
    def on_links(cls, free: Array, problem: Problem) -> Structure:
        """The same free links at every vertex."""
        shape = len(problem.weights), problem.loss.layout.size
        labels = np.arange(shape[0] * shape[1]).reshape(shape)
        return cls.numbered(labels, np.broadcast_to(problem.loss.layout._per_column(free), shape))

    @classmethod
    def numbered(cls, labels: Array, free: Array) -> Structure:
        groups = np.full(labels.shape, -1, np.int64)
        groups[free] = np.unique(labels[free], return_inverse=True)[1]
        return cls(groups)

    @property
    def size(self) -> int:
        return int(self.groups.max()) + 1

    def key(self) -> bytes:
        return hashlib.blake2b(self.groups.tobytes(), digest_size=16).digest()

    def gather(self, entries: Array) -> Array:
        """The sum of the entries of each group."""
        return np.bincount(self.groups.ravel() + 1, entries.ravel(), self.size + 1)[1:]

    def scatter(self, values: Array) -> Array:
        """The parameter whose groups have these values."""
        return np.append(values, 0.0)[self.groups]

    def distinct_links(self, layout: Layout) -> int:
        """The number of off-diagonal links that are not zero, counting shared ones once."""
        links = np.maximum.reduceat(self.groups, layout._starts[:-1], axis=1)[:, ~layout.diagonal]
        return len(np.unique(links[links >= 0]))


def restricted(problem: Problem, structure: Structure) -> Problem:
    """The problem on a structure, without the norms that made it.

    Smooth terms stay, the Laplacian among them. The result needs all columns in one block, as on
    the local backend.
    """
    terms = problem.link_terms
    terms = replace(terms, thresholds=np.zeros_like(terms.thresholds), sparse=False)
    coupling = problem.coupling
    if isinstance(coupling, Laplacian | EigenCoupling):
        coupling = _Masked(coupling.graph, structure, coupling)
    else:
        coupling = _Subspace(coupling.graph, structure)
    return replace(problem, link_terms=terms, coupling=coupling)


def smoothing(coupling: Coupling) -> Coupling | None:
    """The coupling if it is smooth, without any mask around it."""
    coupling = coupling.inner if isinstance(coupling, _Masked) else coupling
    return coupling if isinstance(coupling, Laplacian | EigenCoupling) else None


@dataclass
class _Subspace(Coupling):
    stored_name = "_subspace"

    structure: Structure

    def split_rows(self, terms: LinkTerms) -> list[int]:
        return []

    def plan(self, layout: Layout, terms: LinkTerms) -> Plan:
        return [], _Projection(layout, terms, self.structure)


@dataclass
class _Masked(Coupling):
    stored_name = "_masked"

    structure: Structure
    inner: Coupling

    def split_rows(self, terms: LinkTerms) -> list[int]:
        return [self.graph.n_vertices]

    def plan(self, layout: Layout, terms: LinkTerms) -> Plan:
        mask = _Mask(layout, self.structure.groups >= 0)
        return [mask], self.inner.plan(layout, terms)[1]


class _Projection(Center):
    def __init__(self, layout: Layout, terms: LinkTerms, structure: Structure) -> None:
        super().__init__(layout, terms)
        self.structure = structure

    def prepare(self, splits: list[Split]) -> None:
        ties = self.ridge + sum(np.outer(split.rho, split.scale) for split in splits)
        self.stiffness = self.structure.gather(ties)

    def solve(self, rhs: Array, previous: Array | None, accuracy: float) -> Array:
        return self.structure.scatter(self.structure.gather(rhs) / self.stiffness)


class _Mask(Split):
    def __init__(self, layout: Layout, free: Array) -> None:
        ties = layout._column_metric * np.where(free.all(axis=0), LOOSE_TIE, 1.0)
        super().__init__(len(free), ties)
        self.free = free

    def prox(self, v: Array) -> Collective[Array]:
        yield from ()
        return v * self.free
