"""Dividing vertices or links among workers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from stratgm._typing import Array
from stratgm.distributed._backend import Job, Parcel
from stratgm.distributed._threads import deal

# Several ranges per worker cost calls and copies. They pay with this many operations in each
# range, and this many for each number of the parameter.
WORK_PER_RANGE = 1e8
WORK_PER_NUMBER = 1000


def balanced_ranges(work: Array, n_blocks: int) -> list[slice]:
    """At most ``n_blocks`` adjacent non-empty ranges with about equal work."""
    ends = np.cumsum(work)
    targets = ends[-1] * np.arange(1, n_blocks) / n_blocks
    cuts = np.unique([0, *np.searchsorted(ends - work / 2, targets), len(work)])
    return [slice(int(start), int(stop)) for start, stop in pairwise(cuts)]


def stacked(ranges: Sequence[slice]) -> list[slice]:
    """Where each range lies once their rows are joined."""
    ends = accumulate((own.stop - own.start for own in ranges), initial=0)
    return [slice(start, stop) for start, stop in pairwise(ends)]


@dataclass
class Division:
    """Adjacent ranges of vertices, which are dealt to ``n_workers``."""

    ranges: list[slice]
    n_workers: int

    @classmethod
    def plain(cls, work: Array, n_workers: int) -> Division:
        """One range for each worker."""
        ranges = balanced_ranges(work, n_workers)
        return cls(ranges, len(ranges))

    @classmethod
    def of(cls, job: Job, n_workers: int) -> Division:
        """Several ranges for each worker, if the vertex step is heavy.

        The true cost of a vertex depends on its data, and neighbours have similar data. With
        ranges from all over the graph, the errors of the estimated work cancel.
        """
        work = job.vertex_work()
        plain = cls.plain(work, n_workers)
        pairs = min(2, int(work.sum() / (2 * n_workers * WORK_PER_RANGE)))
        is_heavy = pairs and work.mean() >= WORK_PER_NUMBER * job.link_sizes().sum()
        if plain.n_workers == 1 or not is_heavy:
            return plain
        ranges = balanced_ranges(work, 2 * pairs * n_workers)
        dealt = cls(ranges, min(n_workers, len(ranges)))
        return dealt if dealt.most(work) <= 1.05 * plain.most(work) else plain

    @property
    def hands(self) -> list[list[slice]]:
        return deal(self.ranges, self.n_workers)

    def most(self, work: Array) -> float:
        return max(sum(work[own].sum() for own in hand) for hand in self.hands)

    def split(self, parcel: Parcel) -> list[Parcel]:
        """Each worker's rows."""
        return [Parcel.join_rows([parcel.rows(own) for own in hand]) for hand in self.hands]

    def join(self, parcels: Sequence[Parcel]) -> Parcel:
        """The reverse of `split`."""
        pieces = {
            own.start: parcel.rows(place)
            for parcel, hand in zip(parcels, self.hands, strict=True)
            for own, place in zip(hand, stacked(hand), strict=True)
        }
        return Parcel.join_rows([pieces[own.start] for own in self.ranges])
