"""Gradient methods on the smooth dual, with the step lengths of Barzilai and Borwein."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._lag_packing import LagPacking
from stratgm.losses._ar._dual import LinkPenalty, dots, dual_point, primal_point

ROUNDING = 1e-12  # of phi, relatively
# Steps that keep leaving the domain show that the optimum is on its boundary.
FREE_EXITS, EXIT_SHARE = 12, 0.25
RESERVE = 100  # iterations
REVIEW = 40  # steps between forecasts of how many more are needed
INTERIOR_POINT_COST = 800  # of a whole solve, in gradient steps


def before_newton(max_iter: int) -> int:
    """How many gradient steps leave enough of ``max_iter`` for Newton's method to finish."""
    return max(max_iter - RESERVE, min(max_iter, RESERVE))


class Pace:
    """Forecasts the gradient steps that are left, from the gain over the later half of a run."""

    def __init__(self, most_left: float) -> None:
        self.most_left = most_left
        self.least: list[float] = []

    def is_too_slow(self, point: "Iterate", goal: float) -> bool:
        """To be asked at every step. ``goal`` is the gap that is wanted."""
        least, count = self.least, len(self.least)
        least.append(min([point.slack + point.square, *least[-1:]]))
        if count % REVIEW or count < 2 * REVIEW or not least[-1] > 0:
            return False
        rate = np.log(least[count // 2] / least[-1]) / (count / 2)
        return not rate * self.most_left > max(np.log(least[-1] / goal), 1.0)


def gradient_prox(
    packing: LagPacking, C: Array, v: Array, step: Array, z: Array, accuracy: float, budget: int
) -> tuple[Array, Array, Array]:
    """Minimise ``phi(C + T(z)) + <v, z> + step |z|^2 / 2`` for each row, starting from z.

    Returns the prox, z, and which rows got there within the budget. ``D(B'B)`` is the exact prox
    of v minus the gradient, so the gradient's length bounds the error.
    """

    def evaluate(rows: Array, z: Array) -> tuple[Array, Array, Array]:
        phi, factor = dual_point(packing, C[rows], z)
        y, pull = primal_point(packing, factor), step[rows, None] * z
        return phi + dots(z, v[rows] + pull / 2), y, v[rows] + pull - y

    live, z = np.arange(len(v)), z.copy()
    value, y, gradient = evaluate(live, z)
    ceiling = value + ROUNDING * (packing.n + np.abs(value))
    length = 1 / (step + 2 * dots(y, y) / packing.n)
    exits, done = np.zeros(len(v)), np.zeros(len(v), bool)
    live = live[np.isfinite(value)]
    for iteration in range(budget):
        if not len(live):
            break
        move = -length[live, None] * gradient[live]
        value, new_y, new_gradient = evaluate(live, z[live] + move)
        good = value <= ceiling[live]
        exits[live] += np.isnan(value)
        length[live[~good]] /= 4

        rows, move, new_gradient = live[good], move[good], new_gradient[good]
        change = new_gradient - gradient[rows]
        z[rows] += move
        y[rows], gradient[rows] = new_y[good], new_gradient
        bend = dots(move, change)
        ratio = bend / dots(change, change) if iteration % 2 else dots(move, move) / bend
        length[rows] = np.where(bend > 0, ratio, length[rows])
        done[rows] = dots(new_gradient, new_gradient) <= accuracy**2 * dots(y[rows], y[rows])
        live = live[~done[live] & (exits[live] < FREE_EXITS + EXIT_SHARE * iteration)]
    return y, z, done


class Iterate(NamedTuple):
    z: Array
    bound: float  # the dual objective, which is below the optimum
    candidate: Array  # near D(B'B), with exact zeros
    slack: float  # g(candidate) - <z, candidate>: the part of its gap that is known
    square: float  # its squared distance from D(B'B), which the rest is proportional to


class Dual(Protocol):
    """A smooth function to minimise over the dual ball of a sum of norms."""

    @property
    def magnitude(self) -> float:
        """Of the terms that the function's value is a sum of."""

    def evaluate(self, z: Array) -> tuple[float, Array]:
        """The value, or NaN outside the domain, and the factors B."""

    def descent(self, z: Array, factor: Array) -> Array:
        """Minus the gradient."""

    def scale(self, descent: Array) -> Array:
        """For each norm, about the inverse of the Hessian's diagonal at the last `descent`."""

    def spread(self, per_norm: Array) -> Array: ...

    def prox(self, v: Array, steps: Array) -> Array: ...

    def penalty(self, y: Array) -> float: ...


class VertexDual:
    """phi for one vertex."""

    def __init__(self, packing: LagPacking, C: Array, penalty: LinkPenalty) -> None:
        self.packing, self.C, self.links, self.magnitude = packing, C, penalty, float(packing.n)

    def evaluate(self, z: Array) -> tuple[float, Array]:
        phi, factor = dual_point(self.packing, self.C, z)
        return phi[0], factor

    def descent(self, z: Array, factor: Array) -> Array:
        return primal_point(self.packing, factor)

    def scale(self, descent: Array) -> Array:
        return 1 / self.packing.link_products(descent[0, self.packing.diagonal])

    def spread(self, per_norm: Array) -> Array:
        return self.links.layout._per_column(per_norm)

    def prox(self, v: Array, steps: Array) -> Array:
        return self.links.prox(v, steps)

    def penalty(self, y: Array) -> float:
        return self.links.value(y)


def projected_gradient(dual: Dual, z: Array) -> Iterator[Iterate]:
    """Minimise a dual from z; end if that jams.

    Each link's step is scaled by the diagonal of the Hessian. The search is not monotone, and
    the long step gives way to the least of the recent short ones when the two disagree
    (the adaptive rule known as ABBmin), so that nearly every first trial is accepted.
    """
    phi, factor = dual.evaluate(z)
    if np.isnan(phi):
        return
    y, spread = dual.descent(z, factor), dual.spread
    del factor
    recent, short_steps = deque([phi], maxlen=10), deque[float](maxlen=3)
    length, longest, switch, exits, iteration = 0.25, 1.0, 0.5, 0, 0
    # A generator keeps its variables, so each large one is dropped after its last use.
    while True:
        if iteration & (iteration - 1) == 0:
            scale = dual.scale(y)
        iteration += 1
        # Moreau's identity gives the projected step and a sparse primal point from one prox.
        steps = spread(length * scale)
        candidate = dual.prox(y + z / steps, 1 / (length * scale))
        error = y - candidate
        move = steps * error
        descent = float(np.vdot(move, y))
        # The loss's Hessian is the inverse of phi's, which the longest step has sampled.
        square = float(np.vdot(move, error)) * longest / length
        del steps, error
        slack = max(dual.penalty(candidate) - float(np.vdot(z, candidate)), 0.0)
        yield Iterate(z, -phi, candidate, slack, square)

        ceiling = max(recent) + ROUNDING * (dual.magnitude + abs(phi))
        for _ in range(30):
            phi, factor = dual.evaluate(z + move)
            if phi <= ceiling - 1e-4 * descent:
                break
            del factor
            exits += bool(np.isnan(phi))
            move, descent = move / 3, descent / 3
        else:
            return
        z = z + move
        change, y = y, dual.descent(z, factor)
        change -= y
        change *= move != 0  # links that did not move say nothing about the face's curvature
        bend = float(np.vdot(move, change))
        if not bend > 0 or exits > FREE_EXITS + EXIT_SHARE * iteration:
            return
        recent.append(phi)
        steps = spread(scale)
        long = float(np.vdot(move, move / steps)) / bend
        longest = max(longest, long)
        short_steps.append(bend / float(np.vdot(change, change * steps)))
        del factor, change, steps
        if short_steps[-1] < switch * long:
            length, switch = min(short_steps), switch / 1.1
        else:
            length, switch = long, switch * 1.1
