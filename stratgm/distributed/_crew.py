"""The actors of one fit: reserving room for them, starting, replacing and releasing them."""

from __future__ import annotations

import logging
import time
from contextlib import suppress
from typing import Any

import ray
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from stratgm.distributed._backend import WorkersLost
from stratgm.distributed._failures import fetch
from stratgm.distributed._host import Host
from stratgm.distributed._ray import RayBackend
from stratgm.distributed._resources import (
    capacity,
    enclosing_room,
    live_nodes,
    remote_options,
    require_capacity,
    shortage,
    threads,
    vacancies,
)
from stratgm.distributed._session import is_private, keep_idle, release_idle, take_idle
from stratgm.distributed._watchdog import Watchdog

logger = logging.getLogger("stratgm")

POLL_SECONDS = 1.0


class Crew:
    """Ray never restarts these actors itself, since a new one would have no blocks.

    A placement group reserves their resources all at once, spread over the nodes. It belongs to
    this driver, so Ray removes it and the actors if the driver dies.
    """

    def __init__(self, backend: RayBackend, wanted: int) -> None:
        self.backend, self.wanted = backend, wanted
        self.hosts: list[Any] = []
        self.places: list[tuple[str, int]] = []  # each host's node and process
        self.group: Any = None
        self.is_borrowed = False  # whether the group is that of the task which runs the fit
        self.losses = 0
        self._class: Any = ray.remote(max_restarts=0, **remote_options(backend))(Host)

    @classmethod
    def hire(cls, backend: RayBackend, wanted: int) -> Crew:
        """The crew of an earlier fit if one was kept and is alive, else one yet to be started."""
        kept = take_idle(lambda crew: (crew.backend, crew.wanted) == (backend, wanted))
        if kept is None:
            return cls(backend, wanted)
        try:
            kept.nodes = set(live_nodes())
            kept.watch([host.locate.remote() for host in kept.hosts])
        except BaseException as error:
            kept.release()
            if not isinstance(error, WorkersLost):
                raise
        return kept

    def dismiss(self) -> None:
        """End a fit. A crew that had losses may be short of workers, and is not kept."""
        if self.losses or not keep_idle(self):
            self.release()

    def clear(self) -> None:
        for host in self.hosts:
            host.clear.remote()

    def start(self) -> None:
        """Only the first start insists on the number of workers that the user asked for."""
        count = self._reserve(insist=self.backend.n_workers is not None and not self.losses)
        self.nodes = set(live_nodes())
        self.hosts = [self._new_host(index) for index in range(count)]
        self.places = self.watch([host.locate.remote() for host in self.hosts])

    def _reserve(self, insist: bool) -> int:
        """The number of workers that there is now room for."""
        deadline = time.monotonic() + self.backend.timeout
        count = self.wanted if insist else max(1, min(self.wanted, capacity(self.backend)))
        self.is_borrowed = bool(enclosing_room(self.backend))
        if is_private() or self.is_borrowed:  # before a group of absurd size is built
            require_capacity(self.backend, count)
        if self.is_borrowed:
            release_idle()
            self.group = ray.util.get_current_placement_group()
            return count
        is_empty = not insist and not capacity(self.backend)
        while True:
            release_idle()
            # A pending group is also what makes an autoscaler add nodes.
            self.group = ray.util.placement_group([self.backend._bundle()] * count, "SPREAD")
            require_capacity(self.backend, count if insist else 1)
            if is_empty:  # the count was for no room at all
                is_empty, count = False, self._arriving_room(deadline)
                self.release()
                continue
            while not self.group.wait(POLL_SECONDS):
                release_idle()
                if time.monotonic() > deadline:
                    raise shortage(self.backend, count)
                if not insist and 0 < (free := vacancies(self.backend)) < count:
                    self.release()
                    count = free
                    break
            else:
                return count

    def _arriving_room(self, deadline: float) -> int:
        """Nodes that are started together join within moments of each other."""
        known = 0
        while (
            known < (room := capacity(self.backend)) < self.wanted and time.monotonic() < deadline
        ):
            known = room
            time.sleep(2 * POLL_SECONDS)
        return max(1, min(self.wanted, room))

    def _new_host(self, index: int) -> Any:
        strategy = PlacementGroupSchedulingStrategy(self.group, -1 if self.is_borrowed else index)
        return self._class.options(scheduling_strategy=strategy).remote(threads(self.backend))

    def watch(self, references: list[Any]) -> list[Any]:
        """Fetch results that would never come if they needed room on a node that has gone."""
        self.wait(references, mind_nodes=True)
        return list(fetch(references))

    def fetch(self, references: Any) -> Any:
        """`ray.get` for one result of the actors or a list, which a frozen actor cannot hang."""
        with suppress(ray.exceptions.GetTimeoutError):
            return fetch(references, POLL_SECONDS)
        self.wait(references if isinstance(references, list) else [references])
        return fetch(references)

    def wait(self, references: list[Any], mind_nodes: bool = False) -> None:
        watchdog = Watchdog(self.places, self.backend.timeout)
        count = len(references)
        while ray.wait(references, num_returns=count, timeout=POLL_SECONDS, fetch_local=False)[1]:
            if mind_nodes and self.lost_a_node():
                raise WorkersLost("a node left the cluster")
            watchdog.look()

    def lost_a_node(self) -> bool:
        return not self.nodes <= set(live_nodes())

    def note_loss(self, error: WorkersLost) -> None:
        self.losses += 1
        if self.losses > self.backend.max_retries:
            raise RuntimeError(
                f"the fit lost Ray workers {self.losses} time(s), and max_retries is "
                f"{self.backend.max_retries}. If they ran out of memory, use more workers or set "
                f"memory_per_worker. The last loss: {error}"
            ) from None
        logger.warning("recovering from the loss of a Ray worker: %s", str(error).split("\n")[0])

    def replace_dead(self) -> list[int] | None:
        """The positions of the replaced actors, or None if the crew must start afresh."""
        if not self.hosts or self.lost_a_node():
            return None
        dead = []
        for index, ping in enumerate([host.locate.remote() for host in self.hosts]):
            try:
                self.watch([ping])
            except WorkersLost:
                dead.append(index)
        for index in dead:
            ray.kill(self.hosts[index])  # it may be unreachable and not dead
            self.hosts[index] = self._new_host(index)
        try:
            self.places = self.watch([host.locate.remote() for host in self.hosts])
        except WorkersLost:
            if not self.lost_a_node():
                raise
        # Ray notices a dead node some seconds after its actors' calls have failed.
        return None if self.lost_a_node() else dead

    def release(self) -> None:
        hosts, group, self.hosts, self.group = self.hosts, self.group, [], None
        self.places = []
        with suppress(ray.exceptions.RayError):  # the error that ended the fit matters more
            for host in hosts:
                ray.kill(host)
            if group is not None and not self.is_borrowed:
                ray.util.remove_placement_group(group)
