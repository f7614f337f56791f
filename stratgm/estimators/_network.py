"""The networks of models whose links join variables.

A model gives the weight of every link as one array. Topologies, graphs, tables and comparisons are
all read from that, so they cannot disagree.
"""

from __future__ import annotations

import copy
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from stratgm._checks import non_negative
from stratgm._typing import Array
from stratgm.data._reader import Schema
from stratgm.data._summary import Summary
from stratgm.estimators._base import StratifiedEstimator, estimator_class
from stratgm.estimators._blocks import Blocks, in_blocks
from stratgm.estimators._link_weights import check_link_weights, with_link_weights
from stratgm.estimators._masks import zeros_mask
from stratgm.graphs import Graph
from stratgm.penalties._separable import LinkNorm
from stratgm.solver._alpha_max import alpha_max, try_empty_network, weighted_alpha_max
from stratgm.solver._problem import Method, Problem

if TYPE_CHECKING:
    import networkx
    import pandas

Link = tuple[Any, Any]


@dataclass(frozen=True)
class LinkComparison:
    """The links of two vertices, each a list of (source, target) pairs of variables.

    Attributes
    ----------
    equal
        In both networks with exactly the same coefficients, as the fused coupling makes them.
    changed
        In both networks with different coefficients.
    only_first, only_second
        In one network alone.
    """

    equal: list[Link]
    changed: list[Link]
    only_first: list[Link]
    only_second: list[Link]

    @property
    def shared(self) -> list[Link]:
        """The links in both networks."""
        return self.equal + self.changed

    @property
    def differing(self) -> list[Link]:
        """The links in just one of the networks."""
        return self.only_first + self.only_second


@estimator_class
class NetworkEstimator(StratifiedEstimator):
    _: KW_ONLY
    link_weights: Any = None

    _is_directed: ClassVar[bool] = False
    _methods: ClassVar[tuple[Method, ...]] = (try_empty_network,)
    _stored_if_set: ClassVar[tuple[str, ...]] = ("blocks_",)

    @property
    def nodes_(self) -> list[Any]:
        """What the networks join: the blocks if there are any, and else the variables."""
        check_is_fitted(self)
        return self.variables_ if self._blocks is None else self._blocks.names

    @property
    def _blocks(self) -> Blocks | None:
        labels = getattr(self, "blocks_", None)
        return None if labels is None else Blocks.read(labels, self.variables_)

    @abstractmethod
    def _link_weights(self, vertices: slice) -> Array:
        """The real weight of the link from j to i at [k, i, j]; exactly 0 where there is none."""

    @abstractmethod
    def _link_coefficients(self, index: int) -> Array:
        """One vertex's parameter with the variables i and j on its last two axes."""

    def topology(self, *, threshold: float = 0.0) -> Array:
        """Which links each vertex has: Booleans of shape (K, n, n), [k, i, j] from j to i.

        A link counts if the size of its weight in `network` exceeds ``threshold``.
        """
        check_is_fitted(self)
        return self._weights_above(slice(None), threshold) != 0

    def network(self, label: Any = None, *, threshold: float = 0.0) -> networkx.Graph:
        """One vertex's network on ``nodes_``, with the edge attribute ``weight``."""
        import networkx

        index = self._vertex_index(label)
        _, *links = self._links(slice(index, index + 1), threshold)
        network = networkx.DiGraph() if self._is_directed else networkx.Graph()
        network.add_nodes_from(self.nodes_)
        names = self.nodes_
        for j, i, weight in zip(*links, strict=True):
            network.add_edge(names[j], names[i], weight=float(weight))
        return network

    def compare(self, first: Any, second: Any, *, threshold: float = 0.0) -> LinkComparison:
        """The links that two vertices share or differ in."""
        a, b = self._vertex_index(first), self._vertex_index(second)
        in_a, in_b = (self._weights_above(slice(k, k + 1), threshold)[0] != 0 for k in (a, b))
        same = self._link_coefficients(a) == self._link_coefficients(b)
        same = same.reshape(-1, *same.shape[-2:]).all(axis=0)
        if blocks := self._blocks:
            same = blocks.sums(~same) == 0
        same = same if self._is_directed else same & same.T
        names = self.nodes_
        masks = in_a & in_b & same, in_a & in_b & ~same, in_a & ~in_b, in_b & ~in_a
        return LinkComparison(
            *([(names[j], names[i]) for j, i in np.argwhere(self._once(m).T)] for m in masks)
        )

    def link_table(self, *, threshold: float = 0.0) -> pandas.DataFrame:
        """One row per vertex and link: the vertex's label, source, target and weight."""
        check_is_fitted(self)
        k, j, i, weights = self._links(slice(None), threshold)
        names = np.fromiter(self.nodes_, dtype=object)
        columns = {"source": names[j], "target": names[i], "weight": weights}
        return labelled_frame(self.graph_, k, columns)

    def _check_options(self) -> None:
        super()._check_options()
        check_link_weights(self.link_weights)

    def _obstacle_to_shards(self) -> str | None:
        if isinstance(self.link_weights, str) or np.ndim(self.link_weights) > 2:
            return "link_weights differ by vertex"
        return super()._obstacle_to_shards()

    def _blocks_for(self, schema: Schema) -> Blocks | None:
        """Only some models have the option."""
        given = getattr(self, "blocks", None)
        return None if given is None else Blocks.read(given, self._reader().variables(schema))

    def _nodes_for(self, schema: Schema) -> list[Any]:
        blocks = self._blocks_for(schema)
        return self._reader().variables(schema) if blocks is None else blocks.names

    def _problem(self, summary: Summary) -> Problem:
        directed, diagonal = self._is_directed, bool(self.penalize_diagonal)
        if (blocks := self._blocks_for(summary.schema)) is None:
            problem = super()._problem(summary)
        else:
            zeros = zeros_mask(self.get_params()["zeros"], blocks.names, directed)
            plain = copy.copy(self).set_params(
                zeros=None if zeros is None else blocks.spread(zeros)
            )
            problem = StratifiedEstimator._problem(plain, summary)
            link_of = blocks.link_of(len(problem.loss.layout.sizes), directed)
            problem = in_blocks(problem, link_of, LinkNorm(self.alpha, diagonal=diagonal))
        if self.link_weights is None:
            return problem
        nodes = self._nodes_for(summary.schema)
        return with_link_weights(problem, self.link_weights, nodes, directed, diagonal)

    def _set_schema(self, schema: Schema) -> None:
        super()._set_schema(schema)
        self.__dict__.pop("blocks_", None)
        if blocks := self._blocks_for(schema):
            self.blocks_ = [blocks.names[code] for code in blocks.codes]

    def _alpha_max(self, summary: Summary) -> float:
        # Where there are no links, the adaptive penalty is the plain one.
        given = None if isinstance(self.link_weights, str) else self.link_weights

        def problem_at(alpha: float) -> Problem:
            return copy.copy(self).set_params(alpha=alpha, link_weights=given)._problem(summary)

        if given is None:
            return alpha_max(problem_at, self._solve_options())
        return weighted_alpha_max(problem_at(1.0), self._solve_options())

    def _weights_above(self, vertices: slice, threshold: float) -> Array:
        weights = self._link_weights(vertices)
        if blocks := self._blocks:
            weights = np.sqrt(blocks.sums(weights**2))
        keep = np.abs(weights) > non_negative("threshold", threshold)
        return np.where(keep & ~np.eye(weights.shape[-1], dtype=bool), weights, 0.0)

    def _links(self, vertices: slice, threshold: float) -> tuple[Array, ...]:
        """Each link once: its vertex within the slice, its source, its target and its weight."""
        weights = self._weights_above(vertices, threshold)
        k, j, i = np.nonzero(self._once(weights != 0).transpose(0, 2, 1))
        return k, j, i, weights[k, i, j]

    def _once(self, present: Array) -> Array:
        return present if self._is_directed else np.tril(present)


def labelled_frame(graph: Graph, vertex: Array, columns: dict[str, Any]) -> pandas.DataFrame:
    """A table that starts with each row's label: in "vertex", or in one column per factor."""
    import pandas

    factors = graph.factors or {"vertex": graph}
    positions = np.unravel_index(vertex, [len(factor) for factor in factors.values()])
    labels = {}
    for (name, factor), position in zip(factors.items(), positions, strict=True):
        values = np.fromiter(factor.labels, dtype=object, count=len(factor))
        labels[f"vertex_{name}" if name in columns else name] = values[position]
    return pandas.DataFrame(labels | columns).infer_objects()
