"""The fit of one vertex that is coupled to no other, with a duality gap.

Gradient steps on the dual go first, and an interior-point method takes over if they crawl. Dense
Newton steps, or splitting at large sizes, are the last resort, and expose unbounded problems.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from stratgm._typing import Array
from stratgm.estimators._ar._interior import InteriorPoint, blocks_fit
from stratgm.estimators._ar._joint_dual import JointDual
from stratgm.graphs import path
from stratgm.kernels._lag_packing import LagPacking
from stratgm.kernels._schur import gram
from stratgm.kernels._spectral_factor import spectral_factor
from stratgm.losses._ar import _newton
from stratgm.losses._ar._dual import ONE, LinkPenalty, dual_point, interior, primal_point
from stratgm.losses._ar._gradient import (
    INTERIOR_POINT_COST,
    Pace,
    VertexDual,
    before_newton,
    projected_gradient,
)
from stratgm.losses._ar._lifting import factor_of, factor_value, feasible_near, lift_into_cone
from stratgm.losses._ar._splitting import Splitting
from stratgm.penalties._couplings import Separate
from stratgm.penalties._dual_form import DualForm
from stratgm.penalties._separable import LinkTerms

FIRST_STEP, LARGEST_STEP, STEP_FACTOR = 10.0, 1e9, 10.0  # of the proximal point method
MOST_PROXIMAL_STEPS = 25  # about 8 reach rounding, after which more would not help
BEYOND_SPLITTING = 1e-5  # a relative gap on which splitting would not improve
DIVERGED = 1e13  # the size of y, in variables of variance about 1


class UnboundedError(ArithmeticError):
    """The iterates grow without end."""


class DirectFit:
    """Minimises ``loss(y) + penalty(y)``, keeping the best feasible points of both problems.

    Attributes
    ----------
    y, objective
        The best point, of shape (1, d) and with exact zeros, and a feasible X's objective there.
    z, bound
        The best dual point, and its objective.
    """

    def __init__(
        self, packing: LagPacking, C: Array, penalty: LinkPenalty, tol: float, offset: float
    ) -> None:
        """C has shape (1, order, order). Gaps are relative to the objective plus ``offset``."""
        self.packing, self.C, self.penalty = packing, C, penalty
        self.tol, self.offset = tol, offset
        self.y, self.z = np.zeros((1, packing.size)), np.zeros((1, packing.size))
        self.objective, self.bound = np.inf, -np.inf
        self._factor: Array | None = None  # of the best X, if it is a stable one's product
        self._X: Array | None = None  # the best X, if it is not
        self._pending: tuple[Array, Array] | None = None  # the last y and X or z, if not measured

    @property
    def gap(self) -> float:
        return max(self.objective - self.bound, 0.0)

    @property
    def size(self) -> float:
        known = self.bound if np.isfinite(self.bound) else self.objective
        return max(1.0, abs(known + self.offset)) if np.isfinite(known) else 1.0

    @property
    def converged(self) -> bool:
        return self.gap <= self.tol * self.size

    def run(self, z: Array | None, max_iter: int) -> Iterator[tuple[float, float, float]]:
        """Yield each iteration's residual, objective and gap; the last one's are measured."""
        for count, (residual, forecast) in enumerate(
            islice(self._iterations(z, max_iter), max_iter), 1
        ):
            if count == max_iter and self._pending is not None:
                self._measure_last(*self._pending)
            if self._pending is None or self.converged:
                yield residual, self.objective, self.gap
            else:
                yield residual, np.nan, forecast
            if self.converged:
                break
        self._pending = None

    def model(self) -> tuple[Array, bool]:
        """A factor B of y, and whether ``B'B`` is optimal."""
        stable = spectral_factor(self.packing, self.y) if self._factor is None else self._factor
        if self._X is None:
            return stable, bool(np.isfinite(self.objective))
        excess = factor_value(self.C, stable) + self.penalty.value(self.y) - self.objective
        factor, exact = factor_of(self._X, stable, excess)
        return factor, bool(exact[0])

    def _iterations(self, warm: Array | None, max_iter: int) -> Iterator[tuple[float, float]]:
        packing, has_newton = self.packing, _newton.suits(self.packing)
        is_small = blocks_fit(self.penalty.layout, 1, 2)
        pace = Pace(INTERIOR_POINT_COST) if is_small else None
        budget = before_newton(max_iter) if is_small else None
        yield from islice(self._gradient_steps(warm, pace), budget)
        if is_small and self.penalty.thresholds.any():
            yield from self._interior_steps()
            if not has_newton and self.gap <= BEYOND_SPLITTING * self.size:
                return
        # A point that has jammed against the boundary is a poor start.
        z = interior(packing, self.C, self._start(warm))
        factor = dual_point(packing, self.C, z)[1]
        if has_newton:
            yield from self._proximal_steps(primal_point(packing, factor), z)
        else:
            yield from self._splitting_steps(factor)

    def _start(self, warm: Array | None) -> Array:
        """A dual point that moves C towards its diagonal links; feasible if one is found."""
        packing, C = self.packing, self.C
        cold = -packing.means(C)
        guesses = [] if warm is None else [warm, (warm + self.penalty.project(cold)) / 2, warm / 2]
        for guess in chain(guesses, (cold / 8.0**k for k in range(4))):
            z = self.penalty.project(guess)
            if np.isfinite(dual_point(packing, C, z)[0][0]):
                return z
        return np.zeros_like(cold)

    def _gradient_steps(
        self, warm: Array | None, pace: Pace | None
    ) -> Iterator[tuple[float, float]]:
        gap_per_square = 2.0
        dual = VertexDual(self.packing, self.C, self.penalty)
        for point in projected_gradient(dual, self._start(warm)):
            if point.bound > self.bound:
                self.z, self.bound = point.z, point.bound
            forecast = point.slack + gap_per_square * point.square
            self._pending = point.candidate, point.z
            if forecast <= self.tol * self.size:
                gap = self._measure_stable(point.candidate) - point.bound
                if not self.converged and gap > 30 * forecast:  # the optimum may be unstable
                    self._measure(point.candidate, self._primal_matrix(point.z))
                if point.square > 0:
                    found = 2 * (gap - point.slack) / point.square
                    gap_per_square = np.clip(found, gap_per_square, 100 * gap_per_square)
            yield np.sqrt(point.square), forecast
            if pace and pace.is_too_slow(point, self.tol * self.size):
                return

    def _interior_steps(self) -> Iterator[tuple[float, float]]:
        """They go on until rounding stops them. There are none if no dual point is feasible."""
        layout, penalty = self.penalty.layout, self.penalty
        terms = replace(LinkTerms.of(layout, []), thresholds=penalty.thresholds)
        form = DualForm(layout, terms, Separate(path(1)), np.ones(len(layout.sizes)))
        dual = JointDual(self.packing, self.C, ONE, form, self.tol, self.offset)
        dual.offer_dual(self.z[0, form.entries] / form.A.data, self.bound)
        with np.errstate(all="ignore"):
            start = dual.u if self.bound > -np.inf else InteriorPoint.find_start(dual)
        if start is None:
            return
        method = InteriorPoint(dual, start)
        steps, is_over = method.run(), False
        while not is_over:
            with np.errstate(all="ignore"):  # the line search refuses points outside the domain
                if is_over := (step := next(steps, None)) is None:
                    method.measure()
            self.z, self.bound = dual.force(dual.u), dual.bound
            if dual.objective < self.objective:
                self.y, self.objective, self._factor = dual.y, dual.objective, None
                self._X, self._pending = dual.X[0][None] if dual.X else None, None
            elif method.X is not None and not is_over:
                self._pending = penalty.prox(method.sound[0] + self.z, 1.0), method.X
            yield step or (0.0, self.gap)

    def _proximal_steps(self, y: Array, z: Array) -> Iterator[tuple[float, float]]:
        """The proximal point method with growing steps, each solved by Newton's method."""
        packing, penalty = self.packing, self.penalty
        step, barrier = FIRST_STEP * ONE, _newton.COLD_BARRIER * ONE
        goal = 1e-3
        for _ in range(MOST_PROXIMAL_STEPS):
            # Part of the gap is for the barrier, which also keeps both points strictly feasible.
            last = max(goal, min(self.tol, 1e-8) * self.size / (4 * packing.order))
            z, X, barrier = _newton.newton(packing, self.C, ONE, y, step, z, barrier, last, penalty)
            previous, y = y, penalty.prox(y + step * z, step[0])
            _refuse_divergence(y)
            self._offer_dual(penalty.project(z))
            # A long step magnifies the rounding in z, so take the sparse point from X instead.
            candidate = penalty.prox(packing.sums(X) + z, 1.0)
            self._measure(candidate, X)
            if not self.converged:
                self._measure_stable(candidate)
            yield float(np.linalg.norm(y - previous) / step[0]), self.gap
            step, goal = np.minimum(STEP_FACTOR * step, LARGEST_STEP), goal / 100
        # Along a ray of an unbounded problem, y grows as the root of the steps' sum.
        if self.bound == -np.inf and np.linalg.norm(y) > 1.01 * np.linalg.norm(previous):
            raise UnboundedError

    def _splitting_steps(self, factor: Array) -> Iterator[tuple[float, float]]:
        packing, X = self.packing, gram(factor)
        splitting = Splitting(packing, self.C[0], True, packing.sums(X), X[0])
        gap_per_residual, count, due = 1.0, 0, 20
        while True:
            splitting.advance(self.penalty.prox)
            count += 1
            self._pending = splitting.y, splitting.X[None]
            forecast = gap_per_residual * splitting.residual * self.size
            if count >= due and (forecast <= self.tol * self.size or count >= 1.5 * due):
                _refuse_divergence(splitting.y)
                self._offer_dual(splitting.z)
                self._measure(splitting.y, splitting.X[None].copy())
                # Solving with a slightly smaller C leaves the dual point room to be feasible.
                margin = max(self.tol, 1e-12) * self.size / (3 * splitting.X.trace())
                splitting.C = self.C[0] - min(margin, 1e-4) * np.eye(packing.order)
                found = self.gap / self.size / max(splitting.residual, 1e-300)
                gap_per_residual, due = min(found, 3 * gap_per_residual), count + 10
            yield splitting.residual, forecast

    def _primal_matrix(self, z: Array) -> Array:
        return gram(dual_point(self.packing, self.C, z)[1])

    def _offer_dual(self, z: Array) -> None:
        bound = -dual_point(self.packing, self.C, z)[0][0]
        if bound > self.bound:
            self.z, self.bound = z, bound

    def _measure_stable(self, y: Array) -> float:
        """Offer y with the X of its stable factor, and return their objective."""
        self._factor = self._pending = None  # `model` finds an earlier factor again if it must
        factor = spectral_factor(self.packing, y)
        objective = factor_value(self.C, factor)[0] + self.penalty.value(y)
        if objective < self.objective:
            self.y, self.objective, self._factor, self._X = y, objective, factor, None
        return np.inf if np.isnan(objective) else objective

    def _measure(self, y: Array, X: Array) -> None:
        """Offer y with a feasible X near the given one, which is overwritten."""
        n, self._pending = self.packing.n, None
        X, y = feasible_near(self.packing, X, y)
        sign, log_det = np.linalg.slogdet(X[0, :n, :n])
        objective = np.vdot(self.C, X) - log_det + self.penalty.value(y)
        if sign > 0 and objective < self.objective:
            self.y, self.objective, self._factor, self._X = y, objective, None, X

    def _measure_last(self, y: Array, partner: Array) -> None:
        """Make the most of a run that has been cut short. ``partner`` is X or the dual point."""
        self._measure(y, partner.copy() if partner.ndim == 3 else self._primal_matrix(partner))
        self._measure_stable(y + lift_into_cone(self.packing, y) * self.packing.identity)


def _refuse_divergence(y: Array) -> None:
    if not np.abs(y).max() < DIVERGED:
        raise UnboundedError
