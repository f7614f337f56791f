"""The one way in which kernels are compiled."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray


def jit(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile lazily, release the GIL, and cache the machine code on disk.

    Use it bare, or with options of ``numba.njit``: ``@jit(fastmath=True)``. The cache goes to
    ``NUMBA_CACHE_DIR`` if that is set, else beside the source, else to the user's cache folder.
    If none of them is writable, each process compiles for itself.

    Numba renews a kernel's cache when the kernel's own file changes, and only then.
    """
    if function is None:
        return functools.partial(jit, **options)
    defaults = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    kernel = numba.njit(**(defaults | options))(function)
    if not numba.config.DISABLE_JIT:
        with contextlib.suppress(RuntimeError, OSError):  # Numba found no writable folder.
            kernel.enable_caching()
    return kernel


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call and that allocates nothing.

    Without a Python wrapper and reference counts it compiles faster and is cheaper to call.
    Its machine code is cached as part of its callers.
    """
    return numba.njit(
        error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False
    )(function)


def read_only(array: ArrayLike, dtype: DTypeLike = np.float64) -> NDArray:
    """Return a contiguous read-only view, so that one compilation serves every input."""
    view = np.ascontiguousarray(array, dtype=dtype).view()
    view.flags.writeable = False
    return view
