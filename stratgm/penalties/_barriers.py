"""The dual point of a `DualForm` in a primal-dual interior-point method.

Each kind of run has positive slacks with multipliers. Linearising ``slack * multiplier = mu``
gives the change of u as ``N dx + n``, where dx is the change of ``x = A y`` and N is, in each run,
a diagonal matrix less one of rank one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stratgm._typing import Array


class Change(NamedTuple):
    u: Array
    slack: Array


class Root(NamedTuple):
    """``N = diag(scale) (I - q q') diag(scale)`` in each run."""

    scale: Array
    q: Array
    rest: Array  # 1 - |q|^2 by run, without cancellation


@dataclass
class Runs:
    starts: Array

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts[:-1])

    def spread(self, values: Array) -> Array:
        return np.repeat(values, np.diff(self.starts))


class Polytopes(Runs):
    """Balls of the 1-norm. The slacks are u's positive and negative parts, and the rest of 1."""

    def __init__(self, starts: Array, u: Array) -> None:
        super().__init__(starts)
        rest = (1 - self.sums(np.abs(u))) / (2 * np.diff(starts) + 1)
        self.u, share = u, self.spread(rest)
        self.slack = np.r_[u.clip(0) + share, (-u).clip(0) + share, rest]
        self.weights = np.ones(len(self.slack))

    def root(self, multiplier: Array) -> Root:
        up, down, rest = self._thirds(self.slack / multiplier)
        both = up + down
        total = rest + self.sums(both)
        q = (up - down) / np.sqrt(both * self.spread(total))
        return Root(np.sqrt(both), q, (rest + self.sums(4 * up * down / both)) / total)

    def centring(self, multiplier: Array, mu: float, x: Array) -> Change:
        """n, with its change of the slacks."""
        level = self._thirds(multiplier)[2]
        spread = self.spread(level)
        return self._balanced(multiplier, mu / self.slack + np.r_[x - spread, -x - spread, -level])

    def response(self, multiplier: Array, dx: Array) -> Change:
        """``N dx``, with its change of the slacks."""
        return self._balanced(multiplier, np.r_[dx, -dx, np.zeros(len(self.starts) - 1)])

    def _balanced(self, multiplier: Array, pull: Array) -> Change:
        """The change of the slacks under a pull on each, if their sum in a run is to stay."""
        softness = self.slack / multiplier
        shift = self._totals(softness * pull) / self._totals(softness)
        spread = self.spread(shift)
        slack = softness * (pull - np.r_[spread, spread, shift])
        up, down, _ = self._thirds(slack)
        return Change(up - down, slack)

    def _totals(self, values: Array) -> Array:
        up, down, rest = self._thirds(values)
        return rest + self.sums(up + down)

    def moved(self, change: Change, length: float) -> tuple[Array, Array]:
        """u and the slacks after a step."""
        up, down, rest = self._thirds(self.slack + length * change.slack)
        total = rest + self.sums(up + down)  # 1, but for rounding
        up, down = up / self.spread(total), down / self.spread(total)
        return up - down, np.r_[up, down, rest / total]

    def _thirds(self, values: Array) -> tuple[Array, Array, Array]:
        count = len(self.u)
        return values[:count], values[count : 2 * count], values[2 * count :]


class Spheres(Runs):
    """Euclidean balls. The slack is ``(1 - |u|^2) / 2``."""

    def __init__(self, starts: Array, u: Array) -> None:
        super().__init__(starts)
        self.u, self.slack = u, (1 - self.sums(u * u)) / 2
        self.weights = 2.0 * np.diff(starts)  # or a long run would jam against its surface

    def root(self, multiplier: Array) -> Root:
        q = self.u / self.spread(np.sqrt(1 - self.slack))
        return Root(self.spread(multiplier**-0.5), q, self.slack / (1 - self.slack))

    def centring(self, multiplier: Array, mu: float, x: Array) -> Change:
        return self._solved(
            multiplier,
            x - self.spread(multiplier) * self.u,
            mu * self.weights / self.slack - multiplier,
        )

    def response(self, multiplier: Array, dx: Array) -> Change:
        return self._solved(multiplier, dx, 0.0)

    def _solved(self, multiplier: Array, pull: Array, excess: Array | float) -> Change:
        outward = (self.sums(self.u * pull) - excess * (1 - 2 * self.slack)) / (1 - self.slack)
        u = (pull - self.spread(excess + outward) * self.u) / self.spread(multiplier)
        return Change(u, -outward * self.slack / multiplier)

    def moved(self, change: Change, length: float) -> tuple[Array, Array]:
        """A step along the surface would leave the ball, so it is bent back along the radius."""
        u, planned = self.u + length * change.u, self.slack + length * change.slack
        straight = planned - length**2 * self.sums(change.u**2) / 2
        slack = np.maximum(straight, planned.clip(max=0.5) * (1 - 2 * self.slack).clip(0.1))
        squares = self.sums(u * u)
        factors = np.sqrt((1 - 2 * slack).clip(0) / np.where(squares > 0, squares, 1.0))
        return u * self.spread(np.where(slack > straight, factors, 1.0)), slack
