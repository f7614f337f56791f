"""The dual of an autoregressive fit to one or more vertices, and its best feasible points.

With a `DualForm`, it is to minimise ``sum(m_k phi(C_k + T(z_k))) + |u_smooth|^2 / 2``
over u in its balls, where ``m_k z_k`` is vertex k's part of ``A'u``. All is in the balanced units
of the loss.
"""

from itertools import chain

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._lag_packing import LagPacking
from stratgm.kernels._spectral_factor import spectral_factor
from stratgm.losses._ar._curvature import moved_to
from stratgm.losses._ar._dual import dots, dual_point, primal_point
from stratgm.losses._ar._lifting import factor_of, factor_value, feasible_near
from stratgm.penalties._dual_form import SMOOTH, DualForm

STABLE_SHARE = 0.3  # of the gap, that the stable factors may add without a search for better


class JointDual:
    """Offers `projected_gradient` what it needs of a dual.

    Attributes
    ----------
    y, objective
        The best point, of shape (K, d) and with exact zeros, and a feasible X's objective there.
    u, bound
        The best dual point, and its objective.
    X : dict
        That X, at the vertices where it is not the product of y's stable factor.
    """

    def __init__(
        self,
        packing: LagPacking,
        C: Array,
        weights: Array,
        form: DualForm,
        tol: float,
        offset: float,
    ) -> None:
        """Gaps are relative to the objective with ``offset`` added to each vertex's loss."""
        self.packing, self.C, self.weights, self.form = packing, C, weights, form
        self.tol, self.offset = tol, offset * float(weights.sum())
        self.magnitude = self.packing.n * float(self.weights.sum())
        self.y, self.u = np.zeros(self.form.shape), np.zeros(self.form.A.shape[0])
        self.latest = self.y  # D(B'B) at the last `descent`
        self.objective, self.bound = np.inf, -np.inf
        self.X: dict[int, Array] = {}

    @property
    def gap(self) -> float:
        return max(self.objective - self.bound, 0.0)

    @property
    def size(self) -> float:
        return max(1.0, abs(self.bound + self.offset)) if np.isfinite(self.bound) else 1.0

    @property
    def converged(self) -> bool:
        return self.gap <= self.tol * self.size

    def force(self, u: Array) -> Array:
        """z."""
        return (self.form.transpose @ u).reshape(self.form.shape) / self.weights[:, None]

    def evaluate(self, u: Array) -> tuple[float, Array]:
        phi, factor = dual_point(self.packing, self.C, self.force(u))
        return float(self.weights @ phi) + self.form.square(u), factor

    def descent(self, u: Array, factor: Array) -> Array:
        self.latest = primal_point(self.packing, factor)
        x, smooth = self.form.A @ self.latest.ravel(), self.form.rows[SMOOTH]
        x[smooth] -= u[smooth]
        return x

    def scale(self, descent: Array) -> Array:
        form, diagonals = self.form, self.latest[:, self.packing.diagonal]
        by_link = np.array([self.packing.link_products(diagonal) for diagonal in diagonals])
        by_entry = np.repeat(by_link / self.weights[:, None], self.packing.link_sizes, axis=1)
        by_row = form.A.power(2) @ by_entry.ravel()
        by_row[form.rows[SMOOTH]] += 1.0
        return form.sizes / np.add.reduceat(by_row, form.starts[:-1])

    def spread(self, per_run: Array) -> Array:
        return self.form.spread(per_run)

    def prox(self, x: Array, steps: Array) -> Array:
        return self.form.shrink(x, steps)

    def penalty(self, x: Array) -> float:
        return self.form.norms(x)

    def start(self, warm: Array | None) -> Array | None:
        """A feasible u, if one is found: near ``warm``, or moving C towards its diagonal links."""
        form = self.form
        own = 1.0 * (form.entries < self.y.size)
        wanted = (-self.packing.means(self.C) * self.weights[:, None]).ravel()
        # Each entry's force is shared among the rows that act on it alone.
        squares = form.A.power(2).T @ own
        cold = own * (form.A @ np.divide(wanted, squares, out=squares, where=squares > 0))
        guesses = [] if warm is None else [warm, (warm + form.project(cold)) / 2, warm / 2]
        points = map(form.project, chain(guesses, (cold / 8.0**k for k in range(6))))
        return next((u for u in points if np.isfinite(self.evaluate(u)[0])), None)

    def offer_dual(self, u: Array, bound: float) -> None:
        if bound > self.bound:
            self.u, self.bound = u, bound

    def offer(self, y: Array, X: Array | None = None) -> float:
        """Measure y with its stable factors or, where better, with a feasible X near this."""
        packing, n, y = self.packing, self.packing.n, y.copy()
        stable = spectral_factor(packing, y)
        values = np.nan_to_num(factor_value(self.C, stable), nan=np.inf)
        found: dict[int, Array] = {}
        if X is not None:
            # The loss at y is at least this, by the dual point.
            z = self.force(self.u)
            least = -dual_point(packing, self.C, z)[0] - dots(y, z)
            allowed = STABLE_SHARE * self.tol * self.size / self.weights.sum()
            for k in np.flatnonzero(values > least + allowed).tolist():
                (near,), raised = feasible_near(
                    packing, moved_to(packing, X[k, None], y[k]), y[k, None]
                )
                sign, log_det = np.linalg.slogdet(near[:n, :n])
                if sign > 0 and (value := np.vdot(self.C[k], near) - log_det) < values[k]:
                    y[k], values[k], found[k] = raised[0], value, near
        x = self.form.A @ y.ravel()
        objective = float(self.weights @ values) + self.form.norms(x) + self.form.square(x)
        if objective < self.objective:
            self.y, self.objective, self.X, self._values = y, objective, found, values
        return objective

    def models(self) -> tuple[Array, Array]:
        """A factor B for each vertex, and whether ``B'B`` is optimal."""
        stable = spectral_factor(self.packing, self.y)
        exact, excess = np.ones(len(stable), bool), factor_value(self.C, stable) - self._values
        for k, X in self.X.items():
            (stable[k],), (exact[k],) = factor_of(X[None], stable[k, None], excess[k, None])
        return stable, exact
