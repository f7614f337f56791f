"""Douglas-Rachford splitting on X, for one vertex of any size and rank.

The terms ``tr(C X)`` on the semidefinite cone, ``-log det S`` and ``g(y)`` each have a prox in
closed form, and so has the constraint ``S = X_00, y = D(X)`` that joins them.
"""

import copy
from collections.abc import Callable

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._lag_packing import LagPacking
from stratgm.kernels._lapack import map_eigenvalues

MEMORY = 12  # of the Anderson acceleration
REVIEW = 40  # iterations before rho is first reviewed

Prox = Callable[[Array, float], Array]


class Splitting:
    """The state is one vector that holds X, S and y, as ``point + multiplier / rho``."""

    def __init__(self, packing: LagPacking, C: Array, has_data: bool, y: Array, X: Array) -> None:
        """C and the first X have shape (order, order), and y has shape (1, d)."""
        n = packing.n
        self.packing, self.C, self.has_data = packing, C, has_data
        self.rho = float((n / X[:n, :n].trace()) ** 2)
        self.point = np.concatenate([X.ravel(), X[:n, :n].ravel(), y.ravel()])
        self.multiplier = np.zeros_like(self.point)
        self.residual = np.inf  # relative to the point
        self._copies = np.ones_like(C)
        self._copies[:n, :n] = 2.0
        ones = np.ones((1, packing.size))
        self._pivots = 1 + packing.sums(packing.toeplitz(ones) / self._copies)
        self._count, self._due, self._anchor = 0, REVIEW, (self.point, self.multiplier)
        self.restart()

    @property
    def X(self) -> Array:
        return self._parts(self.point)[0]

    @property
    def y(self) -> Array:
        return self._parts(self.point)[2]

    @property
    def z(self) -> Array:
        """A subgradient of g at y."""
        return self._parts(self.multiplier)[2]

    def restart(self) -> None:
        """Forget the acceleration's history, as is needed when g has changed."""
        self._state = self.point + self.multiplier / self.rho
        self._last: tuple[Array, Array, float] | None = None
        self._filled = 0
        self._images = self._changes = self._gram = np.empty((0, 0))

    def fork(self) -> "Splitting":
        """A copy that starts from the same point, for another g."""
        other = copy.copy(self)
        other._count, other._due, other._anchor = 0, REVIEW, (self.point, self.multiplier)
        other.restart()
        return other

    def solve(self, prox: Prox, accuracy: float, budget: int) -> None:
        """Iterate until the residual is small, and keep no more than the next call needs."""
        for _ in range(budget):
            self.advance(prox)
            if self.residual <= accuracy:
                break
        self.restart()

    def advance(self, prox: Prox) -> None:
        """One iteration. ``prox(v, step)`` is that of g."""
        state, point = self._state, self._prox(self._state, prox)
        change = self._project(2 * point - state) - point
        size = float(np.linalg.norm(change))
        if self._last is not None and self._filled and not size <= 2 * self._last[2]:
            self._state, self._last, self._filled = self._last[0], None, 0
            return
        self.point, self.multiplier = point, self.rho * (state - point)
        self.residual = size / max(float(np.linalg.norm(point)), 1e-3)
        self._count += 1
        if self._count < self._due or not self._review():
            self._state = self._extrapolate(state + 1.5 * change, change, size)

    def lagrangian(self) -> float:
        """``tr(C X) - log det S``, corrected so that its error is of second order."""
        X, S, y = self._parts(self.point)
        n = len(S)
        value = np.vdot(self.C, X) - np.linalg.slogdet(S)[1]
        value += np.vdot(np.linalg.inv(S), S - X[:n, :n])
        return float(value + np.vdot(self.z, self.packing.sums(X[None]) - y))

    def _parts(self, vector: Array) -> tuple[Array, Array, Array]:
        n, order = self.packing.n, self.packing.order
        X, S, y = np.split(vector, [order**2, order**2 + n**2])
        return X.reshape(order, order), S.reshape(n, n), y[None]

    def _prox(self, state: Array, prox: Prox) -> Array:
        X, S, y = self._parts(state)
        step = 1 / self.rho
        values, vectors = np.linalg.eigh(X - step * self.C)
        root = vectors[:, values > 0] * np.sqrt(values[values > 0])
        if self.has_data:
            values, vectors = np.linalg.eigh(S)
            vectors *= np.sqrt(map_eigenvalues(values, np.array(step)))
            S = vectors @ vectors.T
        return np.concatenate([(root @ root.T).ravel(), S.ravel(), prox(y, step).ravel()])

    def _project(self, vector: Array) -> Array:
        X, S, y = self._parts(vector)
        packing, n = self.packing, len(S)
        X[:n, :n] = (X[:n, :n] + S) / 2
        excess = (packing.sums(X[None]) - y) / self._pivots
        X -= packing.toeplitz(excess)[0] / self._copies
        S[:] = X[:n, :n]
        y += excess
        return vector

    def _review(self) -> bool:
        """Make the point and the multiplier move equally far; say whether rho changed."""
        now = self.point, self.multiplier
        primal, dual = (np.linalg.norm(a - b) for a, b in zip(now, self._anchor, strict=True))
        self._anchor, self._due = now, self._count + REVIEW + self._count // 4
        if not primal > 0 < dual or 0.5 < dual / primal / self.rho < 2:
            return False
        self.rho *= float(np.clip(dual / primal / self.rho, 0.1, 10) ** 0.7)
        self.restart()
        return True

    def _extrapolate(self, image: Array, change: Array, size: float) -> Array:
        last, self._last = self._last, (image, change, size)
        if last is None:
            return image
        if not self._gram.size:
            self._images, self._changes = np.empty((2, MEMORY, len(image)))
            self._gram = np.empty((MEMORY, MEMORY))
        slot, self._filled = self._filled % MEMORY, self._filled + 1
        used = min(self._filled, MEMORY)
        self._images[slot], self._changes[slot] = image - last[0], change - last[1]
        changes, gram = self._changes[:used], self._gram[:used, :used]
        gram[slot] = gram[:, slot] = changes @ changes[slot]
        ridge = (1e-10 * gram.trace() + 1e-8 * size**2 + np.finfo(float).tiny) * np.eye(used)
        return image - np.linalg.solve(gram + ridge, changes @ change) @ self._images[:used]
