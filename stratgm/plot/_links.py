"""The links of any network model, as pictures and reports need them.

A `NetworkDiscovery` has an interval for every link, and a penalised fit has none. A link with
several lags has a size as its weight, and takes its sign from its coefficients.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.discovery._estimator import NetworkDiscovery
from stratgm.estimators._contract import Internals
from stratgm.plot._canvas import best_of, require, shortened


def is_discovery(model: Any) -> bool:
    return isinstance(model, NetworkDiscovery)


def fitted_of(model: Any) -> Any:
    """The model whose links count: a search's best estimator, but not a discovery's refit."""
    return model if is_discovery(model) else best_of(model)


class Links:
    def __init__(self, model: Any, threshold: float = 0.0) -> None:
        self.model, self.threshold = fitted_of(model), threshold
        require(self.model, "network", "network")
        self.estimator, self.has_intervals = best_of(model), is_discovery(model)
        self.graph, self.nodes = self.estimator.graph_, self.estimator.nodes_
        self.is_directed = not Internals(self.estimator).is_undirected
        self.position = {node: j for j, node in enumerate(self.nodes)}

    @cached_property
    def is_signed(self) -> bool:
        """A link between blocks, or an undirected one over lags or frequencies, has only a size."""
        if self.nodes != list(self.estimator.variables_):
            return False
        return self.is_directed or not Internals(self.estimator).is_series

    @property
    def _has_lags(self) -> bool:
        return self.is_signed and Internals(self.estimator).is_series

    def name(self, source: int, target: int) -> str:
        return f"{self.nodes[source]} {'→' if self.is_directed else '–'} {self.nodes[target]}"

    def short_name(self, source: int, target: int) -> str:
        ends = shortened(self.nodes[source]), shortened(self.nodes[target])
        return (" → " if self.is_directed else " – ").join(ends)

    def of(self, label: Any) -> Array:
        """One vertex's weights, with their signs: (n, n), from j to i at [i, j]."""
        weights = np.zeros((len(self.nodes),) * 2)
        network = self.model.network(label, threshold=self.threshold)
        for source, target, weight in network.edges(data="weight"):
            weights[self.position[target], self.position[source]] = weight
        if not self.is_directed:
            return weights + weights.T
        index = Internals(self.estimator).vertex_index(label)
        return weights * self._signs(slice(index, index + 1))[0] if self._has_lags else weights

    def of_all(self) -> Array:
        """(K, n, n)."""
        if self.has_intervals:
            return np.array([self.of(label) for label in self.graph.labels])
        weights = Internals(self.estimator).link_weights(self.threshold)
        return weights * self._signs(slice(None)) if self._has_lags else weights

    def _signs(self, vertices: slice) -> Array:
        if self.has_intervals:
            return np.where(self.estimates["estimate"][vertices] < 0, -1.0, 1.0)
        return np.where(self.estimator.coef_[vertices].sum(axis=1) < 0, -1.0, 1.0)

    @cached_property
    def estimates(self) -> dict[str, Array]:
        """The numbers of a discovery's ``link_table`` for all links, each of shape (K, n, n)."""
        table, size = self.model.link_table(all_links=True), len(self.nodes)
        vertex = np.repeat(np.arange(len(self.graph)), len(table) // len(self.graph))
        i, j = self.ends_in(table)
        arrays = {}
        for name in {"estimate", "lower", "upper", "probability", "lag"} & set(table):
            arrays[name] = np.full((len(self.graph), size, size), np.nan)
            arrays[name][vertex, i, j] = table[name]
            if not self.is_directed:
                arrays[name][vertex, j, i] = table[name]
        return arrays

    def ends_in(self, table: Any) -> tuple[Array, Array]:
        """The positions of a table's targets and sources."""
        columns = table["target"], table["source"]
        i, j = (np.array([self.position[node] for node in ends], np.int64) for ends in columns)
        return i, j

    def once(self, present: Array) -> tuple[Array, Array]:
        """The targets and sources of these Booleans (n, n), with an undirected link once."""
        i, j = np.nonzero(present if self.is_directed else np.tril(present | present.T))
        return i, j

    def index(self, node: Any, argument: str) -> int:
        if node not in self.position:
            raise ValueError(f"{argument} must be one of the model's nodes_, not {node!r}")
        return self.position[node]

    def chosen(self, labels: Any, most: int) -> list[Any]:
        if labels is None and len(self.graph) > most:
            raise ValueError(f"the model has {len(self.graph):,} vertices; pick some in labels")
        if isinstance(labels, str):
            return [labels]
        if not (labels := list(self.graph.labels if labels is None else labels)):
            raise ValueError("labels is empty")
        return labels


def term_in_words(row: Any) -> str:
    """Which of a link's numbers a row of a discovery's tables has, to follow the link's name."""
    parts = [f"lag {row['lag']}"] if "lag" in row else []
    if "source_variable" in row:
        parts.insert(0, f"{row['source_variable']} and {row['target_variable']}")
    return f" ({', '.join(parts)})" if parts else ""
