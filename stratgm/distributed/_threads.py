"""Threads within one process: ours, and those of BLAS."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

# Waking a thread costs about as much as this many operations.
WORK_PER_THREAD = 1e6
# BLAS threads only pay on a vertex with this many operations.
WORK_FOR_BLAS_THREADS = 1e8


def fan_out(
    pool: Executor, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]
) -> list[Any]:
    """``function(*arguments)`` for each call. This thread makes the first, the pool the others."""
    others = [pool.submit(function, *arguments) for arguments in calls[1:]]
    return [function(*calls[0]), *(future.result() for future in others)]


@contextmanager
def blas_threads(limit: int) -> Iterator[None]:
    """Give NumPy's BLAS this many threads.

    SciPy's wheels bring a second BLAS, which gets one. Idle BLAS threads spin for a while, so two
    pools that are called in turn take the cores from each other.
    """
    main, second = _libraries()
    with main.limit(limits=limit), second.limit(limits=1):
        yield


@cache  # scanning the loaded libraries takes milliseconds
def _libraries() -> tuple[ThreadpoolController, ThreadpoolController]:
    import scipy.linalg

    blas, prefix = ThreadpoolController().select(user_api="blas"), Path(scipy.__file__).parent
    paths = [library["filepath"] for library in blas.info()]
    bundled = [path for path in paths if path.startswith(str(prefix.resolve()))]
    others = [path for path in paths if path not in bundled]
    return blas.select(filepath=others), blas.select(filepath=bundled)
