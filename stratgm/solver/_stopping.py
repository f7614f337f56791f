"""The stopping rule, which estimates the gap of the objective itself.

Each prox gives a subgradient, so with r the dual residual,

    F* >= Lagrangian + <r, theta* - z>.

The objective at the candidate minus the Lagrangian is known exactly. The last term is bounded in
two ways, and the larger bound is used: from the way that the iterates still have to go at their
observed speed, and from the least curvature of the loss.

For a definite quadratic loss with prox x, the least curvature c holds everywhere. The last term
is then at least ``-|r| |x - z| - |r|^2 / (2 c)``, and the gap is proven instead. A loss that can
apply its inverse Hessian puts that in place of 1 / c.
"""

import numpy as np

# The way still to go is taken to be at least this many residuals.
LEAST_REACH = 3.0
# The curvature bound is rigorous and loose, so it may use part of the promised factor of 10.
CURVATURE_SHARE = 0.2
# The gap per squared residual is expected to fall by this power of the gap's own fall.
DOUBT = 0.4
ROUNDING = 1e-13


class StoppingRule:
    def __init__(self, tol: float, size: float) -> None:
        """``size`` is that of the objective at the start. Below 1, gaps are relative to it."""
        self.tol = tol
        self.floor = size if 0 < size < 1 else 1.0
        self.scale = max(size, self.floor)
        self.residuals: list[float] = []
        self.travelled: list[float] = []
        self.objective, self.gap = np.nan, np.inf
        self.proven = np.nan  # the absolute gap, if it is more than an estimate
        self.gap_per_square = LEAST_REACH  # as found by the last measurement
        self.measured_at = 0

    def observe(self, residual: float, step: float) -> None:
        """``step`` is the distance from the last iterate."""
        self.residuals.append(residual)
        self.travelled.append(self.travelled[-1] + step if self.travelled else 0.0)

    def forecast(self) -> float:
        """The relative gap that a measurement would find now."""
        return self.gap_per_square * self.residuals[-1] ** 2 / self.scale

    def is_due(self) -> bool:
        """Measuring costs about an iteration, so wait until it may succeed or is stale."""
        stale = len(self.residuals) >= 1.2 * self.measured_at + 20
        return stale or self.forecast() <= self.tol

    def measure(
        self,
        objective: float,
        lagrangian: float,
        curvature_bound: float,
        cross: float | None = None,
    ) -> bool:
        """Estimate the gap of the best candidate so far, and say whether that is the new one.

        ``cross`` bounds ``|r| |x - z|``, and is given if the curvature bound is rigorous.
        """
        # Candidates that tie up to rounding are told apart by age: the later is nearer.
        is_best = not objective > self.objective + ROUNDING * self.scale
        if is_best:
            self.objective = objective
        square, self.measured_at = self.residuals[-1] ** 2, len(self.residuals)
        unseen = max(self._reach() * square, CURVATURE_SHARE * curvature_bound)
        unseen = unseen if cross is None else curvature_bound + cross
        gap = max(self.objective - lagrangian, 0.0) + unseen
        self.proven = np.nan if cross is None else float(gap)
        if not np.isfinite([gap, lagrangian]).all():
            self.gap, self.gap_per_square = np.inf, 4 * self.gap_per_square
            return is_best
        self.scale = max(abs(self.objective), self.floor)
        self.gap = gap / self.scale
        if square > 0:
            # Far from the end the ratio may yet fall a lot, so trust it only in part.
            self.gap_per_square = gap / square / max(self.gap / self.tol, 1.0) ** DOUBT
        return is_best

    def is_met(self) -> bool:
        return bool(self.gap <= self.tol)

    def _reach(self) -> float:
        """The distance to the solution per unit of residual, from the last threefold decrease."""
        residuals = np.array(self.residuals)
        larger = np.flatnonzero(residuals > 3 * residuals[-1])
        then = larger[-1] if len(larger) else 0
        if not residuals[then]:
            return LEAST_REACH
        return max(LEAST_REACH, (self.travelled[-1] - self.travelled[then]) / residuals[then])
