"""The regularization graph."""

import math
import numbers
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stratgm._checks import listing
from stratgm.graphs import _labels
from stratgm.graphs._edges import product_edges, product_weights, simple_edges

if TYPE_CHECKING:
    import networkx


class Graph:
    """An immutable undirected graph with labelled vertices and non-negative edge weights.

    Most graphs come from a builder such as `path` or `product`, or from `as_graph`.

    Parameters
    ----------
    labels : int or list of hashable
        The vertices in order. A number K stands for 0, ..., K - 1.
    edges : array-like of shape (E, 2)
        Pairs of positions in `labels`. Repeated edges add up and self-loops have no effect.
    weights : float or array-like of shape (E,)

    Examples
    --------
    >>> from stratgm.graphs import Graph
    >>> graph = Graph(["low", "mid", "high"], [(0, 1), (1, 2)], [1.0, 0.5])
    >>> graph
    Graph(3 vertices, 2 edges)
    >>> graph.indices(["high", "low", "high"])
    array([2, 0, 2])
    """

    # A product holds only `_factors`; any other graph holds the other three as well.
    _factors: dict[str, "Graph"]
    _vertices: Sequence[Any]
    _edges: NDArray[np.int64]
    _weights: NDArray[np.float64]
    _memo: Any = None  # see `_reuse`
    _ranges: tuple[str, ...] = ()  # what each vertex means, if they are bins

    def __init__(self, labels: Any, edges: ArrayLike = (), weights: ArrayLike = 1.0) -> None:
        vertices = _labels.vertex_labels(labels, "labels")
        edges, weights = simple_edges(vertices, edges, weights)
        self.__setstate__(
            {"_factors": {}, "_vertices": vertices, "_edges": edges, "_weights": weights}
        )

    @classmethod
    def _from_state(cls, **state: Any) -> "Graph":
        graph = cls.__new__(cls)
        graph.__setstate__(state)
        return graph

    @cached_property
    def labels(self) -> Sequence[Any]:
        """The vertex labels in order; tuples for a product."""
        if self._factors:
            return _labels.ProductLabels([factor.labels for factor in self._factors.values()])
        return _labels.Labels(self._vertices)

    @cached_property
    def n_vertices(self) -> int:
        """The number of vertices, K."""
        return len(self.labels)

    @cached_property
    def n_edges(self) -> int:
        """The number of edges, E, with those of weight zero."""
        if self._factors:
            return sum(f.n_edges * (len(self) // len(f)) for f in self._factors.values())
        return len(self._edges)

    @cached_property
    def edges(self) -> NDArray[np.int64]:
        """Vertex positions i < j, shape (E, 2), read-only; factor by factor for a product."""
        if self._factors:
            return _frozen(product_edges(self._shape, [f.edges for f in self._leaves]))
        return self._edges

    @cached_property
    def weights(self) -> NDArray[np.float64]:
        """The weight of each edge, shape (E,), read-only."""
        if self._factors:
            weights = [factor.weights for factor in self._leaves]
            return _frozen(product_weights(self._shape, weights))
        return self._weights

    @property
    def factors(self) -> dict[str, "Graph"]:
        """The factors of a product by name; empty for any other graph."""
        return dict(self._factors)

    @property
    def _leaves(self) -> list["Graph"]:
        """The factors with nested products expanded, slowest first; else the graph itself."""
        return [leaf for factor in self._factors.values() for leaf in factor._leaves] or [self]

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(map(len, self._leaves))

    def index(self, label: Any) -> int:
        """The position of the vertex with this label."""
        label = _labels.plain(label)
        position = self._find(label)
        if position < 0:
            raise ValueError(f"{label!r} is not in the graph. {self._describe_labels()}")
        return position

    def indices(self, labels: Any, name: str = "strata") -> NDArray[np.int64]:
        """The position of the vertex of each label, shape (N,).

        Parameters
        ----------
        labels : list, array, series or data frame
            One label per row, or one column per factor of a product. Columns named after the
            factors are matched by name, and any others by position.
        name : str
            What error messages call `labels`.
        """
        columns = _labels.split_columns(labels, name)
        if self._factors and len(columns) > 1:
            return self._indices_by_factor(columns, _labels.column_names(labels), name)
        codes, distinct = _labels.factorize(columns, name)
        if not self._factors and hasattr(self._vertices, "find"):  # see `_large`
            positions = self._vertices.find(distinct)
        else:
            positions = np.fromiter(map(self._find, distinct), np.int64, len(distinct))
        unknown = [distinct[code] for code in np.flatnonzero(positions < 0)]
        if unknown:
            count = "1 label that is" if len(unknown) == 1 else f"{len(unknown)} labels that are"
            raise ValueError(
                f"{name} has {count} not in the graph: {listing(unknown, len(unknown))}. "
                + self._describe_labels()
            )
        return positions[codes]

    def _indices_by_factor(
        self, columns: list[Any], names: list[Any], name: str
    ) -> NDArray[np.int64]:
        if len(columns) != len(self._factors):
            raise ValueError(
                f"{name} has {len(columns)} columns, but the graph needs one for each of its "
                f"factors: {listing(self._factors, len(self._factors))}"
            )
        if set(names) == set(self._factors):
            columns = [columns[names.index(key)] for key in self._factors]
        positions = np.zeros(len(columns[0]), np.int64)
        for column, (key, factor) in zip(columns, self._factors.items(), strict=True):
            positions *= len(factor)
            positions += factor.indices(column, f"{name} (factor {key!r})")
        return positions

    def _find(self, label: Any) -> int:
        """The position of a plain label, or -1."""
        if not self._factors:
            if type(label) is int and isinstance(self._vertices, range):  # needs no table
                return self._vertices.index(label) if label in self._vertices else -1
            if hasattr(self._vertices, "find"):
                return int(self._vertices.find([label])[0])
            try:
                position = self._positions.get(_labels.lookup_key(label), -1)
            except TypeError:  # not hashable
                return -1
            if position < 0 and type(label) is tuple and len(label) == 1:
                return self._find(label[0])
            if position < 0 and type(label) is float:
                return self._positions.get(_labels.as_written(label), -1)
            return position
        parts = label if type(label) is tuple else (label,)
        if len(parts) != len(self._factors):
            return -1
        position = 0
        for part, factor in zip(parts, self._factors.values(), strict=True):
            within = factor._find(part)
            if within < 0:
                return -1
            position = position * factor.n_vertices + within
        return position

    @cached_property
    def _positions(self) -> dict[Any, int]:
        return {_labels.lookup_key(label): k for k, label in enumerate(self._vertices)}

    def _describe_labels(self) -> str:
        return f"The graph's labels are {listing(self.labels, len(self.labels))}"

    def components(self) -> NDArray[np.int64]:
        """The connected component of each vertex, shape (K,), numbered in order from 0.

        Edges of weight zero connect nothing.
        """
        return self._components.copy()

    @cached_property
    def _components(self) -> NDArray[np.int64]:
        if not self._factors:
            return connected_components(self.adjacency(), directed=False)[1].astype(np.int64)
        components = np.zeros(1, np.int64)
        for factor in self._factors.values():
            within = factor.components()
            components = (components[:, None] * (within.max() + 1) + within).ravel()
        return components

    def scaled(self, strength: float | Mapping[str, float]) -> "Graph":
        """The same graph with its weights multiplied by a number, or by one for each factor."""
        if isinstance(strength, Mapping):
            self._check_factor_names(strength)
            for key, value in strength.items():
                if not isinstance(value, Mapping):
                    _check_strength(value, f"strength[{key!r}]")
            factors = {key: factor.scaled(strength[key]) for key, factor in self._factors.items()}
            return Graph._from_state(_factors=factors, _memo=self._memo)
        _check_strength(strength, "strength")
        if self._factors:
            return self.scaled(dict.fromkeys(self._factors, strength))
        if not math.isfinite(float(self._weights.max(initial=0.0)) * float(strength)):
            raise ValueError(f"strength={strength!r} makes an edge weight overflow; lower it")
        weights = self._weights * float(strength)
        return Graph._from_state(**self.__getstate__() | {"_weights": weights}, _memo=self._memo)

    def _with_ranges(self, ranges: Sequence[str]) -> "Graph":
        if len(ranges) not in (0, len(self)):
            raise ValueError(f"a graph of {len(self)} bins has {len(ranges)} ranges")
        return Graph._from_state(**self.__getstate__() | {"_ranges": tuple(map(str, ranges))})

    def _check_factor_names(self, strength: Mapping[str, float]) -> None:
        if not self._factors:
            raise ValueError(
                "strength is a dict, but the graph is not a product; pass one number, or build "
                "the graph with stratgm.graphs.product"
            )
        expected = f"give one number for each of {listing(self._factors, len(self._factors), 20)}"
        if unknown := [key for key in strength if key not in self._factors]:
            raise ValueError(
                f"strength has unknown factors {listing(unknown, len(unknown))}; {expected}"
            )
        if missing := [key for key in self._factors if key not in strength]:
            raise ValueError(f"strength is missing {listing(missing, len(missing))}; {expected}")

    def adjacency(self) -> sparse.csr_array:
        """The symmetric matrix of weights, shape (K, K)."""
        upper = sparse.csr_array((self.weights, tuple(self.edges.T)), shape=(len(self),) * 2)
        return (upper + upper.T).tocsr()

    def laplacian(self) -> sparse.csr_array:
        """The weighted degrees on the diagonal minus the adjacency matrix, shape (K, K)."""
        adjacency = self.adjacency()
        return (sparse.diags_array(adjacency.sum(axis=1)) - adjacency).tocsr()

    def to_networkx(self) -> "networkx.Graph":
        """A new NetworkX graph with these vertices in order, and edge attribute ``weight``."""
        import networkx

        labels = list(self.labels)
        graph = networkx.Graph()
        graph.add_nodes_from(labels)
        graph.add_weighted_edges_from(
            (labels[i], labels[j], weight)
            for (i, j), weight in zip(self.edges.tolist(), self.weights.tolist(), strict=True)
        )
        return graph

    def __len__(self) -> int:
        return self.n_vertices

    def __contains__(self, label: Any) -> bool:
        return self._find(_labels.plain(label)) >= 0

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Graph):
            return NotImplemented
        if self._factors or other._factors:
            return list(self._factors.items()) == list(other._factors.items())
        return self.labels == other.labels and (self.adjacency() != other.adjacency()).nnz == 0

    def __hash__(self) -> int:
        return hash((len(self), tuple(self._factors)))

    def __repr__(self) -> str:
        vertices = "1 vertex" if len(self) == 1 else f"{len(self)} vertices"
        edges = "1 edge" if self.n_edges == 1 else f"{self.n_edges} edges"
        factors = " x ".join(f"{key}[{len(factor)}]" for key, factor in self._factors.items())
        return f"Graph({vertices}, {edges}{', ' if factors else ''}{factors})"

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"cannot set {name!r}: a Graph is immutable")

    def __deepcopy__(self, memo: dict[int, Any]) -> "Graph":
        return self

    def __getstate__(self) -> dict[str, Any]:
        names = ["_factors"] if self._factors else ["_factors", "_vertices", "_edges", "_weights"]
        return {name: self.__dict__[name] for name in names + ["_ranges"] * bool(self._ranges)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            self.__dict__[name] = _frozen(value) if isinstance(value, np.ndarray) else value


def _frozen(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array


def _check_strength(value: Any, name: str) -> None:
    if not isinstance(value, numbers.Real) or not math.isfinite(value) or value < 0:
        raise ValueError(f"{name} must be a finite number that is not negative, got {value!r}")
