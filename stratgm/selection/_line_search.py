"""Minimising a cost along one direction in log space, with few evaluations.

A walk brackets the minimum, the gaps beside it are halved, and parabolas finish. The halving is
needed because the cost is no parabola over a decade: that of a norm falls ever faster as the
penalty grows, turns within a factor of two, and is flat once nothing is left to remove. Its whole
valley can lie between two steps of the walk.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

FINEST = 1 / 32  # decades; positions are multiples of it, so that candidates recur
REFINEMENTS = 2
REACH = 0.5  # decades from the minimum, within which bumps count
RIM = 0.1  # of the fall towards a plateau, within which a cost counts as on it
SAME = 0.05  # resolutions within which two costs lie on one plateau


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
    widest: float = 0.25  # the gap beside the minimum across which a parabola is trusted
    known: dict[float, float] = field(default_factory=dict)

    @property
    def best(self) -> float:
        return min(self.known, key=lambda t: (self.known[t], abs(t)))

    def search(self, step: float, patience: int) -> float:
        """Walk both ways until ``patience`` positions in a row are worse, then refine."""
        self._visit([0.0])
        while ahead := [t for side in (-1, 1) for t in self._next(side, step, patience)]:
            self._visit(ahead)
        while middle := self._halving():
            self._visit(middle)
        for _ in range(REFINEMENTS):
            self._visit(self._refinement())
        while self.widest < REACH and (middles := self._between_bumps()):
            self._visit(middles)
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

    def _halving(self) -> list[float]:
        """The middle of the wide gap beside the minimum that could hide the most, if any could."""
        least, gaps = self.known[self.best], []
        points = sorted(self.known.items())
        steps = list(pairwise([(-math.inf, self.without), *points, (math.inf, math.nan)]))
        is_on_plateau = any(
            self._is_flat(*step) and min(step[0][1], step[1][1]) == least for step in steps[1:]
        )
        for before, gap, after in zip(steps, steps[1:], steps[2:], strict=False):
            (a, at_a), (b, at_b) = gap
            # The last links leave in no order, so a plateau's rim is rough.
            far, at_far = before[0]
            top = max((cost for cost in (at_far, at_a, at_b) if math.isfinite(cost)), default=0.0)
            near = self.resolution + (RIM * max(top - at_b, 0.0) if is_on_plateau else 0.0)
            if not min(at_a, at_b) <= least + near < math.inf or self._is_flat(*gap):
                continue
            # A plateau hides where it begins, and a shallow valley lies just before that.
            if b - a <= self.widest / (2 if self._is_flat(*after) else 1):
                continue
            # Up to its minimum the cost is convex in the penalty itself, not in its logarithm.
            fall = (at_far - at_a) * (10**b - 10**a) / (10**a - 10**far)
            if math.isnan(fall):  # nothing is known to the left
                fall = math.inf if abs(at_a - at_b) > self.resolution else 0.0
            if math.isinf(at_a) or at_a - fall < least - self.resolution:
                # The side with the lower far end is the likelier one.
                gaps.append((max(at_a, at_b), round((a + b) / 2 / FINEST) * FINEST))
        return [middle for _, middle in sorted(gaps) if middle not in self.known][:1]

    def _between_bumps(self) -> list[float]:
        """The middles of the gaps that a bump like those seen near the minimum could hide in.

        Each link that enters a fold's fit bends the held-out score, which with few rows has several
        dips. A smooth cost shows no bump, and pays nothing for this.
        """
        near = sorted(point for point in self.known.items() if abs(point[0] - self.best) <= REACH)
        costs = [cost for _, cost in near]
        inner = range(1, len(near) - 1)
        bumps = [costs[i] - max(min(costs[:i]), min(costs[i + 1 :])) for i in inner]
        height = max(filter(math.isfinite, bumps), default=0.0)
        if height <= self.resolution / 2 or self.known[self.best] >= self.without:
            return []
        return [
            round((a + b) / 2 / FINEST) * FINEST
            for (a, at_a), (b, at_b) in pairwise(near)
            if b - a > 3 * FINEST and min(at_a, at_b) <= self.known[self.best] + height
        ]

    def _is_flat(self, first: tuple[float, float], second: tuple[float, float]) -> bool:
        return abs(first[1] - second[1]) <= SAME * self.resolution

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
            if possible <= self.resolution:
                return []
            vertex = (b + c) / 2 - right / (c - b) / (2 * bend)
            if bend * (vertex - b) ** 2 <= self.resolution / 4:
                return []
        return [round(vertex / FINEST) * FINEST]
