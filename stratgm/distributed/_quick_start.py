"""Starting an actor without importing the whole library.

Importing any module of stratgm runs the ``__init__`` files above it, which load scikit-learn and
pandas. An actor needs neither, is started for every fit, and would spend most of its start on
them. So in an actor those packages import each of their names when it is first used.

Everything here is local to a function, so that Ray sends the code itself and not its module's name.
"""

from collections.abc import Iterable
from typing import Any


def actor_class(methods: Iterable[str]) -> type:
    """A class that forwards these methods to a `Host`."""

    def defer(package: str) -> None:
        import ast
        import importlib.util
        import sys

        spec: Any = None if package in sys.modules else importlib.util.find_spec(package)
        if spec is None or not (source := spec.loader.get_source(package)):
            return
        homes = {
            alias.name: node.module
            for node in ast.parse(source).body
            if isinstance(node, ast.ImportFrom) and node.module != package
            for alias in node.names
        }
        module = sys.modules[package] = importlib.util.module_from_spec(spec)

        def find(name: str) -> Any:
            if home := homes.get(name):
                return getattr(importlib.import_module(home), name)
            if importlib.util.find_spec(f"{package}.{name}"):
                return importlib.import_module(f"{package}.{name}")
            if name.startswith("__") and name not in ("__all__", "__version__"):
                raise AttributeError(name)
            del vars(module)["__getattr__"]
            spec.loader.exec_module(module)
            return getattr(module, name)

        vars(module)["__getattr__"] = find

    def start(self: Any, threads: int) -> None:
        for package in ("stratgm", "stratgm.graphs", "stratgm.losses", "stratgm.penalties"):
            defer(package)
        from stratgm.distributed._host import Host

        self.host = Host(threads)

    def forward(name: str) -> Any:
        def method(self: Any, *args: Any) -> Any:
            return getattr(self.host, name)(*args)

        method.__name__ = name
        return method

    members = {name: forward(name) for name in methods}
    return type("Host", (), members | {"__init__": start, "__module__": "__main__"})
