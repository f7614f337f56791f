"""Threads in this process."""

from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.distributed._backend import Args, Backend, Job, Parcel, Workers
from stratgm.distributed._division import Division, balanced_ranges
from stratgm.distributed._threads import (
    WORK_FOR_BLAS_THREADS,
    WORK_PER_THREAD,
    blas_threads,
    fan_out,
)

# A block of columns pays with this many numbers of state, if it is wide enough to vectorise.
STATE_PER_THREAD = 100_000
COLUMNS_PER_THREAD = 8


class LocalBackend(Backend):
    def __repr__(self) -> str:
        return "'local'"

    @contextmanager
    def _open(self, job: Job, n_jobs: int) -> Iterator[Workers]:
        work = job.vertex_work()
        division = Division.of(job, max(1, min(n_jobs, int(work.sum() / WORK_PER_THREAD))))
        per_block = n_jobs // division.n_workers if work.max() >= WORK_FOR_BLAS_THREADS else 1
        sizes = job.link_sizes()
        size = int(sizes.sum())
        useful = min(size // COLUMNS_PER_THREAD, size * sum(job.copy_rows) // STATE_PER_THREAD)
        link_ranges = balanced_ranges(sizes, max(1, min(n_jobs, useful)))
        with blas_threads(per_block), ThreadPoolExecutor(n_jobs, "stratgm") as pool:
            yield Threads(job, division, link_ranges, pool)


class Threads(Workers):
    """Blocks of vertices and of columns. The calling thread works on the first of each."""

    def __init__(
        self, job: Job, division: Division, link_ranges: list[slice], pool: ThreadPoolExecutor
    ) -> None:
        starts = np.concatenate([[0], np.cumsum(job.link_sizes())])
        self.pool, self.n_threads = pool, division.n_workers
        self.vertex_blocks = [(job.vertex_block(own), own) for own in division.ranges]
        self.column_blocks = [
            (job.column_block(links), slice(starts[links.start], starts[links.stop]))
            for links in link_ranges
        ]

    def _call_columns(self, method: str, *args: Any) -> list[Any]:
        return fan_out(
            self.pool, lambda block, _: getattr(block, method)(*args), self.column_blocks
        )

    def _through_vertices(
        self, sent: list[Parcel], apply: str, *args: Any
    ) -> list[tuple[Parcel, Array]]:
        # Once its parts are joined and dropped, what was sent is freed, ahead of the work.
        parts = [[parcel.rows(rows) for parcel in sent] for _, rows in self.vertex_blocks]
        sent.clear()

        def call(block: Any, own: list[Parcel]) -> tuple[Parcel, Array]:
            parcel = Parcel.join_columns(own)
            own.clear()
            return getattr(block, apply)(parcel, *args)

        calls = [(block, own) for (block, _), own in zip(self.vertex_blocks, parts, strict=True)]
        return fan_out(self.pool, call, calls, self.n_threads)

    def exchange(
        self, send: str, apply: str, receive: str, *args: Any, send_args: Args = ()
    ) -> Array:
        replies = self._through_vertices(self._call_columns(send, *send_args), apply, *args)

        def call(block: Any, columns: slice) -> None:
            getattr(block, receive)(Parcel.join_rows([p.columns(columns) for p, _ in replies]))

        fan_out(self.pool, call, self.column_blocks)
        return np.sum([numbers for _, numbers in replies], axis=0)

    def ask(self, send: str, apply: str) -> Parcel:
        replies = self._through_vertices(self._call_columns(send), apply)
        return Parcel.join_rows([parcel for parcel, _ in replies])

    def columns(self, method: str, *args: Any) -> Array:
        results = self._call_columns(method, *args)
        if not isinstance(results[0], Generator):
            return np.sum(results, axis=0)
        total = None
        while True:
            done, parts = zip(
                *fan_out(self.pool, _resume, [(r, total) for r in results]), strict=True
            )
            total = sum(parts[1:], parts[0])
            if done[0]:
                return total

    def collect(self, method: str) -> Parcel:
        return Parcel.join_columns(self._call_columns(method))

    def distribute(self, method: str, parcel: Parcel) -> None:
        for block, columns in self.column_blocks:
            getattr(block, method)(parcel.columns(columns))


def _resume(call: Generator[Array, Any, Array], total: Array | None) -> tuple[bool, Array]:
    """Whether the call has ended, and its result or its next part of a sum."""
    try:
        return False, call.send(total)
    except StopIteration as stop:
        return True, stop.value
