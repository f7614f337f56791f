"""Ending actors that are frozen, so that the fit can replace them.

Ray notices a dead process, but not one that was stopped or suspended. An actor that is merely busy
may not answer for any length of time either. Only a frozen one uses no CPU time at all, since Ray's
threads in a live process keep ticking. A small task on the actor's node reads that clock.
"""

import time
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

LEAST_SECONDS = 5.0  # in which an idle actor's clock is sure to move


def _end_if_frozen(pid: int, seconds: float) -> None:
    import psutil  # Ray brings its own copy

    try:
        process = psutil.Process(pid)
        before = process.cpu_times()[:2]
        for _ in range(10):
            time.sleep(seconds / 10)
            if process.cpu_times()[:2] != before:
                return
        if "".join(process.cmdline()).startswith("ray::Host"):  # a process id can be used again
            process.kill()
    except psutil.NoSuchProcess:
        pass


class Watchdog:
    """For one wait. ``places`` has the node and process of each of this fit's actors."""

    def __init__(self, places: list[tuple[str, int]], timeout: float) -> None:
        self.places, self.seconds = places, max(timeout / 2, LEAST_SECONDS)
        self.due = time.monotonic() + self.seconds
        self.probes: list[Any] = []

    def look(self) -> None:
        if time.monotonic() < self.due:
            return
        self.due = time.monotonic() + 2 * self.seconds
        probe = ray.remote(num_cpus=0, max_retries=0)(_end_if_frozen)
        for node, pid in self.places:
            strategy = NodeAffinitySchedulingStrategy(node, soft=False)
            self.probes.append(
                probe.options(scheduling_strategy=strategy).remote(pid, self.seconds)
            )
