"""What the solver asks of a place to run.

The solver's state lives in two kinds of plain objects. A vertex block owns a range of the rows
of the parameter array, and a column block a range of its links. A backend decides how many of
each there are and where they live, and carries calls and arrays between them. With the graph
in pieces, each piece has one block of either kind, and the backend carries only calls.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Protocol

import numpy as np

from stratgm._typing import Array
from stratgm.distributed._threads import blas_threads

Args = tuple[Any, ...]
Call = tuple[str, Args]


@dataclass
class Parcel:
    """Arrays on their way between the vertex blocks and the column blocks."""

    matrices: tuple[Array, ...] = ()  # each (vertices, columns)
    vectors: tuple[Array, ...] = ()  # each (vertices,), the same in every column block

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self.matrices, *self.vectors))

    def copy(self) -> Parcel:
        return Parcel(tuple(map(np.array, self.matrices)), tuple(map(np.array, self.vectors)))

    def rows(self, vertices: slice) -> Parcel:
        return Parcel(
            tuple(m[vertices] for m in self.matrices), tuple(v[vertices] for v in self.vectors)
        )

    def columns(self, columns: slice) -> Parcel:
        return Parcel(tuple(m[:, columns] for m in self.matrices), self.vectors)

    @staticmethod
    def join_rows(parcels: Sequence[Parcel]) -> Parcel:
        matrices = zip(*(p.matrices for p in parcels), strict=True)
        vectors = zip(*(p.vectors for p in parcels), strict=True)
        return Parcel(tuple(_join(m, 0) for m in matrices), tuple(_join(v, 0) for v in vectors))

    @staticmethod
    def join_columns(parcels: Sequence[Parcel]) -> Parcel:
        matrices = zip(*(p.matrices for p in parcels), strict=True)
        return Parcel(tuple(_join(m, 1) for m in matrices), parcels[0].vectors)


def _join(arrays: Sequence[Array], axis: int) -> Array:
    return np.ascontiguousarray(arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis))


class WorkersLost(RuntimeError):
    """A process or a node died. The code that ran there raised nothing."""


class Remote(ABC):
    """Stands for data on the cluster in an attribute of a loss, until a block needs the data."""

    @abstractmethod
    def fetch(self) -> Any: ...

    @abstractmethod
    def secure(self) -> None:
        """Wait until all of the data exists, making again what was lost."""


def fetch_remote(loss: Any) -> None:
    for name, value in vars(loss).items():
        if isinstance(value, Remote):
            setattr(loss, name, value.fetch())


class Divisible(Protocol):
    def remote_data(self) -> list[Remote]: ...

    def pieces(self, count: int) -> Any:
        """The result has a length, and ``piece(number)`` builds one."""


class Job(Divisible, Protocol):
    """A problem, as far as a backend needs to know it. Its blocks can be pickled when new."""

    @property
    def loss(self) -> Any: ...

    @property
    def copy_rows(self) -> list[int]:
        """The number of rows of each array in the state of the iteration."""

    def vertex_work(self) -> Array:
        """The arithmetic of each vertex in one iteration, shape (K,)."""

    def link_sizes(self) -> Array:
        """The number of columns of each link."""

    def vertex_block(self, vertices: slice) -> Any: ...

    def column_block(self, links: slice) -> Any: ...

    def obstacle_to_pieces(self) -> str | None:
        """Why the graph cannot be solved in pieces, if it cannot."""

    def coordinate(self, carrier: Carrier) -> Workers: ...


class Carrier(Protocol):
    """The pieces of a job, running somewhere."""

    plan: Any  # from `Job.pieces`; another one after `recover`

    def call(self, calls: list[list[Call]]) -> list[Any]:
        """Give each piece its calls, and return the result of each one's last."""

    def keep(self, calls: list[Call]) -> bool:
        """If a snapshot is due, keep the results of these calls where they outlive a loss."""

    def kept(self) -> list[Any] | None: ...

    def recover(self, error: WorkersLost) -> None: ...


class Workers(ABC):
    """The blocks of one job, running somewhere."""

    bytes_moved = 0
    """The size of the arrays that the iteration has passed between processes."""

    @abstractmethod
    def exchange(
        self, send: str, apply: str, receive: str, *args: Any, send_args: Args = ()
    ) -> Array:
        """Pass arrays from the column blocks through the vertex blocks and back.

        ``column_block.send(*send_args)`` gives a parcel. ``vertex_block.apply(parcel, *args)``
        gives a parcel and a few numbers. ``column_block.receive(parcel)`` takes the result. The
        numbers are summed and returned.
        """

    @abstractmethod
    def ask(self, send: str, apply: str) -> Parcel:
        """The first half of `exchange`: the joined parcels of the vertex blocks come here."""

    @abstractmethod
    def columns(self, method: str, *args: Any) -> Array:
        """Call a method of every column block, and sum the few numbers that they return.

        A method that is a generator yields its part of a sum over all column blocks and is sent
        the whole sum. All blocks yield equally often.
        """

    @abstractmethod
    def collect(self, method: str) -> Parcel:
        """Call a method of every column block and join the parcels, whatever their row counts."""

    @abstractmethod
    def distribute(self, method: str, parcel: Parcel) -> None:
        """Call a method of every column block with its columns of the parcel."""

    def pieces(self, method: str) -> Iterator[Parcel]:
        """The parcels that `collect` joins, one at a time."""
        yield self.collect(method)

    # Only workers whose column blocks can be lost raise `WorkersLost` and need the rest.

    def protect(self) -> None:  # noqa: B027
        """Called between iterations whose state would be worth going back to."""

    def recover(self, error: WorkersLost) -> None:
        """Start all column blocks anew, or raise if that has happened too often."""
        raise error

    def rewind(self) -> bool:
        """Resume from the last protected state, if there is one."""
        return False


class Backend(ABC):
    """A place to run."""

    @abstractmethod
    def _open(self, job: Job, n_jobs: int) -> AbstractContextManager[Workers]:
        """Start the job's blocks, and release them when the context is left for any reason."""

    def _cores(self, n_jobs: int | None) -> int:
        """The most cores that ``n_jobs`` allows here."""
        return count_jobs(n_jobs)

    def _session(self) -> AbstractContextManager[None]:
        """Keep what the steps of one fit can share, such as the connection to a cluster."""
        return nullcontext()

    def _map(
        self,
        function: Callable[[Any, Any], Any],
        items: Sequence[Any],
        shared: Any,
        n_jobs: int | None = None,
    ) -> Iterator[tuple[int, Any]]:
        """Yield ``(i, function(shared, items[i]))`` as the calls complete, on one core each.

        ``shared`` is sent once and must not be modified. The first exception is raised, and it
        or closing the generator cancels the other calls.
        """
        n_threads = min(self._cores(n_jobs), len(items))
        if n_threads <= 1:
            yield from ((index, function(shared, item)) for index, item in enumerate(items))
            return
        with blas_threads(1):
            pool = ThreadPoolExecutor(n_threads, "stratgm")
            try:
                futures = {pool.submit(function, shared, item): i for i, item in enumerate(items)}
                for future in as_completed(futures):
                    yield futures.pop(future), future.result()
            finally:
                pool.shutdown(cancel_futures=True)


def count_jobs(n_jobs: int | None) -> int:
    """None and -1 mean all cores that this process may use, -2 all but one, and so on."""
    from joblib import cpu_count  # slow to import, and actors do not need it

    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a whole number other than 0, not {n_jobs!r}")
    n_jobs = -1 if n_jobs is None else int(n_jobs)
    return n_jobs if n_jobs > 0 else max(1, cpu_count() + 1 + n_jobs)
