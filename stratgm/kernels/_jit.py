"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba


def jit(function: Callable[..., Any]) -> Any:
    """Compile lazily, release the GIL, and cache the machine code on disk."""
    return numba.njit(nogil=True, cache=True, error_model="numpy")(function)
