"""Threads in this process."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from stratgm._typing import Array
from stratgm.distributed._backend import Backend, Coordinated, Job, Parcel, Workers, balanced_ranges

# Waking a thread costs about as much as this many operations.
WORK_PER_THREAD = 1e6
# BLAS threads only pay on a vertex with this many operations.
WORK_FOR_BLAS_THREADS = 1e8


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()  # scanning the loaded libraries takes milliseconds


def blas_threads(limit: int) -> AbstractContextManager[Any]:
    return _thread_pools().limit(limits=limit, user_api="blas")


class LocalBackend(Backend):
    def __repr__(self) -> str:
        return "'local'"

    @contextmanager
    def _open(self, job: Job, n_jobs: int) -> Iterator[Workers]:
        work = job.vertex_work()
        ranges = balanced_ranges(work, max(1, min(n_jobs, int(work.sum() / WORK_PER_THREAD))))
        per_block = n_jobs // len(ranges) if work.max() >= WORK_FOR_BLAS_THREADS else 1
        with blas_threads(per_block), ThreadPoolExecutor(len(ranges), "stratgm") as pool:
            yield _Threads(job, ranges, pool)


class _Threads(Coordinated):
    def __init__(self, job: Job, ranges: list[slice], pool: ThreadPoolExecutor) -> None:
        super().__init__(job)
        self.ranges, self.pool = ranges, pool
        self.blocks = [job.vertex_block(vertices) for vertices in ranges]

    def on_vertices(self, method: str, parcel: Parcel, *args: Any) -> list[tuple[Parcel, Array]]:
        def call(index: int) -> tuple[Parcel, Array]:
            return getattr(self.blocks[index], method)(parcel.rows(self.ranges[index]), *args)

        others = [self.pool.submit(call, index) for index in range(1, len(self.blocks))]
        return [call(0), *(future.result() for future in others)]
