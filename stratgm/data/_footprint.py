"""The graph of a fit, chosen only once the fit is known to have room in memory.

A continuous column taken for labels would ask for a complete graph with billions of edges, so the
check must come before the graph is built.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from stratgm import graphs
from stratgm._memory import require_memory
from stratgm.graphs import Graph
from stratgm.graphs._labels import unique_labels


@dataclass(frozen=True)
class Footprint:
    graph: Any  # as the user gave it; None for the complete graph on the labels seen
    parameter_size: Callable[[int], int]  # a vertex's numbers, from the number of variables
    is_local: bool  # otherwise a cluster holds the iteration, and only results come here
    coupling: Any

    def choose_graph(self, labels: Any, n_variables: int, n_rows: float) -> Graph:
        if self.graph is not None:
            graph = graphs.as_graph(self.graph)
            self._check(graph.n_vertices, graph.n_edges, n_variables, n_rows)
            return graph
        seen = [0] if labels is None else unique_labels(labels)
        self._check(len(seen), len(seen) * (len(seen) - 1) // 2, n_variables, n_rows)
        return graphs.complete(seen)

    def check_classes(self, graph: Graph, n_variables: int, n_classes: int, n_rows: float) -> None:
        """Each class has parameters of its own."""
        size = self.parameter_size(n_variables) * n_classes
        self._check(graph.n_vertices, graph.n_edges, size, n_rows)

    def bytes_needed(self, n_vertices: int, n_edges: int, n_variables: int) -> float:
        size = self.parameter_size(n_variables)
        numbers = 4.0 * n_vertices * size
        if self.is_local:
            per_edge = 10.0 * (self.coupling in ("fused", "network"))
            if self.coupling == "fused" and n_edges == n_vertices * (n_vertices - 1) // 2:
                per_edge = 0.5  # flows in single precision, where the links' norm allows
            numbers += size * (10 * n_vertices + per_edge * n_edges)
        return 8.0 * numbers + 100.0 * n_edges

    def _check(self, n_vertices: int, n_edges: int, n_variables: int, n_rows: float) -> None:
        size = self.parameter_size(n_variables)
        if self.graph is None and n_vertices > 1000:
            cause = (
                f"The {n_rows:,.0f} rows have {n_vertices:,} distinct labels, which looks like a "
                "continuous column: bin it with stratgm.graphs.Binner, or pass a sparse graph."
            )
        elif size > n_vertices:
            cause = f"Check that the {n_variables:,} columns of X are variables, not samples."
        else:
            cause = "Use fewer vertices, or a cluster through backend='ray'."
        what = f"a fit of {n_vertices:,} vertices and {n_edges:,} edges, {size:,} numbers each,"
        require_memory(self.bytes_needed(n_vertices, n_edges, n_variables), what, cause)
