"""Keeping what is derived from a graph while many fits use it, whatever their strengths."""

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


@contextmanager
def reusing(graph: Graph) -> Iterator[None]:
    """Let `derived` remember results for the graph and its factors until the block ends."""
    memos = []
    for part in [graph, *graph._leaves]:
        memo = _Memo(part)
        if vars(part).setdefault("_memo", memo) is memo:
            memos.append(memo)
    try:
        yield
    finally:
        for memo in memos:
            memo.values = None
            del vars(memo.graph)["_memo"]


def derived(graph: Graph, key: Hashable, compute: Callable[[Graph], T]) -> T:
    """``compute(graph)``, but within `reusing` a kept result for the graph before any scaling."""
    memo = graph._memo
    if memo is None or (values := memo.values) is None:
        return compute(graph)
    if key not in values:
        values[key] = compute(memo.graph)
    return values[key]
