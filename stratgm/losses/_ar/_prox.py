"""The prox and the hard values of a block of vertices, each by the cheapest method that works."""

from functools import partial

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._lag_packing import LagPacking
from stratgm.kernels._schur import gram
from stratgm.kernels._spectral_factor import spectral_factor
from stratgm.losses._ar import _newton
from stratgm.losses._ar._dual import dots, dual_point, interior
from stratgm.losses._ar._gradient import gradient_prox
from stratgm.losses._ar._lifting import is_positive, lift_into_cone
from stratgm.losses._ar._splitting import Splitting

BEST_ACCURACY = 1e-12
BARRIER_SHARE = 0.01  # of the accuracy
SPLITTING_BUDGET = 2000
VALUE_RESIDUAL = 1e-7  # of the splitting; the value's error is about its square


class VertexSolver:
    """Keeps each vertex's warm starts. ``rows`` are positions in the block."""

    def __init__(self, packing: LagPacking, C: Array, has_data: Array) -> None:
        self.packing, self.C, self.has_data = packing, C, has_data
        self.z = np.zeros((len(C), packing.size))
        self.barrier = np.full(len(C), _newton.COLD_BARRIER)
        self.splittings: dict[int, Splitting] = {}
        # After each failure the gradient method sits out twice as many calls as before.
        self.pause, self.waiting = np.ones(len(C), int), np.zeros(len(C), int)

    def prox(self, rows: Array, v: Array, step: Array, accuracy: float) -> Array:
        packing, accuracy = self.packing, max(accuracy, BEST_ACCURACY)
        y, done = v.copy(), ~np.isfinite(v.sum(axis=1))
        if len(empty := np.flatnonzero(~self.has_data[rows] & ~done)):
            done[empty] = is_positive(packing, v[empty])
        self.waiting[rows] -= 1
        if len(easy := np.flatnonzero(self.has_data[rows] & (self.waiting[rows] < 0) & ~done)):
            at, C = rows[easy], self.C[rows[easy]]
            start, budget = interior(packing, C, self.z[at]), _newton.rival_budget(packing, 4)
            y[easy], z, solved = gradient_prox(
                packing, C, v[easy], step[easy], start, accuracy, budget
            )
            done[easy], self.z[at[solved]] = solved, z[solved]
            self.pause[at] = np.where(solved, 1, np.minimum(2 * self.pause[at], 1024))
            self.waiting[at] = np.where(solved, 0, self.pause[at])
        if len(hard := np.flatnonzero(~done)):
            method = self._newton_prox if _newton.suits(packing) else self._splitting_prox
            # The projection is the same for every step.
            steps = np.where(self.has_data[rows[hard]], step[hard], 1.0)
            y[hard] = method(rows[hard], v[hard], steps, accuracy)
        return y

    def value(self, rows: Array, y: Array) -> tuple[Array, Array, Array]:
        """The loss, its multiplier z and the optimal X, at positive polynomials of any kind."""
        packing, C = self.packing, self.C[rows]
        if _newton.suits(packing):
            start = self.z[rows], self.barrier[rows]
            z, X, _ = _newton.newton(packing, C, np.ones(len(y)), y, np.zeros(len(y)), *start, 0.0)
            return -dual_point(packing, C, z)[0] - dots(y, z), z, X
        results = []
        for k, target in zip(rows, y[:, None], strict=True):
            splitting = self._splitting(k, target).fork()
            splitting.solve(partial(_constant, target), VALUE_RESIDUAL, 5 * SPLITTING_BUDGET)
            results.append((splitting.lagrangian(), splitting.z[0], splitting.X))
        value, z, X = map(np.array, zip(*results, strict=True))
        return value, z, X

    def _newton_prox(self, rows: Array, v: Array, step: Array, accuracy: float) -> Array:
        problem = self.packing, self.C[rows], 1.0 * self.has_data[rows], v, step
        start = self.z[rows], self.barrier[rows]
        z, _, self.barrier[rows] = _newton.newton(*problem, *start, BARRIER_SHARE * accuracy)
        self.z[rows] = z
        return v + step[:, None] * z

    def _splitting_prox(self, rows: Array, v: Array, step: Array, accuracy: float) -> Array:
        y = np.empty_like(v)
        for i, k in enumerate(rows):
            splitting = self._splitting(k, v[i, None])
            splitting.solve(partial(_towards, v[i], step[i]), accuracy, SPLITTING_BUDGET)
            y[i], self.z[k] = self.packing.sums(splitting.X[None])[0], splitting.z[0]
        return y

    def _splitting(self, k: int, y: Array) -> Splitting:
        if k not in self.splittings:
            packing = self.packing
            y = y + lift_into_cone(packing, y) * packing.identity
            X = gram(spectral_factor(packing, y))[0]
            self.splittings[k] = Splitting(packing, self.C[k], self.has_data[k], y, X)
        return self.splittings[k]


def _constant(target: Array, v: Array, step: float) -> Array:
    return target


def _towards(target: Array, variance: float, v: Array, step: float) -> Array:
    """The prox of ``|y - target|^2 / (2 variance)``."""
    return (variance * v + step * target) / (variance + step)
