"""The coordinator's rounds of calls to the pieces of a graph, and the linear solve made of them.

A round costs a message to every actor, so calls whose results nobody needs wait for the next one.
"""

from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.distributed._backend import Args, Call, Carrier
from stratgm.solver._cut import Cut

INNER_SHARE = 0.25  # of the accuracy, for each solve within a piece


class Rounds:
    def __init__(self, carrier: Carrier) -> None:
        self.carrier = carrier
        self.waiting: list[Call] = []
        self.bytes_moved = self.n_rounds = 0

    def round(self, method: str, *args: Any, own: list[Args] | None = None) -> list[Any]:
        """Call all pieces, with ``own`` arguments ahead of the shared ones."""
        waiting, self.waiting = self.waiting, []
        own = own or [()] * len(self.carrier.plan)
        calls = [[*waiting, (method, (*mine, *args))] for mine in own]
        replies = self.carrier.call(calls)
        self.bytes_moved += _nbytes(calls) + _nbytes(replies)
        self.n_rounds += 1
        return replies

    def solve_flows(self, cut: Cut, accuracy: float, inner: float, reduction: float) -> None:
        """Solve the whole graph's system, whose parts are `FlowSide`s; see `Cut.solve`.

        ``inner`` is the accuracy that all the pieces' own solves share.
        """
        inner *= INNER_SHARE / np.sqrt(len(cut.shares))
        z, likenesses = zip(*self.round("open", inner, not cut.is_prepared), strict=True)
        if not cut.is_prepared:
            cut.prepare(likenesses)

        def take(steps: Array | None) -> None:
            if steps is not None:
                self.waiting.append(("advance", (steps,)))

        def respond(pushes: list[Array], steps: Array | None) -> list[Array]:
            take(steps)
            return self.round("respond", inner, own=[(push,) for push in pushes])

        take(cut.solve(z, respond, accuracy, reduction))


def _nbytes(value: Any) -> int:
    if isinstance(value, list | tuple):
        return sum(map(_nbytes, value))
    return int(getattr(value, "nbytes", 0))
