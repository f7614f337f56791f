"""Curvature learnt from gradients, for the prox of a loss that gives no more than those.

What is learnt is the curvature of the loss itself, so it stays true when the step changes.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stratgm._typing import Array
from stratgm.losses._descent import Descent, dots, norms, solve_shifted

if TYPE_CHECKING:
    from stratgm.losses._base import Loss

MOST_FOR_FULL_MEMORY = 100  # parameters per vertex
MEMORY = 24
# BFGS soon mends a curvature that is too low, but is slow to mend one that is too high.
FIRST_SHARE = 1e-3


def prox_from_gradient(loss: Loss, v: Array, step: Array, accuracy: float) -> Array:
    method = FullMemory if loss.layout.size <= MOST_FOR_FULL_MEMORY else LimitedMemory
    return method.of(loss).prox(loss, v, step, accuracy)


class _QuasiNewton(Descent):
    def _is_informative(self, members: Array, moved: Array) -> Array:
        return norms(moved) > 1e-12 * norms(self.x[members])

    def _free(self, members: Array, gradient: Array) -> Array:
        return (self.walls[members] == 0) | (gradient != 0)

    def _caution(self, members: Array, step: Array, gradient: Array) -> Array:
        """The share of the gradient to go along while nothing is known of the curvature."""
        reach = np.maximum(norms(self.x[members]), 1.0)
        return np.where(step > 0, np.minimum(1.0, reach / norms(gradient)), 1.0)


class FullMemory(_QuasiNewton):
    """BFGS with one matrix per vertex."""

    def __init__(self, loss: Loss) -> None:
        super().__init__(loss)
        self.hessians = np.zeros((*self.x.shape, self.x.shape[1]))
        self.known = np.zeros(len(self.x), bool)

    def learn(self, members: Array, moved: Array, turned: Array, slow: Array) -> None:
        useful = self._is_informative(members, moved)
        useful &= self.known[members] | (dots(moved, turned) > 0)
        members, s, y = members[useful], moved[useful], turned[useful]
        B, new = self.hessians[members], ~self.known[members]
        B[new] = (FIRST_SHARE * dots(s, y) / dots(s, s))[new, None, None] * np.eye(s.shape[1])
        expected = np.einsum("kij,kj->ki", B, s)
        before, now = dots(s, expected), dots(s, y)
        # Powell's damping keeps B positive where the loss is flat.
        share = np.where(now < 0.01 * before, 0.99 * before / (before - now), 1.0)[:, None]
        y = share * y + (1 - share) * expected
        B += y[:, :, None] * (y / dots(s, y)[:, None])[:, None]
        B -= expected[:, :, None] * (expected / before[:, None])[:, None]
        sound = (before > 0) & np.isfinite(B).all(axis=(1, 2))
        self.hessians[members], self.known[members] = np.where(sound[:, None, None], B, 0.0), sound

    def direction(self, loss: Loss, members: Array, step: Array, gradient: Array) -> Array:
        hessians = self.hessians[members]
        if self.walls.any():
            free = self._free(members, gradient)
            hessians *= free[:, :, None] & free[:, None]
        direction = solve_shifted(hessians, step, gradient)
        lost = ~self.known[members] | ~(dots(direction, gradient) <= 0)
        if lost.any():
            self.known[members[lost]] = False
            direction[lost] = (-self._caution(members, step, gradient)[:, None] * gradient)[lost]
        return direction


class LimitedMemory(_QuasiNewton):
    """BFGS from the last few steps."""

    def __init__(self, loss: Loss) -> None:
        super().__init__(loss)
        self.moved = np.zeros((MEMORY, *self.x.shape))
        self.turned = np.zeros_like(self.moved)
        self.learnt = np.zeros(len(self.x), int)

    def learn(self, members: Array, moved: Array, turned: Array, slow: Array) -> None:
        useful = self._is_informative(members, moved)
        members = members[useful]
        slot = self.learnt[members] % len(self.moved)
        self.moved[slot, members], self.turned[slot, members] = moved[useful], turned[useful]
        self.learnt[members] += 1

    def direction(self, loss: Loss, members: Array, step: Array, gradient: Array) -> Array:
        learnt, memory = self.learnt[members], len(self.moved)
        slots = (learnt - 1 - np.arange(np.clip(learnt.max(), 1, memory))[:, None]) % memory
        s = self.moved[slots, members]  # (pairs, members, d), the newest first
        y = s + step[:, None] * self.turned[slots, members]
        if self.walls.any():
            free = self._free(members, gradient)
            s, y = s * free, y * free
        overlap = dots(s, y)
        valid = overlap > 0.5 * dots(s, s)  # phi's curvature is at least 1
        inverse = np.where(valid, 1 / overlap, 0.0)
        q, shares = -gradient, np.empty(overlap.shape)
        for i in range(len(s)):
            shares[i] = inverse[i] * dots(s[i], q)
            q -= shares[i][:, None] * y[i]
        cautious = self._caution(members, step, gradient)
        q *= np.where(valid[0], overlap[0] / dots(y[0], y[0]), cautious)[:, None]
        for i in reversed(range(len(s))):
            q += (shares[i] - inverse[i] * dots(y[i], q))[:, None] * s[i]
        return q
