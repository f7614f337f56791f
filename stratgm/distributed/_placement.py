"""Dividing a job among a crew, at the start and after a loss."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from stratgm.distributed._backend import Job, Remote, WorkersLost
from stratgm.distributed._crew import Crew
from stratgm.distributed._division import Division, balanced_ranges, stacked
from stratgm.distributed._resources import threads
from stratgm.distributed._threads import WORK_PER_THREAD


class Deployment(ABC):
    """Starts the crew and gives it its work. ``remote`` is the data that the work will fetch."""

    def __init__(self, crew: Crew, remote: list[Remote]) -> None:
        self.crew, self.remote = crew, remote
        self.unloaded: set[int] = set()
        try:
            if crew.hosts and not self.remote:
                self._divide()
            else:
                self._start()
        except WorkersLost as error:
            self.recover(error)

    def recover(self, error: WorkersLost) -> None:
        """Replace what was lost. All column blocks are new afterwards."""
        while True:
            self.crew.note_loss(error)
            try:
                replaced = self.crew.replace_dead()
                if replaced is None:
                    self._start()
                else:
                    self._load(self.unloaded.union(replaced))
                return
            except WorkersLost as again:
                error = again

    def _start(self) -> None:
        self.crew.release()
        # Reading lost rows again takes tasks, for which there may be no room beside the crew.
        for value in self.remote:
            value.secure()
        try:
            self.crew.start()
        except WorkersLost:
            self.crew.release()
            raise
        self._divide()

    @abstractmethod
    def _divide(self) -> None:
        """Share out the work among the crew as it is now, and load it."""

    @abstractmethod
    def _load(self, fresh: Iterable[int]) -> None:
        """These hosts are new."""


class Placement(Deployment):
    """Host i has ``division.hands[i]`` and ``links[i]``, as far as those lists reach."""

    def __init__(self, crew: Crew, job: Job, sharded: bool) -> None:
        self.job, self.sharded, self.work = job, sharded, job.vertex_work()
        super().__init__(crew, job.remote_data())

    def _divide(self) -> None:
        count, sizes = len(self.crew.hosts), self.job.link_sizes()
        # Rows on the cluster lie in adjacent pieces, of which a host should fetch few.
        self.division = (
            Division.plain(self.work, count) if self.remote else Division.of(self.job, count)
        )
        self.links = balanced_ranges(sizes, count) if self.sharded else []
        starts = np.r_[0, np.cumsum(sizes)].tolist()
        self.columns = [slice(starts[links.start], starts[links.stop]) for links in self.links]
        self._load(range(count))

    def _load(self, fresh: Iterable[int]) -> None:
        hosts, calls = self.crew.hosts, []
        self.unloaded = set(fresh)
        for index, hand in enumerate(self.division.hands):
            if index in self.unloaded:
                ranges = [part for own in hand for part in self._for_threads(own)]
                blocks = [self.job.vertex_block(own) for own in ranges]
                largest = max(self.work[own].max() for own in hand)
                calls.append(hosts[index].load_vertices.remote(blocks, stacked(ranges), largest))
        for host, links in zip(hosts, self.links, strict=False):
            calls.append(host.load_columns.remote(self.job.column_block(links), self.division))
        self.crew.watch(calls)
        self.unloaded = set()

    def _for_threads(self, vertices: slice) -> list[slice]:
        first, work = vertices.start, self.work[vertices]
        count = max(1, min(threads(self.crew.backend), int(work.sum() / WORK_PER_THREAD)))
        return [slice(first + r.start, first + r.stop) for r in balanced_ranges(work, count)]
