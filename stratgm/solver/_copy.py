"""One term's copy of the parameter, within a block of columns."""

from collections.abc import Callable

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._mixing import (
    add_reflection,
    add_rescaled,
    disagreement,
    dual_product,
    movement,
    rescale,
)
from stratgm.penalties._splits import Split
from stratgm.solver._anderson import History


class Copy:
    """One split's share of the state: with ties R, ``u = sqrt(R) (p + y / R)``.

    p is the result of the prox and y the subgradient there.
    """

    p: Array

    def __init__(self, split: Split, memory: int) -> None:
        shape = len(split.rho), len(split.scale)
        self.split, self.history = split, History(shape[0] * shape[1], memory)
        self.u = self.history.state.reshape(shape)
        self.root_scale = np.sqrt(split.scale)
        self.anchors = np.zeros((2, *shape), np.float32)  # scaled p and y at the last review

    def set_rho(self, rho: Array) -> None:
        self.split.rho, self.root_rho = rho, np.sqrt(rho)

    def scaled(self, a: Array) -> Array:
        return rescale(a, self.root_rho, self.root_scale)

    def unscaled(self, a: Array) -> Array:
        return rescale(a, 1 / self.root_rho, 1 / self.root_scale)

    def movement(self) -> Array:
        """How far each row of p and y has moved since the last call, as in the kernel."""
        return movement(self.p, self.u, self.root_rho, self.root_scale, self.anchors)

    def change_rho(self, rho: Array) -> None:
        """Keep p and y, so that p is still the prox of the state."""
        factor = np.sqrt(rho / self.split.rho)[:, None]
        primal = self.scaled(self.p)
        self.u -= primal
        self.u /= factor
        primal *= factor
        self.anchors[0], self.anchors[1] = primal, self.u
        self.u += primal
        self.set_rho(rho)

    def place(self, p: Array, y: Array | None) -> None:
        self.p = p
        self.u[:] = self.scaled(p)
        if y is not None:
            self.u += self.unscaled(y)

    def magnitude(self) -> float:
        """A bound on the entries of u and of the scaled p."""
        u, p = (max(a.max(), -a.min()) for a in (self.u, self.p))
        return max(u, p * self.root_rho.max() * self.root_scale.max())

    def add_reflection(self, out: Array) -> None:
        self._add(out, add_reflection, self.p, self.u, self.root_rho)

    def add_residual(self, out: Array) -> None:
        """Add ``A' R (A z - p)``."""
        self._add(out, add_rescaled, self.residual, self.history.unit * self.root_rho)

    def _add(self, out: Array, kernel: Callable[..., None], *args: Array) -> None:
        """Add the transpose of A, applied to what the kernel adds."""
        rows = out if self.split.edges is None else np.zeros(self.u.shape)
        kernel(rows, *args, self.root_scale)
        if rows is not out:
            self.split.add_transpose(out, rows)

    def record(self, z: Array, slot: int, filled: int, relaxation: float) -> Array:
        rows = self.root_rho / self.history.unit
        residual = disagreement(self.split.apply(z), self.p, rows, self.root_scale)
        return self.history.record(residual.ravel(), slot, filled, relaxation)

    @property
    def residual(self) -> Array:
        return self.history.residual.reshape(self.u.shape)

    def dual_product(self) -> float:
        """``y . (A z - p)``."""
        product = dual_product(self.p, self.u, self.root_rho, self.root_scale, self.residual)
        return self.history.unit * product
