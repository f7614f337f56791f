"""The pieces of a graph on Ray actors: one on each of an actor's threads."""

from collections.abc import Iterable
from typing import Any

from stratgm.distributed._backend import Call, Job
from stratgm.distributed._crew import Crew
from stratgm.distributed._placement import Placement
from stratgm.distributed._resources import threads
from stratgm.distributed._snapshots import Snapshots


class RayCarrier(Placement):
    """After any loss the graph is cut anew, for as many actors as there then are."""

    def __init__(self, crew: Crew, job: Job) -> None:
        self.snapshots = Snapshots(crew)
        super().__init__(crew, job, sharded=True)

    def _divide(self) -> None:
        width = threads(self.crew.backend)
        self.plan = self.job.pieces(len(self.crew.hosts) * width)
        self.hands = [slice(first, first + width) for first in range(0, len(self.plan), width)]
        self._load(())

    def _load(self, fresh: Iterable[int]) -> None:
        self.unloaded, calls = set(), []
        for host, hand in zip(self.crew.hosts, self.hands, strict=False):
            pieces = [self.plan.piece(number) for number in range(len(self.plan))[hand]]
            calls.append(host.load_pieces.remote(pieces))
        self.crew.watch(calls)

    def _send(self, calls: list[list[Call]]) -> list[Any]:
        pairs = zip(self.crew.hosts, self.hands, strict=False)
        return [host.on_pieces.remote(calls[hand]) for host, hand in pairs]

    def call(self, calls: list[list[Call]]) -> list[Any]:
        return [reply for replies in self.crew.fetch(self._send(calls)) for reply in replies]

    def keep(self, calls: list[Call]) -> bool:
        return self.snapshots.renew(lambda: self._send([calls] * len(self.plan)))

    def kept(self) -> list[Any] | None:
        if (references := self.snapshots.surviving()) is None:
            return None
        return [reply for replies in self.crew.watch(references) for reply in replies]
