"""Passes over the parts of a source as Ray tasks, whose large results stay in the object store."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ray

from stratgm._typing import Array
from stratgm.distributed._backend import Remote
from stratgm.distributed._division import balanced_ranges
from stratgm.distributed._failures import fetch
from stratgm.distributed._ray import RayBackend
from stratgm.distributed._scan import Function, Groups, Scanner
from stratgm.distributed._sources import Source
from stratgm.distributed._tasks import Tasks
from stratgm.losses._vertex_rows import VertexRows


class RayScanner(Scanner):
    def __init__(self, backend: RayBackend, n_jobs: int, source: Source) -> None:
        super().__init__()
        self.tasks = Tasks(backend, n_jobs)
        self.width = self.tasks.width
        # Ray can repeat a task only while its inputs exist, and cannot remake what was put.
        self.inputs: list[Any] = [source]

    def groups(self, source: Source, count: int) -> Groups:
        ranges = balanced_ranges(source.n_rows, max(count, self.width))
        return [source.parts[parts] for parts in ranges]

    def n_reducers(self, n_groups: int) -> int:
        """Enough that none has to hold more rows than an actor will."""
        return int(np.clip(n_groups, self.width, 4 * self.width))

    def _run(self, call: tuple[Any, ...], shared: Any, groups: Groups, count: int) -> Groups:
        """The first result of each call itself, and references to the ``count`` others."""
        self.inputs.append(stored := ray.put(shared))
        results: Groups = [[] for _ in groups]
        for index, references in self.tasks.run([(*call, stored, *g) for g in groups], 1 + count):
            first, *others = references if count else [references]
            results[index] = [fetch(first), *others]
        return results

    def map(self, function: Function, shared: Any, groups: Groups) -> list[Any]:
        return [result for (result,) in self._run((function,), shared, groups, 0)]

    def scatter(self, function: Function, shared: Any, groups: Groups, count: int) -> Groups:
        results = self._run((_after_a_receipt, function), shared, groups, count)
        return [list(own) for own in zip(*results, strict=True)][1:]

    def gather(self, function: Function, shared: Any, groups: Groups) -> list[tuple[Any, Any]]:
        return [(value, handle) for value, handle in self._run((function,), shared, groups, 1)]

    def rows(self, ranges: list[slice], handles: list[Any]) -> RemoteRows:
        return RemoteRows(list(zip(ranges, handles, strict=True)), np.arange(ranges[-1].stop), self)

    def shuffle(self, function: Function, shared: Any, source: Source, count: int) -> Groups:
        return self.scatter(function, shared, self.groups(source, count), count)


def _after_a_receipt(function: Function, *args: Any) -> tuple[Any, ...]:
    """Fetching the receipt raises the call's error, and moves no data."""
    return None, *function(*args)


def _touch(data: Any) -> None:
    """Ray runs a task once its arguments exist."""


def _within(vertices: Array, held: slice) -> Array:
    """The positions in a range of those vertices that lie in it."""
    return vertices[slice(*np.searchsorted(vertices, [held.start, held.stop]))] - held.start


@dataclass
class RemoteRows(Remote):
    """A `VertexRows` in the object store. Ray reads a lost piece again from the source."""

    pieces: list[tuple[slice, Any]]  # a range of vertices, and the reference to their rows
    vertices: Array  # rising
    scanner: RayScanner | None = field(default=None, repr=False)  # slices are sent without it

    def __len__(self) -> int:
        return len(self.vertices)

    def __getitem__(self, vertices: slice | Array) -> RemoteRows:
        own = self.vertices[vertices]
        return RemoteRows([piece for piece in self.pieces if len(_within(own, piece[0]))], own)

    def __deepcopy__(self, memo: Any) -> RemoteRows:
        return self

    def fetch(self) -> VertexRows:
        parts = [
            ray.get(reference)[_within(self.vertices, held)] for held, reference in self.pieces
        ]
        offsets = np.r_[0, np.cumsum(np.concatenate([part.sizes() for part in parts]))]
        arrays = {name: np.concatenate([p.arrays[name] for p in parts]) for name in parts[0].arrays}
        return VertexRows(offsets.astype(np.int64), arrays)

    def secure(self) -> None:
        assert self.scanner is not None
        for _, done in self.scanner.tasks.run([(_touch, piece) for _, piece in self.pieces]):
            fetch(done)
