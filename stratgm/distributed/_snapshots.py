"""Copies of the iteration's state in the object stores of two nodes, to go back to after a loss."""

from collections.abc import Callable
from typing import Any

from stratgm.distributed._crew import Crew
from stratgm.distributed._pace import Pace

SNAPSHOT_SECONDS = 2.0


class Snapshots:
    def __init__(self, crew: Crew) -> None:
        self.crew, self.pace = crew, Pace(SNAPSHOT_SECONDS)
        self.copies: list[dict[str, Any]] = []  # for each host: references by node

    def renew(self, take: Callable[[], list[Any]]) -> bool:
        """If one is due. ``take`` gives a reference from each of the first hosts."""
        if not self.pace.is_due():
            return False
        hosts, nodes = self.crew.hosts, [node for node, _ in self.crew.places]
        with self.pace.timed():
            snapshot = []
            for index, reference in enumerate(take()):
                # The driver owns these results, so they outlive the actor, though not its node.
                copies = {nodes[index]: reference}
                others = (i % len(nodes) for i in range(index, index + len(nodes)))
                buddy = next((i for i in others if nodes[i] != nodes[index]), None)
                if buddy is not None:
                    copies[nodes[buddy]] = hosts[buddy].copy.remote(reference)
                snapshot.append(copies)
            self.crew.wait([reference for copies in snapshot for reference in copies.values()])
            # Waiting does not tell a result from an error. A host that answers now did its part.
            self.crew.fetch([host.locate.remote() for host in hosts])
        self.copies = snapshot
        return True

    def surviving(self) -> list[Any] | None:
        """A reference for each host of the last snapshot, if all of it is on live nodes."""
        alive = [[r for node, r in own.items() if node in self.crew.nodes] for own in self.copies]
        return [references[0] for references in alive] if alive and all(alive) else None
