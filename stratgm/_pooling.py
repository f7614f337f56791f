"""Means over all vertices, also where a process holds only a piece of the graph.

A piece cannot wait in the middle of a model's code for the others. So `pooled_mean` stops that code
with the piece's part of the sum, and the code is run again once the whole is known.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from stratgm._typing import Array

_piece: ContextVar[tuple[int, Iterator[Array]] | None] = ContextVar("piece", default=None)


class PartOfSum(BaseException):
    """No handler of errors may catch it."""

    def __init__(self, total: Array, weight: float) -> None:
        self.total, self.weight = total, weight


def pooled_mean(weights: Array, values: Array) -> Array:
    """The weighted mean of ``values`` (K, ...) over the vertices."""
    if (piece := _piece.get()) is None:
        return np.tensordot(weights / weights.sum(), values, 1)
    own, known = piece
    if (mean := next(known, None)) is None:
        raise PartOfSum(np.tensordot(weights[:own], values[:own], 1), float(weights[:own].sum()))
    return mean.copy()


@contextmanager
def in_a_piece(n_own: int, known: list[Array]) -> Iterator[None]:
    """Only the first ``n_own`` vertices count. The first calls get the ``known`` means in turn."""
    token = _piece.set((n_own, iter(known)))
    try:
        yield
    finally:
        _piece.reset(token)
