"""Both steps on the actors, which pass blocks to each other through the object store.

The driver handles references and a few numbers. A lost column block takes part of the iteration
with it, so all of them go back to the last snapshot, which is kept on two nodes.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ray

from stratgm._typing import Array
from stratgm.distributed._backend import Args, Parcel, Workers, WorkersLost
from stratgm.distributed._failures import fetch
from stratgm.distributed._pace import Pace
from stratgm.distributed._placement import Placement

SNAPSHOT_SECONDS = 2.0


class Sharded(Workers):
    def __init__(self, placement: Placement) -> None:
        self.placement = placement
        self.pace = Pace(SNAPSHOT_SECONDS)
        self.mail: list[Args] = []
        # For each column block: its columns, and the nodes and references of its copies.
        self.snapshot: list[tuple[slice, dict[str, Any]]] = []

    def _take_mail(self) -> list[tuple[Any, Args]]:
        """Each host of a column block, with the arguments of `Host.receive` that it awaits."""
        hosts = self.placement.crew.hosts[: len(self.placement.columns)]
        mail, self.mail = self.mail or [()] * len(hosts), []
        return list(zip(hosts, mail, strict=True))

    def _ready_hosts(self) -> list[Any]:
        """The hosts of the column blocks, once they have their mail."""
        pairs = self._take_mail()
        if calls := [host.receive.remote(*mail) for host, mail in pairs if mail]:
            fetch(calls)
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
        results = fetch([*summaries, *sent])
        numbers, sizes = zip(*results[: len(summaries)], strict=True)
        self.bytes_moved += sum(sizes) + sum(results[len(summaries) :])
        self.mail = [(receive, *own) for own in parts]
        return np.sum(numbers, axis=0)

    def ask(self, send: str, apply: str) -> Parcel:
        _, deliveries = self._to_vertices(send)
        return self.placement.division.join(
            fetch([host.answer.remote(apply, *own) for host, own in deliveries])
        )

    def columns(self, method: str, *args: Any) -> Array:
        calls = [host.begin_call.remote(method, args, *mail) for host, mail in self._take_mail()]
        replies, hosts = fetch(calls), self._ready_hosts()
        while part_bytes := replies[0][1]:
            # Each host sums one chunk of all parts, so none handles more than two parts' worth.
            _, *chunks = _transposed(
                host.scatter_part.options(num_returns=1 + len(hosts)).remote(len(hosts))
                for host in hosts
            )
            sums = [host.add.remote(*own) for host, own in zip(hosts, chunks, strict=True)]
            replies = fetch([host.continue_call.remote(*sums) for host in hosts])
            self.bytes_moved += 2 * len(hosts) * part_bytes
        return np.sum([reply[0] for reply in replies], axis=0)

    def pieces(self, method: str) -> Iterator[Parcel]:
        for host in self._ready_hosts():
            yield fetch(host.give.remote(method))

    def collect(self, method: str) -> Parcel:
        parcels = fetch([host.give.remote(method) for host in self._ready_hosts()])
        joined = Parcel.join_columns(parcels)
        if len(parcels) == 1:
            return joined.copy()
        return Parcel(joined.matrices, tuple(map(np.array, joined.vectors)))

    def distribute(self, method: str, parcel: Parcel) -> None:
        for host, columns in zip(self._ready_hosts(), self.placement.columns, strict=True):
            # One at a time, since the parcel may be read from a file that is larger than memory.
            fetch(host.take.remote(method, slice(None), parcel.columns(columns)))

    # Recovery

    def protect(self) -> None:
        if not self.pace.is_due():
            return
        crew, hosts = self.placement.crew, self._ready_hosts()
        nodes = [node for node, _ in crew.places]
        with self.pace.timed():
            snapshot = []
            for index, columns in enumerate(self.placement.columns):
                # The driver owns these results, so they outlive the actor, though not its node.
                copies = {nodes[index]: hosts[index].give.remote("state")}
                others = (i % len(nodes) for i in range(index, index + len(nodes)))
                buddy = next((i for i in others if nodes[i] != nodes[index]), None)
                if buddy is not None:
                    copies[nodes[buddy]] = crew.hosts[buddy].copy.remote(copies[nodes[index]])
                snapshot.append((columns, copies))
            references = [reference for _, copies in snapshot for reference in copies.values()]
            ray.wait(references, num_returns=len(references), fetch_local=False)
            # Waiting does not tell a result from an error. A host that answers now did its part.
            fetch([host.locate.remote() for host in crew.hosts])
        self.snapshot = snapshot

    def recover(self, error: WorkersLost) -> None:
        self.mail = []
        self.placement.recover(error)

    def rewind(self) -> bool:
        alive = self.placement.crew.nodes
        kept = [
            (old, [r for n, r in copies.items() if n in alive]) for old, copies in self.snapshot
        ]
        if not kept or not all(references for _, references in kept):
            return False
        calls = []
        for host, new in zip(self._ready_hosts(), self.placement.columns, strict=True):
            used = [(old, r[0]) for old, r in kept if old.start < new.stop and new.start < old.stop]
            first = used[0][0].start
            columns = slice(new.start - first, new.stop - first)
            calls.append(host.take.remote("resume", columns, *(part for _, part in used)))
        self.placement.crew.watch(calls)
        return True


def _transposed(rows: Iterator[list[Any]] | Any) -> list[tuple[Any, ...]]:
    return list(zip(*rows, strict=True))
