"""Independent calls as Ray tasks, which Ray repeats when their worker or their result is lost."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import ray

from stratgm.distributed._failures import fetch
from stratgm.distributed._ray import RayBackend
from stratgm.distributed._resources import (
    capacity,
    remote_options,
    require_capacity,
    require_vacancies,
    threads,
)
from stratgm.distributed._session import release_idle


def _call(function: Callable[..., Any], *args: Any) -> Any:
    return function(*args)


class Tasks:
    """Submits calls, at most one per worker at a time."""

    def __init__(self, backend: RayBackend, n_jobs: int) -> None:
        self.backend = backend
        release_idle()
        require_vacancies(backend, backend.n_workers or 1)
        self.width = backend.n_workers or max(1, min(capacity(backend), n_jobs // threads(backend)))
        self._remote = ray.remote(max_retries=backend.max_retries, **remote_options(backend))(_call)

    def run(
        self, calls: Sequence[tuple[Any, ...]], n_results: int = 1
    ) -> Iterator[tuple[int, Any]]:
        """Each call's position and reference, or list of references, as the calls complete.

        A call is a function followed by its arguments. References among them are resolved.
        """
        remote = self._remote.options(num_returns=n_results)
        running: dict[Any, tuple[int, Any]] = {}
        try:
            for index, call in enumerate(calls):
                if len(running) == self.width:
                    yield running.pop(self._next_done(list(running)))
                result = remote.remote(*call)
                running[result if n_results == 1 else result[0]] = index, result
            while running:
                yield running.pop(self._next_done(list(running)))
        finally:
            for reference in running:
                ray.cancel(reference, force=True)

    def _next_done(self, references: list[Any]) -> Any:
        """Tasks may take any time, but must not wait for ever when the last node has gone."""
        while not (done := ray.wait(references, timeout=1.0, fetch_local=False)[0]):
            release_idle()
            require_capacity(self.backend, 1)
        return done[0]


def map_tasks(
    backend: RayBackend,
    function: Callable[[Any, Any], Any],
    items: Sequence[Any],
    shared: Any,
    n_jobs: int,
) -> Iterator[tuple[int, Any]]:
    stored = ray.put(shared)
    for index, result in Tasks(backend, n_jobs).run([(function, stored, item) for item in items]):
        yield index, fetch(result)
