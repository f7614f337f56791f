"""Graphs too large for a Python object per vertex: their labels are one array.

Such a graph is read from a Parquet edge list without a loop, and can be mapped from a folder, so
that a process holds only the pages that it looks at.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.graphs._edges import checked_weights
from stratgm.graphs._files import read_edges
from stratgm.graphs._graph import Graph
from stratgm.graphs._labels import Labels


class ArrayLabels(Labels):
    """Whole numbers or texts. ``order`` sorts them."""

    _values: Any

    def __init__(self, values: Array, order: Array) -> None:
        self._values, self.order = values, order

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values.tolist())

    def _at(self, position: int) -> Any:
        return self._values[position].item()

    def find(self, labels: list[Any]) -> Array:
        """The positions of plain labels, or -1."""
        is_text = self._values.dtype.kind == "U"
        fits = np.array([_is_like(label, is_text) for label in labels], bool)
        positions = np.full(len(labels), -1)
        if fits.any():
            chosen = [label for label, is_like in zip(labels, fits, strict=True) if is_like]
            wanted = np.array(chosen, str if is_text else np.int64)
            # A wider type would make the search convert all labels.
            at = np.searchsorted(self._values, wanted.astype(self._values.dtype), sorter=self.order)
            at = self.order[np.minimum(at, len(self) - 1)]
            positions[fits] = np.where(self._values[at] == wanted, at, -1)
        return positions


def _is_like(label: Any, is_text: bool) -> bool:
    if is_text:
        return isinstance(label, str)
    return isinstance(label, int | float) and abs(label) < 2**63 and label == int(label)


def is_parquet(path: str | os.PathLike[str]) -> bool:
    return os.path.isdir(path) or Path(path).suffix.lower() in (".parquet", ".pq")


def read_graph(path: str | os.PathLike[str]) -> Graph:
    """As `read_edges`, but a Parquet file or folder with the usual columns keeps its types."""
    import pandas as pd
    import pyarrow as pa
    from pyarrow import parquet

    if not is_parquet(path):
        return read_edges(path)
    if not os.path.exists(path):
        raise FileNotFoundError(f"graph names {os.fspath(path)!r}, and there is no such file")
    try:
        table = parquet.read_table(path)
    except pa.ArrowException as error:
        raise ValueError(f"the graph {path} cannot be read as Parquet: {error}") from None
    names = [name for name in table.column_names if not name.startswith("__index_level_")]
    if sorted(names) in (["source", "target"], ["source", "target", "weight"]):
        names = ["source", "target", "weight"][: len(names)]
    elif len(names) != 2:
        return read_edges(path)
    ends = _ends(table[names[0]], table[names[1]])
    if ends is None:
        return read_edges(path)
    codes, values = pd.factorize(ends)
    values = values.astype(str) if values.dtype == object else values
    labels = ArrayLabels(values, np.argsort(values, kind="stable"))
    pairs = np.sort(codes.reshape(-1, 2), axis=1)
    weights = table["weight"].fill_null(1).to_numpy() if len(names) == 3 else 1.0
    return _simple(labels, pairs, checked_weights(labels, pairs, weights), os.fspath(path))


def _ends(source: Any, target: Any) -> Array | None:
    """Both ends of each row in turn, if they are integers or texts. A lone vertex comes twice."""
    import pyarrow as pa
    from pyarrow import compute

    kinds = [getattr(column.type, "value_type", column.type) for column in (source, target)]
    is_text = all(pa.types.is_string(kind) or pa.types.is_large_string(kind) for kind in kinds)
    if source.null_count or not len(source):
        return None
    if not is_text and not all(map(pa.types.is_integer, kinds)):
        return None
    source, target = (
        c.cast(pa.large_string() if is_text else pa.int64()) for c in (source, target)
    )
    return np.column_stack([source.to_numpy(), compute.coalesce(target, source).to_numpy()]).ravel()


def _simple(labels: ArrayLabels, pairs: Array, weights: Array, name: str) -> Graph:
    """An edge that is listed twice counts once."""
    proper = pairs[:, 0] != pairs[:, 1]
    pairs, weights = pairs[proper], weights[proper]
    _, first, repeats = np.unique(pairs @ [len(labels), 1], return_index=True, return_inverse=True)
    if len(odd := np.flatnonzero(weights[first][repeats] != weights)):
        (i, j), other = pairs[odd[0]], weights[first[repeats[odd[0]]]]
        raise ValueError(
            f"{name}: the edge from {labels[i]!r} to {labels[j]!r} has the weights {other:g} and "
            f"{weights[odd[0]]:g}. Keep one of them"
        )
    state = {"_vertices": labels, "_edges": pairs[first], "_weights": weights[first]}
    return Graph._from_state(_factors={}, **state)


class MappedGraph(Graph):
    """It is pickled as the name of its folder."""

    _folder: Path

    @staticmethod
    def arrays_of(graph: Graph) -> dict[str, Array] | None:
        """What `of` needs, unless the labels are of another kind."""
        labels = graph._vertices
        if not isinstance(labels, ArrayLabels):
            if {type(label) for label in labels} not in ({int}, {str}):
                return None
            labels = ArrayLabels(values := np.array(labels), np.argsort(values, kind="stable"))
        found = {"labels": labels._values, "label_order": labels.order}
        return found | {"edges": graph.edges, "weights": graph.weights}

    @classmethod
    def of(cls, folder: Path) -> MappedGraph:
        names = "labels", "label_order", "edges", "weights"
        values, order, edges, weights = (map_array(folder / f"{name}.npy") for name in names)
        graph = cls.__new__(cls)
        state = {"_vertices": ArrayLabels(values, order), "_edges": edges, "_weights": weights}
        graph.__setstate__(state | {"_factors": {}, "_folder": folder})
        return graph

    def __reduce__(self) -> tuple[Any, ...]:
        return MappedGraph.of, (self._folder,)


def map_array(path: Path) -> Array:
    """Read-only, and never a pickle."""
    try:
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    except FileNotFoundError:
        raise FileNotFoundError(
            f"{path} is missing. A later fit has replaced this store, or part of it was deleted, "
            "or this node does not see the store's folder under the same path"
        ) from None
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from None
