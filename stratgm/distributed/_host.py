"""The actor. It holds some vertices, and with them a range of links or their piece of the graph."""

import copy
import os
import pickle
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.distributed._backend import Args, Parcel, fetch_remote
from stratgm.distributed._division import Division
from stratgm.distributed._threads import WORK_FOR_BLAS_THREADS, blas_threads, fan_out


class Host:
    """A method that makes one part per peer returns them one by one, after a summary."""

    def __init__(self, threads: int) -> None:
        self.threads, self.pool = threads, ThreadPoolExecutor(threads, "stratgm")
        self.clear()

    def clear(self) -> None:
        self.call: Generator[Array, Array, Any] | None = None
        self.column_block: Any = None
        self.blocks: list[Any] = []
        self.pieces: list[Any] = []
        self.part: Array = np.empty(0)

    def locate(self) -> tuple[str, int]:
        import ray

        return ray.get_runtime_context().get_node_id(), os.getpid()

    # The vertex step

    def load_vertices(self, blocks: list[Any], ranges: list[slice], largest_work: float) -> None:
        """The ranges are the blocks' places among this host's rows."""
        self.blocks, self.ranges = [_own(block) for block in blocks], ranges
        spare = max(1, self.threads // len(blocks))
        self.blas = spare if largest_work >= WORK_FOR_BLAS_THREADS else 1

    def on_vertices(self, method: str, args: Args, parcel: Parcel) -> tuple[Parcel, Any]:
        def call(block: Any, rows: slice) -> tuple[Parcel, Array]:
            return getattr(block, method)(parcel.rows(rows), *args)

        with blas_threads(self.blas):
            calls = list(zip(self.blocks, self.ranges, strict=True))
            replies = fan_out(self.pool, call, calls, self.threads)
        numbers = np.sum([reply[1] for reply in replies], axis=0)
        return Parcel.join_rows([reply[0] for reply in replies]), numbers

    def apply(
        self, method: str, args: Args, columns: list[slice], *parts: Parcel
    ) -> tuple[Any, ...]:
        parcel, numbers = self.on_vertices(method, args, Parcel.join_columns(parts))
        return (numbers, parcel.nbytes), *(_compact(parcel.columns(own)) for own in columns)

    def answer(self, method: str, *parts: Parcel) -> Parcel:
        return self.on_vertices(method, (), Parcel.join_columns(parts))[0]

    # The consensus step

    def load_columns(self, block: Any, division: Division) -> None:
        self.column_block, self.division, self.call = copy.deepcopy(block), division, None

    def send(self, method: str, args: Args, is_first: bool) -> tuple[Any, ...]:
        parcel = getattr(self.column_block, method)(*args)
        parcel = parcel if is_first else Parcel(parcel.matrices)  # all have the same vectors
        return parcel.nbytes, *self.division.split(parcel)

    def receive(self, method: str, *parts: Parcel) -> None:
        getattr(self.column_block, method)(_writable(self.division.join(parts)))

    def give(self, method: str) -> Parcel:
        return getattr(self.column_block, method)()

    def take(self, method: str, columns: slice, *parts: Parcel) -> None:
        """Call a method with some columns of the joined parts."""
        parcel = Parcel.join_columns(parts).columns(columns)
        getattr(self.column_block, method)(_writable(_compact(parcel)))

    def begin_call(self, method: str, args: Args, *mail: Any) -> tuple[Any, int]:
        """Give the result and 0, or None and the bytes of this block's part of a sum."""
        if mail:
            self.receive(*mail)
        result = getattr(self.column_block, method)(*args)
        if not isinstance(result, Generator):
            return result, 0
        self.call = result
        return self._advance(None)

    def scatter_part(self, n_chunks: int) -> tuple[Any, ...]:
        return None, *np.array_split(self.part.ravel(), n_chunks)

    def add(self, *chunks: Array) -> Array:
        return np.sum(chunks, axis=0)

    def continue_call(self, *sums: Array) -> tuple[Any, int]:
        return self._advance(np.concatenate(sums).reshape(self.part.shape))

    def _advance(self, total: Any) -> tuple[Any, int]:
        assert self.call is not None
        try:
            self.part = np.asarray(self.call.send(total))
        except StopIteration as stop:
            return stop.value, 0
        return None, max(self.part.nbytes, 1)

    # Both steps, with the graph in pieces

    def load_pieces(self, pieces: list[Any]) -> None:
        self.pieces = copy.deepcopy(pieces)  # arrays from the object store are read-only
        for piece in self.pieces:
            piece.arrive()

    def on_pieces(self, *parts: Any) -> list[Any]:
        """Takes each piece's calls, or the parts of their pickle."""
        calls = pickle.loads(b"".join(parts)) if isinstance(parts[0], bytes) else parts[0]
        with blas_threads(1):
            pairs = list(zip(self.pieces, calls, strict=True))
            return fan_out(self.pool, lambda piece, own: piece.run(own), pairs, self.threads)

    def copy(self, parcel: Any) -> Any:
        """Put a copy in this node's object store."""
        return parcel


def _own(block: Any) -> Any:
    """A block that may write to its arrays, with the rows that stayed on the cluster."""
    block = copy.deepcopy(block)  # arrays from the object store are read-only
    fetch_remote(block.loss)
    return block


def _compact(parcel: Parcel) -> Parcel:
    """Only contiguous arrays go through the object store without being pickled."""
    return Parcel(tuple(map(np.ascontiguousarray, parcel.matrices)), parcel.vectors)


def _writable(parcel: Parcel) -> Parcel:
    def own(arrays: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(a if a.flags.writeable else a.copy() for a in arrays)

    return Parcel(own(parcel.matrices), own(parcel.vectors))
