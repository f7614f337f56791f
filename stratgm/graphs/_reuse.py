"""Keeping what is derived from a graph while many fits or blocks use it, at any strength."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from stratgm.graphs._graph import Graph

T = TypeVar("T")


@dataclass
class _Memo:
    """It is shared by a graph and the scaled copies of it, and is never pickled with them."""

    graph: Graph
    values: dict[Hashable, Any] | None = field(default_factory=dict)  # None once it is closed
    lock: Any = field(default_factory=threading.RLock)


@contextmanager
def reusing(graph: Graph) -> Iterator[None]:
    """Let `derived` remember results for the graph and its factors until the block ends."""
    memos = []
    for part in [graph, *graph._leaves]:
        if part._memo is None or part._memo.values is None:
            memos.append(_Memo(part))
            vars(part)["_memo"] = memos[-1]
    try:
        yield
    finally:
        for memo in memos:
            memo.values = None
            vars(memo.graph).pop("_memo", None)


def derived(graph: Graph, key: Hashable, compute: Callable[[Graph], T]) -> T:
    """``compute(graph)``, but within `reusing` a kept result for the graph before any scaling."""
    memo = graph._memo
    if memo is None or (values := memo.values) is None:
        return compute(graph)
    with memo.lock:  # threads tend to ask for the same thing at the same time
        if key not in values:
            values[key] = compute(memo.graph)
    return values[key]
