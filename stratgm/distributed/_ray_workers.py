"""The vertex blocks on Ray actors, and the choice of where the consensus step runs."""

import math
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.distributed._backend import Args, Job, Parcel, Workers, WorkersLost
from stratgm.distributed._carrier import RayCarrier
from stratgm.distributed._crew import Crew
from stratgm.distributed._placement import Placement
from stratgm.distributed._ray import RayBackend
from stratgm.distributed._resources import capacity, threads
from stratgm.distributed._sharded import Sharded

# A call to an actor costs about as much as this many operations.
WORK_PER_ACTOR = 1e7
# With this many numbers in the state of the iteration, two actors nearly make up for the extra
# calls of a sharded consensus step. `distributed/scale.py crossover` measures it.
SHARD_FROM = 3_000_000
VERTICES_PER_PIECE = 1000  # fewer are better served by blocks of columns
# The most that the cuts may carry in one round, as a share of the parameter, for pieces to pay.
MOST_CUT = 0.1


@contextmanager
def open_workers(backend: RayBackend, job: Job, n_jobs: int) -> Iterator[Workers]:
    work, sizes = job.vertex_work(), job.link_sizes()
    is_large = sum(job.copy_rows) * sizes.sum() >= SHARD_FROM
    sharded = is_large if backend.consensus == "auto" else backend.consensus != "driver"
    obstacle = job.obstacle_to_pieces()
    if obstacle and backend.consensus == "pieces":
        raise ValueError(f"consensus='pieces' does not suit this fit: {obstacle}; use 'auto'")
    useful = max(math.ceil(work.sum() / WORK_PER_ACTOR), len(sizes) if is_large else 1)
    if is_large and not obstacle:
        useful = max(useful, len(work) // VERTICES_PER_PIECE)
    useful = min(useful, max(len(work), len(sizes) * sharded), n_jobs // threads(backend))
    crew = Crew.hire(backend, backend.n_workers or max(1, useful))
    try:
        may_choose = backend.consensus == "auto" and is_large and not obstacle
        if backend.consensus == "pieces" or (may_choose and _has_small_cuts(job, crew)):
            yield job.coordinate(RayCarrier(crew, job))
        else:
            placement = Placement(crew, job, sharded)
            yield Sharded(placement) if sharded else OnDriver(placement)
    except BaseException:
        crew.release()
        raise
    crew.dismiss()


def _has_small_cuts(job: Job, crew: Crew) -> bool:
    n_vertices, room = job.copy_rows[0], max(1, capacity(crew.backend))
    count = min(crew.wanted, room) * threads(crew.backend)
    if n_vertices < VERTICES_PER_PIECE * count:
        return False
    plan = job.pieces(count)
    return len(plan) == count and 2 * len(plan.seam.ends) <= MOST_CUT * n_vertices


class OnDriver(Workers):
    """The one column block lives in this process.

    The actors hold nothing that the iteration needs, so a failed call is simply repeated.
    """

    def __init__(self, placement: Placement) -> None:
        self.placement = placement
        self.column_block = placement.job.column_block(slice(0, len(placement.job.link_sizes())))

    def _on_vertices(self, method: str, parcel: Parcel, *args: Any) -> tuple[Parcel, Array]:
        while True:
            parts = self.placement.division.split(parcel)
            pairs = zip(self.placement.crew.hosts, parts, strict=False)
            try:
                calls = [host.on_vertices.remote(method, args, part) for host, part in pairs]
                replies = self.placement.crew.fetch(calls)
                break
            except WorkersLost as error:
                self.placement.recover(error)
        parcels, numbers = zip(*replies, strict=True)
        self.bytes_moved += sum(part.nbytes for part in (*parts, *parcels))
        # A single reply is not joined, and so would not leave the object store.
        joined = parcels[0].copy() if len(parcels) == 1 else self.placement.division.join(parcels)
        return joined, np.sum(numbers, axis=0)

    def exchange(
        self, send: str, apply: str, receive: str, *args: Any, send_args: Args = ()
    ) -> Array:
        parcel, numbers = self._on_vertices(
            apply, getattr(self.column_block, send)(*send_args), *args
        )
        getattr(self.column_block, receive)(parcel)
        return numbers

    def ask(self, send: str, apply: str) -> Parcel:
        return self._on_vertices(apply, self.collect(send))[0]

    def columns(self, method: str, *args: Any) -> Array:
        result, part = getattr(self.column_block, method)(*args), None
        if not isinstance(result, Generator):
            return result
        try:
            while True:
                part = result.send(part)  # the only block's part of a sum is the whole sum
        except StopIteration as stop:
            return stop.value

    def collect(self, method: str) -> Parcel:
        return getattr(self.column_block, method)()

    def distribute(self, method: str, parcel: Parcel) -> None:
        getattr(self.column_block, method)(parcel.columns(slice(None)))
