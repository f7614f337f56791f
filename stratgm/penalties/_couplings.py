"""The couplings, each of which says how the consensus step divides its terms."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from stratgm._checks import non_negative, one_of
from stratgm._typing import Array
from stratgm.graphs import Graph
from stratgm.losses._layout import Layout
from stratgm.penalties._centers import Center, ChainCenter, GraphCenter, ShrinkCenter
from stratgm.penalties._clique import CliqueCenter, is_clique
from stratgm.penalties._separable import LinkTerms
from stratgm.penalties._splits import FusedSplit, LinkSplit, NetworkSplit, Split

Plan = tuple[list[Split], Center]


@dataclass
class Coupling(ABC):
    graph: Graph  # with the strength multiplied into its weights
    stored_name: ClassVar[str]  # in checkpoints, so it never changes once released
    remedy: ClassVar[str] = "remove that component of the graph, or join it to the rest"
    splits_edges: ClassVar[bool] = False

    @abstractmethod
    def plan(self, layout: Layout, terms: LinkTerms) -> Plan:
        """The splits and the center for one block of columns."""

    def split_rows(self, terms: LinkTerms) -> list[int]:
        """The number of rows of each split that `plan` gives."""
        return [self.graph.n_vertices] * terms.sparse + [self.graph.n_edges] * self.splits_edges

    def ties(self, diagonal: bool = True) -> Array:
        """A number per vertex, shared by the vertices whose parameters the coupling links.

        With ``diagonal``, that must hold for the diagonal links too.
        """
        return self.graph.components()

    def edge_split(self, graph: Graph, layout: Layout, typical_metric: float) -> Split | None:
        """The copy of the differences along a graph's edges, if the coupling is a norm of them."""
        return None

    def _around_graph(self, layout: Layout, terms: LinkTerms) -> Plan:
        """A Laplacian system in the center, which leaves the link norms to a split."""
        ones = np.ones(self.graph.n_vertices)
        edges = self.edge_split(self.graph, layout, terms.typical_metric)
        splits: list[Split] = [LinkSplit(layout, ones, terms.thresholds)] if terms.sparse else []
        if splits and not isinstance(edges, FusedSplit):
            # The result takes its zeros from this copy, one vertex at a time, and the edges make
            # every wrong zero dear. Fused clusters vote on theirs.
            splits[0].rho_bias = 4.0
        center = GraphCenter(self.graph, layout, terms, smooth=edges is None)
        return splits + ([] if edges is None else [edges]), center


class Separate(Coupling):
    stored_name = "separate"
    remedy = "remove them from the graph, or use a coupling along edges with a positive strength"

    def split_rows(self, terms: LinkTerms) -> list[int]:
        return []

    def plan(self, layout: Layout, terms: LinkTerms) -> Plan:
        return [], ShrinkCenter(self.graph.n_vertices, layout, terms)

    def ties(self, diagonal: bool = True) -> Array:
        return np.arange(self.graph.n_vertices)


@dataclass
class Group(Separate):
    strength: float
    stored_name = "group"

    def plan(self, layout: Layout, terms: LinkTerms) -> Plan:
        group = self.strength * layout._penalized(diagonal=False)
        splits: list[Split] = []
        if self.split_rows(terms):
            splits.append(LinkSplit(layout, np.ones(self.graph.n_vertices), terms.thresholds))
            terms = replace(terms, thresholds=np.zeros_like(terms.thresholds))
        return splits, ShrinkCenter(self.graph.n_vertices, layout, terms, group)

    def split_rows(self, terms: LinkTerms) -> list[int]:
        # The proxes of the two norms compose only if the metric is constant within links.
        return [self.graph.n_vertices] * (terms.sparse and not terms.is_even)


class Laplacian(Coupling):
    stored_name = "laplacian"

    def plan(self, layout: Layout, terms: LinkTerms) -> Plan:
        return self._around_graph(layout, terms)


@dataclass
class Fused(Coupling):
    diagonal: bool
    may_be_exact: bool = True  # whether the center may take the whole term, on a chain or a clique
    stored_name = "fused"
    splits_edges = True

    def plan(self, layout: Layout, terms: LinkTerms) -> Plan:
        if self._has_exact_prox(terms):
            return [], ChainCenter(self.graph, layout, terms, self.diagonal)
        if self._has_clique_prox(terms):
            return [], CliqueCenter(self.graph, layout, terms, self.diagonal)
        return self._around_graph(layout, terms)

    def edge_split(self, graph: Graph, layout: Layout, typical_metric: float) -> Split:
        return FusedSplit(graph, layout, self.diagonal)

    def split_rows(self, terms: LinkTerms) -> list[int]:
        in_center = self._has_exact_prox(terms) or self._has_clique_prox(terms)
        return [] if in_center else super().split_rows(terms)

    def _has_clique_prox(self, terms: LinkTerms) -> bool:
        suits = terms.by_entry or (terms.is_euclidean and terms.is_even)
        return self.may_be_exact and suits and is_clique(self.graph)

    def _has_exact_prox(self, terms: LinkTerms) -> bool:
        is_chain = self.may_be_exact and bool((np.diff(self.graph.edges) == 1).all())
        return is_chain and terms.by_entry and terms.thresholds.ndim == 1

    def ties(self, diagonal: bool = True) -> Array:
        if diagonal and not self.diagonal:
            return np.arange(self.graph.n_vertices)
        return super().ties()


class Network(Coupling):
    stored_name = "network"
    splits_edges = True

    def plan(self, layout: Layout, terms: LinkTerms) -> Plan:
        return self._around_graph(layout, terms)

    def edge_split(self, graph: Graph, layout: Layout, typical_metric: float) -> Split:
        return NetworkSplit(graph, layout.size, typical_metric)


class CouplingChoice(ABC):
    """A value of ``coupling`` that has options of its own."""

    @abstractmethod
    def _make(self, graph: Graph, strength: float | Mapping[str, float]) -> Coupling: ...


def make_coupling(
    name: str | CouplingChoice | None,
    graph: Graph,
    strength: float | Mapping[str, float],
    fuse_diagonal: bool,
) -> Coupling:
    if isinstance(name, CouplingChoice):
        return name._make(graph, strength)
    one_of("coupling", name, ("laplacian", "fused", "network", "group", None))
    if name == "group":
        if isinstance(strength, Mapping):
            raise ValueError("coupling='group' ignores the edges, so strength must be one number")
        strength = non_negative("strength", strength)
        return Group(graph, strength) if strength else Separate(graph)
    graph = graph.scaled(strength)
    if name is None or not graph.weights.any():
        return Separate(graph)
    if name == "laplacian":
        return Laplacian(graph)
    if name == "network":
        return Network(graph)
    return Fused(graph, bool(fuse_diagonal))
