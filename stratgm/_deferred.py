"""Modules that are imported at their first use, because every Ray actor would wait for them."""

from importlib import import_module
from typing import Any


class Deferred:
    """Unlike a lazy module, it is safe in threads and leaves `sys.modules` alone."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # such as the probes of doctest and inspect
            raise AttributeError(name)
        value = vars(self)[name] = getattr(import_module(self._module), name)
        return value
