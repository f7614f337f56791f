"""Both steps on the actors, which pass blocks to each other through the object store.

The driver handles references and a few numbers. A lost column block takes part of the iteration
with it, so all of them go back to the last snapshot, which is kept on two nodes.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.distributed._backend import Args, Parcel, Workers, WorkersLost
from stratgm.distributed._placement import Placement
from stratgm.distributed._snapshots import Snapshots


class Sharded(Workers):
    def __init__(self, placement: Placement) -> None:
        self.placement = placement
        self.snapshots = Snapshots(placement.crew)
        self.mail: list[Args] = []
        self.saved_columns: list[slice] = []  # of each block in the snapshot

    def _take_mail(self) -> list[tuple[Any, Args]]:
        """Each host of a column block, with the arguments of `Host.receive` that it awaits."""
        hosts = self.placement.crew.hosts[: len(self.placement.columns)]
        mail, self.mail = self.mail or [()] * len(hosts), []
        return list(zip(hosts, mail, strict=True))

    def _ready_hosts(self) -> list[Any]:
        """The hosts of the column blocks, once they have their mail."""
        pairs = self._take_mail()
        if calls := [host.receive.remote(*mail) for host, mail in pairs if mail]:
            self.placement.crew.fetch(calls)
        return [host for host, _ in pairs]

    def _to_vertices(self, send: str, args: Args = ()) -> tuple[list[Any], list[tuple[Any, Any]]]:
        """The sizes of what was sent, and each vertex host with its parts."""
        count = self.placement.division.n_workers
        sizes, *parts = _transposed(
            host.send.options(num_returns=1 + count).remote(send, args, index == 0)
            for index, host in enumerate(self._ready_hosts())
        )
        return list(sizes), list(zip(self.placement.crew.hosts, parts, strict=False))

    def exchange(
        self, send: str, apply: str, receive: str, *args: Any, send_args: Args = ()
    ) -> Array:
        """The results travel with the next call to the column blocks, which saves one."""
        columns = self.placement.columns
        sent, deliveries = self._to_vertices(send, send_args)
        summaries, *parts = _transposed(
            host.apply.options(num_returns=1 + len(columns)).remote(apply, args, columns, *own)
            for host, own in deliveries
        )
        del deliveries  # each part is freed once it has been used
        results = self.placement.crew.fetch([*summaries, *sent])
        numbers, sizes = zip(*results[: len(summaries)], strict=True)
        self.bytes_moved += sum(sizes) + sum(results[len(summaries) :])
        self.mail = [(receive, *own) for own in parts]
        return np.sum(numbers, axis=0)

    def ask(self, send: str, apply: str) -> Parcel:
        _, deliveries = self._to_vertices(send)
        return self.placement.division.join(
            self.placement.crew.fetch([host.answer.remote(apply, *own) for host, own in deliveries])
        )

    def columns(self, method: str, *args: Any) -> Array:
        calls = [host.begin_call.remote(method, args, *mail) for host, mail in self._take_mail()]
        replies, hosts = self.placement.crew.fetch(calls), self._ready_hosts()
        while part_bytes := replies[0][1]:
            # Each host sums one chunk of all parts, so none handles more than two parts' worth.
            _, *chunks = _transposed(
                host.scatter_part.options(num_returns=1 + len(hosts)).remote(len(hosts))
                for host in hosts
            )
            sums = [host.add.remote(*own) for host, own in zip(hosts, chunks, strict=True)]
            replies = self.placement.crew.fetch(
                [host.continue_call.remote(*sums) for host in hosts]
            )
            self.bytes_moved += 2 * len(hosts) * part_bytes
        return np.sum([reply[0] for reply in replies], axis=0)

    def pieces(self, method: str) -> Iterator[Parcel]:
        for host in self._ready_hosts():
            yield self.placement.crew.fetch(host.give.remote(method))

    def collect(self, method: str) -> Parcel:
        parcels = self.placement.crew.fetch(
            [host.give.remote(method) for host in self._ready_hosts()]
        )
        joined = Parcel.join_columns(parcels)
        if len(parcels) == 1:
            return joined.copy()
        return Parcel(joined.matrices, tuple(map(np.array, joined.vectors)))

    def distribute(self, method: str, parcel: Parcel) -> None:
        for host, columns in zip(self._ready_hosts(), self.placement.columns, strict=True):
            # One at a time, since the parcel may be read from a file that is larger than memory.
            self.placement.crew.fetch(
                host.take.remote(method, slice(None), parcel.columns(columns))
            )

    # Recovery

    def protect(self) -> None:
        if self.snapshots.renew(
            lambda: [host.give.remote("state") for host in self._ready_hosts()]
        ):
            self.saved_columns = self.placement.columns

    def recover(self, error: WorkersLost) -> None:
        self.mail = []
        self.placement.recover(error)

    def rewind(self) -> bool:
        if (references := self.snapshots.surviving()) is None:
            return False
        kept = list(zip(self.saved_columns, references, strict=True))
        calls = []
        for host, new in zip(self._ready_hosts(), self.placement.columns, strict=True):
            used = [(old, r) for old, r in kept if old.start < new.stop and new.start < old.stop]
            first = used[0][0].start
            columns = slice(new.start - first, new.stop - first)
            calls.append(host.take.remote("resume", columns, *(part for _, part in used)))
        self.placement.crew.watch(calls)
        return True


def _transposed(rows: Iterator[list[Any]] | Any) -> list[tuple[Any, ...]]:
    return list(zip(*rows, strict=True))
