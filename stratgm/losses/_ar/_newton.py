"""A barrier method on the dual, with dense Newton steps.

It minimises ``-a log det W - mu log det V_11 + <v, z> + step |z|^2 / 2`` as mu falls, where
``V = C + T(z)`` and ``a = max(1, mu)``. Then ``X = a B'B + mu inv(V_11)`` is within ``mu n p`` of
optimal, whatever its rank. A vertex without data has ``a = mu``, which leaves a plain barrier.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from stratgm._typing import Array
from stratgm.kernels._lag_packing import LagPacking
from stratgm.kernels._schur import gram, inverse_root, structured_hessian
from stratgm.losses._ar._dual import LinkPenalty, dots, interior

LARGEST_SIZE = 1300  # of d; beyond it splitting is usually faster
HESSIAN_ENTRIES = 2**21  # held at one time
COLD_BARRIER, LEAST_BARRIER = 0.1, 1e-12
BARRIER_FACTOR = 30.0
MOST_STEPS = 200


def suits(packing: LagPacking) -> bool:
    return packing.size <= LARGEST_SIZE


def rival_budget(packing: LagPacking, n_steps: int) -> int:
    """How many gradient steps take about as long as this many Newton steps."""
    return int(n_steps * min(6 + packing.size**2 / 5000, 500))


class Central(NamedTuple):
    """A point near the central path, for each row."""

    z: Array
    X: Array
    barrier: Array


def newton(
    packing: LagPacking,
    C: Array,
    has_data: Array,
    v: Array,
    step: Array,
    z: Array,
    barrier: Array,
    last_barrier: float,
    penalty: LinkPenalty | None = None,
) -> Central:
    """Follow the path from z and ``barrier`` to ``last_barrier``; the prox is ``v + step z``.

    With a penalty, which is for one row, that is ``penalty.prox(v + step z, step)``, the prox of
    the loss and the penalty together.
    """
    last_barrier = max(last_barrier, LEAST_BARRIER)
    shape = len(z), packing.order, packing.order
    result = Central(interior(packing, C, z), np.zeros(shape), np.maximum(barrier, last_barrier))
    length = max(1, HESSIAN_ENTRIES // packing.size**2)
    for first in range(0, len(z), length):
        rows = slice(first, first + length)
        path = _Path(packing, C[rows], has_data[rows], v[rows], step[rows], penalty)
        path.follow(result.z[rows], result.X[rows], result.barrier[rows], last_barrier)
    return result


class _Path:
    def __init__(
        self,
        packing: LagPacking,
        C: Array,
        has_data: Array,
        v: Array,
        step: Array,
        penalty: LinkPenalty | None,
    ) -> None:
        self.packing, self.C, self.has_data = packing, C, has_data
        self.v, self.step, self.penalty = v, step, penalty

    def follow(self, z: Array, X: Array, barrier: Array, last_barrier: float) -> None:
        """Update z, X and the barrier in place."""
        live = np.arange(len(z))
        roots, logs = self._factor(live, z)
        # The Hessian lags one step behind a change of mu, which makes that step the path's tangent.
        lagging, entering = barrier.copy(), np.ones(len(z), bool)
        last_decrement = np.full(len(z), np.inf)
        for _ in range(MOST_STEPS):
            mu = barrier[live]
            move, decrement, X[live] = self._direction(
                live, z[live], roots[live], mu, lagging[live]
            )
            length = self._search(live, z, roots, logs, mu, move, decrement)
            centred = (decrement <= mu) & (length == 1)
            # The last step must be well inside the region of quadratic convergence, or in rounding.
            tight = (decrement <= 1e-3 * mu) | (decrement >= last_decrement[live] / 2)
            finished = centred & tight & (mu <= last_barrier) & (lagging[live] == mu)
            # A warm start that is far off would crawl along the boundary, so back away from it.
            far = entering[live] & (length < 1) & (lagging[live] == mu)
            far &= decrement > (BARRIER_FACTOR + self.packing.order) * mu
            lagging[live], last_decrement[live] = mu, np.where(centred, decrement, np.inf)
            entering[live] &= ~centred
            raised = np.minimum(decrement / BARRIER_FACTOR, 100 * mu)
            lowered = np.maximum(mu / BARRIER_FACTOR, last_barrier)
            barrier[live] = np.where(far, raised, np.where(centred, lowered, mu))
            live = live[~finished & ((length > 0) | far)]
            if not len(live):
                return

    def _factor(self, rows: Array, z: Array) -> tuple[Array, Array]:
        return inverse_root(self.packing.add_toeplitz(self.C[rows], z), self.packing.order)

    def _direction(
        self, rows: Array, z: Array, roots: Array, mu: Array, lagging: Array
    ) -> tuple[Array, Array, Array]:
        """The Newton step, its squared decrement, and X as the step's linear model has it."""
        packing, step = self.packing, self.step[rows]
        K, G = gram(roots[:, : packing.n]), gram(roots[:, packing.n :])
        has_data = self.has_data[rows]
        X = np.maximum(has_data, mu)[:, None, None] * K + mu[:, None, None] * G
        P, Q = np.maximum(has_data, lagging)[:, None, None] * K, K + 2 * G
        R = lagging[:, None, None] * G
        hessian = structured_hessian(P, Q, R, G, packing.columns, packing.size)
        hessian /= np.outer(packing.scale, packing.scale)
        y = self.v[rows] + step[:, None] * z
        diagonal = np.einsum("kii->ki", hessian)
        diagonal *= 1 + 1e-15
        if self.penalty is None:
            diagonal += step[:, None]
        else:
            self.penalty.add_jacobian(hessian[0], y, step[0])
            y = self.penalty.prox(y, step[0])
        descent = packing.sums(X) - y
        move = _solve(hessian, descent)
        change = packing.toeplitz(move)
        change = P @ change @ Q + R @ change @ G
        return move, np.abs(dots(move, descent)), X - (change + change.swapaxes(1, 2)) / 2

    def _search(
        self,
        live: Array,
        z: Array,
        roots: Array,
        logs: Array,
        mu: Array,
        move: Array,
        decrement: Array,
    ) -> Array:
        """Backtrack, and move z and its factors. Return the step lengths; 0 for a failure."""
        n, length, todo = self.packing.n, np.ones(len(live)), np.arange(len(live))
        for _ in range(40):
            rows, shift = live[todo], length[todo, None] * move[todo]
            new_roots, new_logs = self._factor(rows, z[rows] + shift)
            gain = new_logs - logs[rows]
            rise = self._term_change(rows, z[rows], shift) - mu[todo] * gain[:, n:].sum(axis=1)
            rise -= np.maximum(self.has_data[rows], mu[todo]) * gain[:, :n].sum(axis=1)
            expected = length[todo] * decrement[todo]
            # A decrease this small is lost in rounding.
            good = (rise <= -0.1 * expected) | ((expected < 1e-11) & (rise < 1e-10))
            kept = rows[good]
            z[kept] += shift[good]
            roots[kept], logs[kept] = new_roots[good], new_logs[good]
            todo = todo[~good]
            if not len(todo):
                return length
            length[todo] /= 2
        length[todo] = 0.0
        return length

    def _term_change(self, rows: Array, z: Array, shift: Array) -> Array:
        step = self.step[rows, None]
        y = self.v[rows] + step * z
        if self.penalty is None:
            return dots(shift, y + step * shift / 2)
        before, after = (self.penalty.prox(u, step[0, 0]) for u in (y, y + step * shift))
        return dots(after - before, after + before) / (2 * step[0, 0])


def _solve(hessian: Array, rhs: Array) -> Array:
    """Solve each system, also where rounding has made it indefinite or singular."""
    if rhs.shape[1] <= 40:
        try:
            return np.linalg.solve(hessian, rhs[:, :, None])[:, :, 0]
        except np.linalg.LinAlgError:
            pass
    solution = np.zeros_like(rhs)
    for k, matrix in enumerate(hessian):
        for ridge in 1e-14 * 100.0 ** np.arange(7):
            _, found, failed = lapack.dposv(matrix.T, rhs[k], lower=1)
            if not failed:
                solution[k] = found
                break
            matrix[np.diag_indices(len(matrix))] *= 1 + ridge
    return solution
