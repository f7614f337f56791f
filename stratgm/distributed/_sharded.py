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
        # For each column block: its columns, and the nodes and references of its copies.
        self.snapshot: list[tuple[slice, dict[str, Any]]] = []

    @property
    def column_hosts(self) -> list[Any]:
        return self.placement.crew.hosts[: len(self.placement.columns)]

    def _to_vertices(
        self, send: str, args: Args = ()
    ) -> tuple[list[Any], Iterator[tuple[Any, tuple[Any, ...]]]]:
        """The sizes of what was sent, and each vertex host with its parts."""
        count = self.placement.division.n_workers
        sizes, *parts = _transposed(
            host.send.options(num_returns=1 + count).remote(send, args, index == 0)
            for index, host in enumerate(self.column_hosts)
        )
        return list(sizes), zip(self.placement.crew.hosts, parts, strict=False)

    def exchange(
        self, send: str, apply: str, receive: str, *args: Any, send_args: Args = ()
    ) -> Array:
        columns = self.placement.columns
        sent, deliveries = self._to_vertices(send, send_args)
        numbers, *parts = _transposed(
            host.apply.options(num_returns=1 + len(columns)).remote(apply, args, columns, *own)
            for host, own in deliveries
        )
        pairs = zip(self.column_hosts, parts, strict=True)
        received = [host.receive.remote(receive, *own) for host, own in pairs]
        del parts, pairs, deliveries  # each part is freed once it has been used
        results = fetch([*numbers, *sent, *received])
        self.bytes_moved += sum(results[len(numbers) :])
        return np.sum(results[: len(numbers)], axis=0)

    def ask(self, send: str, apply: str) -> Parcel:
        _, deliveries = self._to_vertices(send)
        return self.placement.division.join(
            fetch([host.answer.remote(apply, *own) for host, own in deliveries])
        )

    def columns(self, method: str, *args: Any) -> Array:
        hosts = self.column_hosts
        replies = fetch([host.begin_call.remote(method, args) for host in hosts])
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
        for host in self.column_hosts:
            yield fetch(host.give.remote(method))

    def collect(self, method: str) -> Parcel:
        parcels = fetch([host.give.remote(method) for host in self.column_hosts])
        joined = Parcel.join_columns(parcels)
        if len(parcels) == 1:
            return joined.copy()
        return Parcel(joined.matrices, tuple(map(np.array, joined.vectors)))

    def distribute(self, method: str, parcel: Parcel) -> None:
        for host, columns in zip(self.column_hosts, self.placement.columns, strict=True):
            # One at a time, since the parcel may be read from a file that is larger than memory.
            fetch(host.take.remote(method, slice(None), parcel.columns(columns)))

    # Recovery

    def protect(self) -> None:
        if not self.pace.is_due():
            return
        crew = self.placement.crew
        nodes = [node for node, _ in crew.places]
        with self.pace.timed():
            snapshot = []
            for index, columns in enumerate(self.placement.columns):
                # The driver owns these results, so they outlive the actor, though not its node.
                copies = {nodes[index]: crew.hosts[index].give.remote("state")}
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
        self.placement.recover(error)

    def rewind(self) -> bool:
        alive = self.placement.crew.nodes
        kept = [
            (old, [r for n, r in copies.items() if n in alive]) for old, copies in self.snapshot
        ]
        if not kept or not all(references for _, references in kept):
            return False
        calls = []
        for host, new in zip(self.column_hosts, self.placement.columns, strict=True):
            used = [(old, r[0]) for old, r in kept if old.start < new.stop and new.start < old.stop]
            first = used[0][0].start
            columns = slice(new.start - first, new.stop - first)
            calls.append(host.take.remote("resume", columns, *(part for _, part in used)))
        self.placement.crew.watch(calls)
        return True


def _transposed(rows: Iterator[list[Any]] | Any) -> list[tuple[Any, ...]]:
    return list(zip(*rows, strict=True))
