"""The Ray backend's options. Ray itself is imported when a fit starts."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, Self

from stratgm._checks import one_of, positive, whole_number
from stratgm.distributed._backend import Backend, Job, Workers
from stratgm.distributed._session import hold, let_go, session


@dataclass(frozen=True, repr=False)
class RayBackend(Backend):
    """Run fits on Ray actors. ``backend="ray"`` stands for ``RayBackend()``.

    The object holds only options, so it can be shared and copied. Actors live for one fit, but
    inside ``with backend:`` they are kept for the next one, which saves starting them again.

    Parameters
    ----------
    address : str, optional
        The cluster's ``"host:port"``, or ``"auto"`` for the one that this machine belongs to.
        By default the session that is already open, else the cluster in the environment
        variable ``RAY_ADDRESS``, else a private one on this machine that listens on loopback.
    n_workers : int, optional
        The number of actors. By default as many as there are free resources and work for, and
        as ``n_jobs`` allows.
    cpus_per_worker : float, default 1
        The CPUs reserved for each actor, which runs as many threads.
    memory_per_worker : float, optional
        The bytes of memory reserved for each actor.
    resources_per_worker : dict, optional
        Other Ray resources reserved for each actor, such as ``{"GPU": 1}``.
    consensus : {"auto", "driver", "sharded", "pieces"}, default "auto"
        Whether the consensus step runs in this process, or on the actors by blocks of columns or by
        pieces of the graph. "auto" moves it to the actors when the problem is large, in pieces if
        the graph has many vertices and small cuts.
    max_retries : int, default 3
        How often one fit may recover from the loss of actors or nodes.
    timeout : float, default 60
        The seconds to wait for the cluster to answer and to provide the resources, and for
        a frozen actor before it is replaced.
    store : path, optional
        A folder that all nodes see. The results of each vertex are written there in shards, and
        are read on demand; `stratgm.load` opens the folder. In a fit to files or a Dataset, no
        process then holds all vertices. A later fit replaces the model in the store.

    Examples
    --------
    >>> from stratgm import StratifiedCovariance
    >>> from stratgm.distributed import RayBackend
    >>> backend = RayBackend("auto", n_workers=16, cpus_per_worker=4)
    >>> StratifiedCovariance(backend=backend).backend
    RayBackend(address='auto', n_workers=16, cpus_per_worker=4)
    """

    address: str | None = None
    _: KW_ONLY
    n_workers: int | None = None
    cpus_per_worker: float = 1
    memory_per_worker: float | None = None
    resources_per_worker: Mapping[str, float] | None = None
    consensus: str = "auto"
    max_retries: int = 3
    timeout: float = 60.0
    store: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        if self.address is not None and not (isinstance(self.address, str) and self.address):
            raise ValueError(f"address must be 'auto', 'host:port' or None, not {self.address!r}")
        if self.n_workers is not None:
            whole_number("n_workers", self.n_workers)
        cpus = positive("cpus_per_worker", self.cpus_per_worker)
        if cpus > 1 and not cpus.is_integer():
            raise ValueError(f"cpus_per_worker above 1 must be a whole number, not {cpus}")
        if self.memory_per_worker is not None:
            positive("memory_per_worker", self.memory_per_worker)
        others = {} if self.resources_per_worker is None else self.resources_per_worker
        if not isinstance(others, Mapping) or {"CPU", "memory"} & set(others):
            raise ValueError(
                "resources_per_worker must be a dict of resources other than 'CPU' and 'memory', "
                f"which have their own arguments, not {others!r}"
            )
        for name, amount in others.items():
            positive(f"resources_per_worker[{name!r}]", amount)
        one_of("consensus", self.consensus, ("auto", "driver", "sharded", "pieces"))
        whole_number("max_retries", self.max_retries, least=0)
        positive("timeout", self.timeout)
        is_path = isinstance(self.store, str | os.PathLike) and os.fspath(self.store)
        if self.store is not None and (not is_path or "://" in os.fspath(self.store)):
            raise ValueError(
                f"store must be the path of a folder that all nodes mount, not {self.store!r}"
            )

    def __repr__(self) -> str:
        changed = (f.name for f in fields(self) if getattr(self, f.name) != f.default)
        return f"RayBackend({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"

    def __enter__(self) -> Self:
        hold(self.address, self.timeout)
        return self

    def __exit__(self, *error: object) -> None:
        let_go()

    def _bundle(self) -> dict[str, float]:
        """What one worker reserves."""
        memory = {"memory": int(self.memory_per_worker)} if self.memory_per_worker else {}
        return {"CPU": self.cpus_per_worker, **memory, **(self.resources_per_worker or {})}

    def _cores(self, n_jobs: int | None) -> int:
        return n_jobs if super()._cores(n_jobs) == n_jobs else sys.maxsize

    def _session(self) -> AbstractContextManager[None]:
        return session(self.address, self.timeout)

    @contextmanager
    def _open(self, job: Job, n_jobs: int) -> Iterator[Workers]:
        with self._session():
            from stratgm.distributed._ray_workers import open_workers

            with open_workers(self, job, n_jobs) as workers:
                yield workers

    def _map(
        self,
        function: Callable[[Any, Any], Any],
        items: Sequence[Any],
        shared: Any,
        n_jobs: int | None = None,
    ) -> Iterator[tuple[int, Any]]:
        with self._session():
            from stratgm.distributed._tasks import map_tasks

            yield from map_tasks(self, function, items, shared, self._cores(n_jobs))
