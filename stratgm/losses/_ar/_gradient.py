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
    allowed = accuracy**2 * dots(y, y)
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
        done[rows] = dots(new_gradient, new_gradient) <= allowed[rows]
        live = live[~done[live] & (exits[live] < FREE_EXITS + EXIT_SHARE * iteration)]
    return y, z, done


class Iterate(NamedTuple):
    z: Array
    bound: float  # the dual objective, which is below the optimum
    factor: Array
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
    y = primal_point(packing, factor)
    recent, short_steps = deque([phi[0]], maxlen=10), deque[float](maxlen=3)
    length, longest, switch, exits, iteration = 0.25, 1.0, 0.5, 0, 0
    while True:
        if iteration & (iteration - 1) == 0:
            diagonal = y[0, : packing.order : packing.lags + 1]
            link_scale = 1 / (diagonal[packing.link_rows] * diagonal[packing.link_cols])
            scale = penalty.layout._per_column(link_scale)
        iteration += 1
        # Moreau's identity gives the projected step and a sparse primal point from one prox.
        steps = length * scale
        candidate = penalty.prox(y + z / steps, 1 / (length * link_scale))
        error = y - candidate
        move = steps * error
        descent = float(np.vdot(move, y))
        slack = max(penalty.value(candidate) - float(np.vdot(z, candidate)), 0.0)
        # The loss's Hessian is the inverse of phi's, which the longest step has sampled.
        square = float(np.vdot(move, error)) * longest / length
        yield Iterate(z, -phi[0], factor, candidate, slack, square)

        ceiling = max(recent) + ROUNDING * (packing.n + abs(phi[0]))
        for _ in range(30):
            phi, factor = dual_point(packing, C, z + move)
            if phi[0] <= ceiling - 1e-4 * descent:
                break
            exits += bool(np.isnan(phi[0]))
            move, descent = move / 3, descent / 3
        else:
            return
        previous, y, z = y, primal_point(packing, factor), z + move
        # Links that did not move say nothing about the curvature along the face.
        change = (previous - y) * (move != 0)
        bend = float(np.vdot(move, change))
        if not bend > 0 or exits > FREE_EXITS + EXIT_SHARE * iteration:
            return
        recent.append(phi[0])
        long = float(np.vdot(move, move / scale)) / bend
        longest = max(longest, long)
        short_steps.append(bend / float(np.vdot(change, change * scale)))
        if short_steps[-1] < switch * long:
            length, switch = min(short_steps), switch / 1.1
        else:
            length, switch = long, switch * 1.1
