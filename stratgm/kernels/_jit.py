"""The one way in which kernels are compiled."""

import contextlib
import functools
import hashlib
import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numpy.typing import ArrayLike, DTypeLike, NDArray

# NUMBA_DISABLE_JIT=1 runs kernels as plain Python, for debuggers and coverage.
COMPILING = not getattr(numba.config, "DISABLE_JIT", False)
_DEFAULTS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

# The pipeline extends Numba's inner classes. Any other version compiles in its own, slower way.
HAS_PIPELINE = numba.__version__.startswith("0.68.")
if HAS_PIPELINE:
    from stratgm.kernels._pipeline import Pipeline, PipelineWithoutUnrolling

    _DEFAULTS["pipeline_class"] = Pipeline


def jit(
    function: Callable[..., Any] | None = None, /, *, unroll: bool = True, **options: Any
) -> Any:
    """Compile lazily, release the GIL, and cache the machine code on disk.

    Use it bare, or with options of ``numba.njit``: ``@jit(fastmath=True)``. The cache goes to
    ``NUMBA_CACHE_DIR`` if that is set, else beside the source, else to the user's cache folder.
    If none of them is writable, each process compiles for itself.

    ``unroll=False`` compiles sooner. It suits loops that wait for memory or have long bodies.
    """
    if function is None:
        return functools.partial(jit, unroll=unroll, **options)
    if HAS_PIPELINE and not unroll:
        options["pipeline_class"] = PipelineWithoutUnrolling
    kernel = numba.njit(**(_DEFAULTS | options))(function)
    if COMPILING:
        with contextlib.suppress(RuntimeError, OSError):  # Numba found no writable folder.
            kernel._cache = _Cache(function)
    return kernel


def subroutine(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile a function that only kernels call and that allocates nothing.

    Without a Python wrapper and reference counts it compiles faster and is cheaper to call.
    Its machine code is cached as part of its callers.
    """
    if function is None:
        return functools.partial(subroutine, **options)
    options = _DEFAULTS | {"no_cpython_wrapper": True, "_nrt": False} | options
    return numba.njit(**options)(function)


def read_only(array: ArrayLike, dtype: DTypeLike = np.float64) -> NDArray:
    """Return a contiguous read-only view, so that one compilation serves every input."""
    view = np.ascontiguousarray(array, dtype=dtype).view()
    view.flags.writeable = False
    return view


class _Cache(FunctionCache):
    """Numba's cache, made to survive a failing disk and to notice changes in imported files."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            found = super().load_overload(sig, target_context)
        except Exception:  # a file that a power cut left short fails to unpickle in many ways
            found = None
            with contextlib.suppress(OSError):
                self.flush()  # or saving would stumble over the same index
        if found is None:
            _say_why_it_waits()
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        # Numba watches only the kernel's own file, and would keep old callees after an upgrade.
        return super()._index_key(sig, codegen), _fingerprint(self._py_func.__module__)


@functools.cache
def _say_why_it_waits() -> None:
    if "RAY_JOB_ID" not in os.environ:  # a cluster's workers would each repeat it
        logging.getLogger("stratgm").warning(
            "stratgm: compiling kernels for this kind of fit; later runs load them from a cache"
        )


@functools.cache
def _fingerprint(module: str) -> str:
    """Hash a module's source, and that of the modules of its package that it takes names from."""
    package = module.partition(".")[0] + "."
    found, pending = set(), {module}
    while pending:
        found.add(name := pending.pop())
        for value in list(vars(sys.modules[name]).values()):
            origin = getattr(value, "__module__", None)
            if isinstance(origin, str) and origin.startswith(package) and origin not in found:
                pending.add(origin)
    digest = hashlib.sha256()
    for name in sorted(found):
        digest.update(Path(sys.modules[name].__file__ or "").read_bytes())
    return digest.hexdigest()
