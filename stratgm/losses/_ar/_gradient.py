"""Gradient methods on the smooth dual, with the step lengths of Barzilai and Borwein."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._lag_packing import LagPacking
from stratgm.losses._ar._dual import LinkPenalty, dots, dual_point, primal_point

ROUNDING = 1e-12  # of phi, relatively
# Steps that keep leaving the domain show that the optimum is on its boundary.
FREE_EXITS, EXIT_SHARE = 12, 0.25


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


def projected_gradient(
    packing: LagPacking, C: Array, penalty: LinkPenalty, z: Array
) -> Iterator[Iterate]:
    """Minimise phi over the penalty's dual ball, for one vertex; end if that jams.

    Each link's step is scaled by the diagonal of the Hessian. The search is not monotone, and
    the long step gives way to the least of the recent short ones when the two disagree
    (the adaptive rule known as ABBmin), so that nearly every first trial is accepted.
    """
    phi, factor = dual_point(packing, C, z)
    if np.isnan(phi[0]):
        return
    y, spread = primal_point(packing, factor), penalty.layout._per_column
    del factor
    recent, short_steps = deque([phi[0]], maxlen=10), deque[float](maxlen=3)
    length, longest, switch, exits, iteration = 0.25, 1.0, 0.5, 0, 0
    # A generator keeps its variables, so each large one is dropped after its last use.
    while True:
        if iteration & (iteration - 1) == 0:
            scale = 1 / packing.link_products(y[0, packing.diagonal])
        iteration += 1
        # Moreau's identity gives the projected step and a sparse primal point from one prox.
        steps = spread(length * scale)
        candidate = penalty.prox(y + z / steps, 1 / (length * scale))
        error = y - candidate
        move = steps * error
        descent = float(np.vdot(move, y))
        # The loss's Hessian is the inverse of phi's, which the longest step has sampled.
        square = float(np.vdot(move, error)) * longest / length
        del steps, error
        slack = max(penalty.value(candidate) - float(np.vdot(z, candidate)), 0.0)
        yield Iterate(z, -phi[0], candidate, slack, square)

        ceiling = max(recent) + ROUNDING * (packing.n + abs(phi[0]))
        for _ in range(30):
            phi, factor = dual_point(packing, C, z + move)
            if phi[0] <= ceiling - 1e-4 * descent:
                break
            del factor
            exits += bool(np.isnan(phi[0]))
            move, descent = move / 3, descent / 3
        else:
            return
        change, y, z = y, primal_point(packing, factor), z + move
        change -= y
        change *= move != 0  # links that did not move say nothing about the face's curvature
        bend = float(np.vdot(move, change))
        if not bend > 0 or exits > FREE_EXITS + EXIT_SHARE * iteration:
            return
        recent.append(phi[0])
        steps = spread(scale)
        long = float(np.vdot(move, move / steps)) / bend
        longest = max(longest, long)
        short_steps.append(bend / float(np.vdot(change, change * steps)))
        del factor, change, steps
        if short_steps[-1] < switch * long:
            length, switch = min(short_steps), switch / 1.1
        else:
            length, switch = long, switch * 1.1
