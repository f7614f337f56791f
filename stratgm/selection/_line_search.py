"""Minimising a cost along one direction in log space, with few evaluations."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

FINEST = 1 / 16  # decades; positions are multiples of it, so that candidates recur
REFINEMENTS = 2


@dataclass
class Line:
    """Positions are decades from the current point.

    The walk crosses flat stretches inside ``expected``, and goes on beyond it, as far as
    ``limits``, only while the cost still falls.
    """

    cost: Callable[[list[float]], list[float]]
    expected: tuple[float, float]
    limits: tuple[float, float]
    resolution: float
    without: float = math.nan  # the cost at minus infinity, if known
    known: dict[float, float] = field(default_factory=dict)

    @property
    def best(self) -> float:
        return min(self.known, key=lambda t: (self.known[t], abs(t)))

    def search(self, step: float, patience: int) -> float:
        """Walk both ways until ``patience`` positions in a row are worse, then refine."""
        self._visit([0.0])
        while ahead := [t for side in (-1, 1) for t in self._next(side, step, patience)]:
            self._visit(ahead)
        for _ in range(REFINEMENTS):
            self._visit(self._refinement())
        return self.best

    def _visit(self, positions: list[float]) -> None:
        if positions := [t for t in positions if t not in self.known]:
            self.known.update(zip(positions, self.cost(positions), strict=True))

    def _next(self, side: int, step: float, patience: int) -> list[float]:
        inward = sorted(self.known, key=lambda t: -side * t)
        position = min(max(inward[0] + side * step, self.limits[0]), self.limits[1])
        if position in self.known:
            return []
        if inward[0] == 0:
            return [position]
        if side < 0 and abs(self.known[inward[0]] - self.without) <= self.resolution:
            return []
        costs, least = [self.known[t] for t in inward], self.known[self.best]
        if costs[0] < costs[1] - self.resolution and costs[0] == least:
            return [position]
        worse = next(i for i, cost in enumerate(costs) if cost <= least + self.resolution)
        is_inside = self.expected[0] < inward[0] < self.expected[1]
        return [position] if worse < patience and is_inside else []

    def _refinement(self) -> list[float]:
        """The vertex of the parabola through the best position and its neighbours."""
        positions, b = sorted(self.known), self.best
        i = positions.index(b)
        if i in (0, len(positions) - 1) or self.known[b] >= self.without:
            return []
        a, c = positions[i - 1], positions[i + 1]
        left, right = (self.known[t] - self.known[b] for t in (a, c))
        if not math.isfinite(left + right):
            vertex = (b + (a if math.isinf(left) else c)) / 2
        else:
            bend = (left / (b - a) + right / (c - b)) / (c - a)
            # No position between the neighbours can gain more than this if the cost is convex.
            possible = max(left * (c - b) / (b - a), right * (b - a) / (c - b))
            if possible <= 4 * self.resolution:
                return []
            vertex = (b + c) / 2 - right / (c - b) / (2 * bend)
            if bend * (vertex - b) ** 2 <= self.resolution / 2:
                return []
        return [round(vertex / FINEST) * FINEST]
