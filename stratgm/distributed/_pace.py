"""How often to save the state of an iteration."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

# Saving takes at most about this share of a fit's time.
SHARE = 0.05


class Pace:
    def __init__(self, least_seconds: float) -> None:
        self.least_seconds = least_seconds
        self.due = time.monotonic() + least_seconds

    def is_due(self) -> bool:
        return time.monotonic() >= self.due

    @contextmanager
    def timed(self) -> Iterator[None]:
        started = time.monotonic()
        yield
        now = time.monotonic()
        self.due = now + max(self.least_seconds, (now - started) / SHARE)
