"""A store: a folder with one fitted model, whose arrays by vertex lie in shards.

    store.stratgm   the model without those arrays, as in a model file, and the entry "store":
                    the store's version, the folder of its shards, and their types
    shards-<id>/    see `_shards`; also graph/, if the graph came as an edge list
    work-<id>/      rows, means and snapshots, while a fit runs

A fit writes a new folder of shards and then replaces store.stratgm in one step, so a reader finds
the old model or the new one. Nothing else in the folder is touched.
"""

from __future__ import annotations

import copy
import os
import re
import secrets
import shutil
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from stratgm._memory import require_memory
from stratgm._typing import Array
from stratgm.graphs import Graph
from stratgm.graphs._labels import Labels
from stratgm.graphs._large import MappedGraph
from stratgm.graphs._partition import Cutting, Regions
from stratgm.storage._archive import damaged, newer, read_archive, write_archive
from stratgm.storage._model_file import decode_model
from stratgm.storage._shards import Shards, types_of, write_arrays, write_cutting
from stratgm.storage._state import declared, stored_names
from stratgm.storage._values import Encoder

HEAD = "store.stratgm"
VERSION = 1
SHARD_BYTES = 2**26  # of a model that was fitted in one place
_OURS = re.compile(r"(shards|work)-[0-9a-f]{16}")

_in_use: weakref.WeakValueDictionary[Path, Results] = weakref.WeakValueDictionary()


class Results(Shards):
    """A model's attributes by vertex. One that is a dict has an array "name.key" for each key."""

    @cached_property
    def attributes(self) -> set[str]:
        return {name.partition(".")[0] for name in self.types}

    def attribute(self, name: str, vertices: Array | None = None) -> Any:
        def read(key: str) -> Array:
            if vertices is not None:
                return self.take(key, vertices)
            dtype, shape = self.types[key]
            size = np.dtype(dtype).itemsize * np.prod([*self.cutting.shape, *shape], dtype=float)
            require_memory(size, f"the whole of {name}", "Read single vertices with at(label).")
            return self.whole(key)

        if name in self.types:
            return read(name)
        keys = (key for key in self.types if key.startswith(f"{name}."))
        return {key.partition(".")[2]: read(key) for key in keys}

    def restrict(self, model: Any, vertices: Array) -> Any:
        """The model on these vertices alone, in memory and without edges."""
        part = copy.copy(model)
        del part._shards
        part.graph_ = graph_on(model.graph_, vertices)
        part.vertices_, part._schema = part.graph_.labels, replace(part._schema, graph=part.graph_)
        for name in self.attributes:
            setattr(part, name, self.attribute(name, vertices))
        return part


class _SomeLabels(Labels):
    """They are looked up on demand. Positions below 0 stand for the ``others``."""

    def __init__(self, labels: Any, positions: Any, others: str) -> None:
        self._values, self.labels, self.others = positions, labels, others

    def __iter__(self) -> Iterator[Any]:
        return map(self._at, range(len(self)))

    def _at(self, position: int) -> Any:
        at = int(self._values[position])
        return self.others if at < 0 else self.labels[at]


def graph_on(graph: Graph, vertices: Array, edges: Array | None = None) -> Graph:
    """Some vertices with their labels, and new edges of weight 1 between their positions."""
    edges = np.empty((0, 2), np.int64) if edges is None else edges
    labels = _SomeLabels(graph.labels, vertices, "those of other pieces")
    state = {"_vertices": labels, "_edges": edges, "_weights": np.ones(len(edges))}
    return Graph._from_state(_factors={}, **state)


def by_vertex_names(cls: Any) -> list[str]:
    """The stored attributes with one entry per vertex."""
    names = {"counts_", *(f"{name}_" for name in cls._per_vertex), *declared(cls, "_by_vertex")}
    return [name for name in stored_names(cls) if name in names]


def flattened(attributes: dict[str, Any], rows: Any) -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    for name, value in attributes.items():
        if isinstance(value, dict):
            arrays |= {f"{name}.{key}": array[rows] for key, array in value.items()}
        else:
            arrays[name] = value[rows]
    return arrays


def store_folder(store: str | os.PathLike[str]) -> Path:
    """Check the option before any work is done."""
    folder = Path(store).expanduser().resolve()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"store must be a folder, and {folder} cannot be one: {error}") from None
    if not os.access(folder, os.W_OK):
        raise ValueError(f"store must be a folder that can be written, and {folder} is not")
    return folder


@contextmanager
def new_shards(store: Path) -> Iterator[Path]:
    """A folder that is removed again unless `commit` names it."""
    folder = store / f"shards-{secrets.token_hex(8)}"
    folder.mkdir()
    try:
        yield folder
    finally:
        if folder not in _in_use:
            shutil.rmtree(folder, ignore_errors=True)


def commit(model: Any, results: Results, notes: dict[str, Any] | None = None) -> None:
    """Make these the store's model, and let ``model`` read them on demand."""
    head, store = copy.copy(model), results.folder.parent
    for name in (*results.attributes, "_shards"):
        vars(head).pop(name, None)
    head._stored_elsewhere = results.attributes
    is_mapped = isinstance(model.graph_, MappedGraph)
    encoder = Encoder([model.graph_] * is_mapped)
    entry = {"version": VERSION, "shards": results.folder.name, "types": results.types}
    document = {
        "store": entry | {"n_factors": results.n_factors, "has_graph": is_mapped},
        "model": encoder.encode(head, type(model).__name__),
        "notes": encoder.encode(notes or {}, "the notes"),
        "graphs": encoder.graphs,
    }
    write_archive(store / HEAD, document, encoder.arrays)
    _attach(model, results)
    for old in store.iterdir():
        if _OURS.fullmatch(old.name) and old != results.folder:
            _remove_when_unused(old)


def add_notes(model: Any, notes: dict[str, Any]) -> None:
    """Write the head of a model's store again, with its options as they are now."""
    commit(model, model._shards, notes)


def _attach(model: Any, results: Results) -> None:
    for name in results.attributes:
        vars(model).pop(name, None)
    model._shards = _in_use.setdefault(results.folder, results)


def _remove_when_unused(folder: Path) -> None:
    """An earlier model of this process keeps its shards for as long as it lives."""
    if user := _in_use.get(folder):
        weakref.finalize(user, shutil.rmtree, folder, ignore_errors=True)
    else:
        shutil.rmtree(folder, ignore_errors=True)


def write_store(model: Any, store: Path) -> None:
    """Move the arrays of a model that was fitted in one place to shards, by ranges of vertices."""
    held = {name: vars(model)[name] for name in by_vertex_names(type(model)) if name in vars(model)}
    held = {name: value for name, value in held.items() if isinstance(value, np.ndarray | dict)}
    arrays, size = flattened(held, slice(None)), len(model.graph_)
    count = min(size, 1 + sum(array.nbytes for array in arrays.values()) // SHARD_BYTES)
    cutting = Cutting([Regions.of(np.arange(size) * count // size, np.empty((0, 2), np.int64))])
    with new_shards(store) as folder:
        write_cutting(folder, cutting)
        for piece in range(len(cutting)):
            write_arrays(folder / str(piece), flattened(held, cutting.vertices(piece)))
        commit(model, Results(folder, 1, types_of(arrays)))


def open_store(store: str | os.PathLike[str]) -> tuple[Any, dict[str, Any]]:
    head = Path(store).resolve() / HEAD
    if not head.exists():
        raise ValueError(
            f"{os.fspath(store)} is a folder, but no store: it has no {HEAD}, which a fit with "
            "RayBackend(store=...) writes when it ends"
        )
    document, arrays = read_archive(head)
    try:
        entry = document["store"]
        if entry["version"] > VERSION:
            reason = f"it has store version {entry['version']}, and this one reads up to {VERSION}"
            raise newer(os.fspath(store), document, reason)
        if not _OURS.fullmatch(entry["shards"]):
            raise KeyError("shards")
        types = {name: (dtype, list(shape)) for name, (dtype, shape) in entry["types"].items()}
        if not all(re.fullmatch(r"\w+(\.\w+)?", name) for name in types):
            raise KeyError("types")
        results = Results(head.with_name(entry["shards"]), int(entry["n_factors"]), types)
        known: list[Graph] = (
            [MappedGraph.of(results.folder / "graph")] if entry["has_graph"] else []
        )
    except (KeyError, TypeError, AttributeError) as error:
        raise damaged(os.fspath(head), f"its entry on the shards lacks {error}") from None
    for piece in range(len(results.cutting)):  # a missing shard should not wait to be noticed
        for name in types:
            results.shard(name, piece)

    def attach(model: Any) -> None:
        if not results.attributes <= set(by_vertex_names(type(model))):
            raise ValueError("its shards hold arrays that its model does not have")
        _attach(model, results)

    return decode_model(os.fspath(head), document, arrays, known, attach)
