"""The vertex blocks on Ray actors, and the choice of where the consensus step runs."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from stratgm._typing import Array
from stratgm.distributed._backend import Coordinated, Job, Parcel, Workers, WorkersLost
from stratgm.distributed._crew import Crew
from stratgm.distributed._failures import fetch
from stratgm.distributed._placement import Placement
from stratgm.distributed._ray import RayBackend
from stratgm.distributed._resources import threads
from stratgm.distributed._sharded import Sharded

# A call to an actor costs about as much as this many operations.
WORK_PER_ACTOR = 1e7
# With this many numbers in the state of the iteration, sharding the consensus step gains more
# than its extra calls cost. `distributed/scale.py crossover` measures it.
SHARD_FROM = 3_000_000


@contextmanager
def open_workers(backend: RayBackend, job: Job, n_jobs: int) -> Iterator[Workers]:
    work, sizes = job.vertex_work(), job.link_sizes()
    is_large = sum(job.copy_rows) * sizes.sum() >= SHARD_FROM
    sharded = is_large if backend.consensus == "auto" else backend.consensus == "sharded"
    useful = max(math.ceil(work.sum() / WORK_PER_ACTOR), len(sizes) if is_large else 1)
    useful = min(useful, max(len(work), len(sizes) * sharded), n_jobs // threads(backend))
    crew = Crew.hire(backend, backend.n_workers or max(1, useful))
    try:
        placement = Placement(crew, job, sharded)
        yield Sharded(placement) if sharded else OnDriver(placement)
    except BaseException:
        crew.release()
        raise
    crew.dismiss()


class OnDriver(Coordinated):
    """The actors hold nothing that the iteration needs, so a failed call is simply repeated."""

    def __init__(self, placement: Placement) -> None:
        super().__init__(placement.job)
        self.placement = placement

    def on_vertices(self, method: str, parcel: Parcel, *args: Any) -> list[tuple[Parcel, Array]]:
        while True:
            parts = [parcel.rows(vertices) for vertices in self.placement.vertices]
            pairs = zip(self.placement.crew.hosts, parts, strict=False)
            try:
                replies = fetch([h.on_vertices.remote(method, args, part) for h, part in pairs])
            except WorkersLost as error:
                self.placement.recover(error)
                continue
            self.bytes_moved += sum(p.nbytes for p in (*parts, *(reply[0] for reply in replies)))
            if len(replies) == 1:  # nothing is joined, and so nothing leaves the object store
                return [(replies[0][0].copy(), replies[0][1])]
            return list(replies)
