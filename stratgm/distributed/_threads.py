"""Threads within one process: ours, and those of BLAS."""

import contextvars
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from itertools import cycle
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# Waking a thread costs about as much as this many operations.
WORK_PER_THREAD = 1e6
# BLAS threads only pay on a vertex with this many operations.
WORK_FOR_BLAS_THREADS = 1e8

_lock = threading.Lock()


def deal(items: Sequence[T], n_hands: int) -> list[list[T]]:
    """Deal back and forth, so that a trend along the items falls on all hands alike."""
    hands: list[list[T]] = [[] for _ in range(n_hands)]
    for hand, item in zip(cycle(hands + hands[::-1]), items):
        hand.append(item)
    return hands


def fan_out(
    pool: Executor,
    function: Callable[..., Any],
    calls: Sequence[tuple[Any, ...]],
    n_threads: int | None = None,
) -> list[Any]:
    """``function(*arguments)`` for each call, dealt to this thread and those of the pool."""
    results = [None] * len(calls)

    def run(hand: list[int]) -> None:
        for index in hand:
            results[index] = function(*calls[index])

    own, *others = deal(range(len(calls)), min(n_threads or len(calls), len(calls)))
    futures = [pool.submit(contextvars.copy_context().run, run, hand) for hand in others]
    run(own)
    for future in futures:
        future.result()
    return results


class _SharedLimit:
    """A limit on some libraries' threads, which is one setting for the whole process.

    Fits in several threads end in any order, so none may restore what it found. The latest request
    that is still open holds, and the last to close restores what the first one found.
    """

    def __init__(self, libraries: ThreadpoolController) -> None:
        self.libraries = libraries
        self.requests: dict[object, int] = {}
        self.first: Any = None

    @contextmanager
    def at(self, limit: int) -> Iterator[None]:
        request = object()
        with _lock:
            limiter = self.libraries.limit(limits=limit)
            if not self.requests:
                self.first = limiter
            self.requests[request] = limit
        try:
            yield
        finally:
            with _lock:
                del self.requests[request]
                if self.requests:
                    self.libraries.limit(limits=next(reversed(self.requests.values())))
                else:
                    self.first.restore_original_limits()


@contextmanager
def blas_threads(limit: int, for_scipy: bool = False) -> Iterator[None]:
    """Give NumPy's BLAS, or SciPy's, this many threads.

    If they are two libraries, as in the wheels, the other gets one. Idle BLAS threads spin for a
    while, so two pools that are called in turn take the cores from each other.
    """
    main, second = _libraries()
    if for_scipy and len(second.libraries):
        main, second = second, main
    with main.at(limit), second.at(1):
        yield


def one_blas_pool() -> AbstractContextManager[Any]:
    """Hold SciPy's BLAS to one thread if it is a second library, and leave NumPy's as it is."""
    return _libraries()[1].at(1)


def _libraries() -> tuple[_SharedLimit, _SharedLimit]:
    with _lock:
        return _scan()


@cache  # it takes milliseconds
def _scan() -> tuple[_SharedLimit, _SharedLimit]:
    import scipy.linalg

    blas, prefix = ThreadpoolController().select(user_api="blas"), Path(scipy.__file__).parent
    paths = [library["filepath"] for library in blas.info()]
    bundled = [path for path in paths if path.startswith(str(prefix.resolve()))]
    others = [path for path in paths if path not in bundled]
    return _SharedLimit(blas.select(filepath=others)), _SharedLimit(blas.select(filepath=bundled))
