"""Safeguarded Anderson acceleration of the ADMM iteration.

The vectors live in the column blocks, where each copy has a `History`. The coordinator's
`Anderson` sees only their inner products and decides on the next step.
"""

from dataclasses import dataclass

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._mixing import extrapolate, record

RELAXATION = 1.7
REGULARIZATION = 1e-10
# An accelerated step is undone when it raises the least residual so far by this factor.
TOLERATED_RISE = 2.0


class History:
    """A state, and the last few changes of its plain step and of its residual.

    Residuals and changes are in single precision, as multiples of ``unit``, a power of two that
    keeps them in range. The residual takes the place of the oldest change.
    """

    def __init__(self, size: int, memory: int) -> None:
        self.state, self.unit = np.zeros(size), 1.0
        self.changes = np.zeros((2, memory, size), np.float32)

    def record(self, residual: Array, slot: int, filled: int, relaxation: float) -> Array:
        spare = (slot + (filled > 0)) % self.changes.shape[1]
        products = record(self.state, residual, relaxation, *self.changes, slot, filled, spare)
        self.residual = self.changes[1, spare]
        products[:-2] *= self.unit**2
        products[-1] *= self.unit**2
        return products

    def advance(self, gamma: Array | None, slot: int, relaxation: float) -> float:
        """Take the step, or with ``gamma=None`` go back to where the plain step led."""
        is_undone = gamma is None
        if gamma is None:
            gamma = np.eye(slot + 1)[slot]
        steps = self.changes[0]
        length = extrapolate(self.state, self.residual, self.unit, relaxation, steps, gamma, slot)
        return 0.0 if is_undone else length


@dataclass
class Products:
    """The inner products from `History.record`, summed over the column blocks."""

    values: Array

    @property
    def residual(self) -> float:
        return float(np.sqrt(self.values[-3]))

    @property
    def state(self) -> float:
        return float(np.sqrt(self.values[-2]))


class Anderson:
    def __init__(self, memory: int, relaxation: float) -> None:
        self.memory, self.relaxation = memory, relaxation
        self.gram = np.zeros((memory, memory))
        self.lengths = np.zeros(memory)
        self.restart()

    def restart(self) -> None:
        """Forget the history, as when the map that is iterated has changed."""
        self.steps = 0
        self.least = np.inf

    def position(self) -> tuple[int, int, float]:
        """The arguments of `History.record`."""
        return max(self.steps - 1, 0) % self.memory, min(self.steps, self.memory), self.relaxation

    def rejects(self, products: Products) -> bool:
        return self.steps > 1 and not products.residual <= TOLERATED_RISE * self.least

    def next_step(self, products: Products) -> tuple[Array | None, int, float]:
        """The arguments of `History.advance`."""
        slot, n, _ = self.position()
        if self.rejects(products):
            self.restart()
            return None, slot, self.relaxation
        self.least = min(self.least, products.residual)
        gamma: Array = np.zeros(n)
        if n:
            self.gram[slot, :n] = self.gram[:n, slot] = products.values[n : 2 * n]
            self.lengths[slot] = products.values[-1]
            gram = self.gram[:n, :n]
            # Damping by the lengths of the steps bounds gamma when the residual hardly changes.
            damping = REGULARIZATION * (gram.diagonal() + self.lengths[:n]) + np.finfo(float).tiny
            gamma = np.linalg.solve(gram + np.diag(damping), products.values[:n])
        self.steps += 1
        return gamma, self.position()[0], self.relaxation
