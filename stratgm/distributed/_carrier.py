"""The pieces of a graph on Ray actors: one on each of an actor's threads."""

import math
import pickle
from collections.abc import Iterable
from typing import Any

import numpy as np

from stratgm.distributed._backend import Call, Divisible
from stratgm.distributed._crew import Crew
from stratgm.distributed._division import balanced_ranges
from stratgm.distributed._placement import Deployment
from stratgm.distributed._resources import threads
from stratgm.distributed._snapshots import Snapshots

# Ray sends an argument of up to 100 kB inside the call, up to 10 MB in all. A larger one goes
# through the object store, which costs the driver more than the call itself.
PART_BYTES, MOST_IN_PARTS = 96_000, 8_000_000


class RayCarrier(Deployment):
    """After any loss all pieces are new, and the job may cut the graph for fewer actors."""

    def __init__(self, crew: Crew, job: Divisible) -> None:
        self.job, self.snapshots = job, Snapshots(crew)
        super().__init__(crew, job.remote_data())

    def _divide(self) -> None:
        count = len(self.crew.hosts)
        self.plan = self.job.pieces(count * threads(self.crew.backend))
        self.hands = balanced_ranges(np.ones(len(self.plan)), count)
        self._load(())

    def _load(self, fresh: Iterable[int]) -> None:
        calls = []
        for host, hand in zip(self.crew.hosts, self.hands, strict=False):
            pieces = [self.plan.piece(number) for number in range(len(self.plan))[hand]]
            calls.append(host.load_pieces.remote(pieces))
        self.crew.watch(calls)

    def _send(self, calls: list[list[Call]]) -> list[Any]:
        pairs = zip(self.crew.hosts, self.hands, strict=False)
        return [host.on_pieces.remote(*_in_parts(calls[hand])) for host, hand in pairs]

    def call(self, calls: list[list[Call]]) -> list[Any]:
        return [reply for replies in self.crew.fetch(self._send(calls)) for reply in replies]

    def keep(self, calls: list[Call]) -> bool:
        return self.snapshots.renew(lambda: self._send([calls] * len(self.plan)))

    def kept(self) -> list[Any] | None:
        if (references := self.snapshots.surviving()) is None:
            return None
        return [reply for replies in self.crew.watch(references) for reply in replies]


def _in_parts(calls: list[list[Call]]) -> list[Any]:
    """The arguments of `Host.on_pieces`: the calls, or the parts of their pickle."""
    if _plain_bytes(calls) > MOST_IN_PARTS:
        return [calls]
    data = pickle.dumps(calls, pickle.HIGHEST_PROTOCOL)
    return [data[start : start + PART_BYTES] for start in range(0, len(data), PART_BYTES)]


def _plain_bytes(value: Any) -> float:
    """Infinite for objects, which may hold references or functions that only Ray can send."""
    if type(value) in (list, tuple):
        return sum(map(_plain_bytes, value))
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return value.nbytes
    return 0 if value is None or isinstance(value, str | int | float) else math.inf
