"""EM for rows with gaps or heavy tails, around any method that fits covariance matrices.

The M-step is the model's own problem on the expected covariances. It starts from the last one's
state and is solved only as exactly as the outer progress warrants. Anderson acceleration acts on
the expected statistics, and not on theta, so that each iterate keeps its exact zeros and the one
E-step of a round also gives its objective.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from stratgm._typing import Array
from stratgm.distributed._choose import as_backend
from stratgm.estimators._full_solution import FullSolution
from stratgm.estimators._gaps import Patterns
from stratgm.estimators._kept_rows import Centring
from stratgm.kernels._logdet import log_det
from stratgm.kernels._packing import Packing
from stratgm.losses._base import Loss
from stratgm.solver._admm import Iteration
from stratgm.solver._options import SolveOptions
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Record, Solution, Start
from stratgm.solver._solve import minimize
from stratgm.solver._stopping import ROUNDING, StoppingRule

MEMORY = 8  # rounds
FIRST_REACH = 10.0  # plain steps
QUICK = 12  # rounds; in a longer run, the descent of the last quarter counts as a gap too
# An M-step's tolerance: the first, as a share of the last round's gain, and the least.
FIRST_TOL, INEXACTNESS, LEAST_TOL = 1e-4, 1e-3, 1e-13
INNER_ITERATIONS = 1000  # that an M-step may take, however few rounds max_iter allows
KEPT = 0.1  # an extrapolated covariance is at least this share of the plain one in each direction
# A variance given all other variables this far below the first variance is on its way to zero.
COLLAPSED = 1e-11
COLLAPSING = 1e-5  # which is enough once an M-step fails


class Statistics(NamedTuple):
    """What an M-step is fitted to."""

    covariances: Array  # (K, n, n), around the means
    shifts: Array  # (K, n): of the means

    def flat(self) -> Array:
        """Shape (K, n * n + n)."""
        return np.hstack([self.covariances.reshape(len(self.shifts), -1), self.shifts])

    @classmethod
    def from_flat(cls, flat: Array, n: int) -> Statistics:
        return cls(flat[:, :-n].reshape(-1, n, n), np.ascontiguousarray(flat[:, -n:]))


class Step(NamedTuple):
    """An E-step."""

    loss: Array  # (K,): of an average row's observed entries
    statistics: Statistics  # the next
    # (K, n): the loss's slope in the next means. Pooled or smoothed means do not bring it to zero.
    pull: Array


def expect(
    patterns: Patterns, centring: Centring, precision: Array, shifts: Array, df: float | None = None
) -> Step:
    loss, scatter, sums, weights = patterns.expect(precision, shifts, df)
    own = sums / np.where(weights > 0, weights, 1.0)[:, None]
    renewed = centring(shifts + own, weights)
    off = own - (renewed - shifts)
    scatter += weights[:, None, None] * (_outer(off) - _outer(own))
    counts = np.where(patterns.counts > 0, patterns.counts, 1.0)
    pull = -2 * (weights / counts)[:, None] * np.einsum("kij,kj->ki", precision, off)
    return Step(loss / counts, Statistics(scatter / counts[:, None, None], renewed), pull)


class Acceleration:
    """Anderson acceleration of EM, which must keep descending.

    Left alone it finds any fixed point, and goes uphill to a saddle. So a step against the plain
    one is turned round, and one that raises the objective is taken back.
    """

    def __init__(self, weights: Array, covariances: Array) -> None:
        self.weights = weights
        self.variances = np.einsum("k,kii->i", weights, covariances) / weights.sum()
        roots = np.sqrt(self.variances)
        self.metric = np.sqrt(weights)[:, None] / np.r_[np.outer(roots, roots).ravel(), roots]
        self.images: list[Array] = []
        self.residuals: list[Array] = []
        self.origin: tuple[float, Array, Step] | None = None  # of the last step, if extrapolated
        self.stretch = 1.0  # the last step's length over that of the plain one
        self.reach = FIRST_REACH  # the most that it may be

    def next(self, now: Statistics, step: Step, objective: float, slack: float = 0.0) -> Statistics:
        """``objective`` and ``step`` are those at ``now``. The first may be ``slack`` too high."""
        if self.origin:
            before, shifts, earlier = self.origin
            by_means = np.einsum("ki,ki->k", step.pull + earlier.pull, now.shifts - shifts) / 2
            slack += abs(_total(self.weights, by_means)) + ROUNDING * abs(before)
            if not objective <= before + slack:
                self.reach = max(self.stretch / 3, 2.0)
                self.origin, self.stretch = None, 0.0
                self.images, self.residuals = self.images[-1:], self.residuals[-1:]
                return earlier.statistics
            self.reach = max(self.reach, 3 * self.stretch)
        here, image = now.flat(), step.statistics.flat()
        residual = ((image - here) * self.metric).ravel()
        self.images = [*self.images[-MEMORY:], image]
        self.residuals = [*self.residuals[-MEMORY:], residual]
        self.origin, self.stretch = None, 1.0
        if len(self.images) == 1 or not (length := float(np.linalg.norm(residual))):
            return step.statistics

        beyond = self._mixed() - image
        scaled = (beyond * self.metric).ravel()
        sign = 1.0 if (scaled + residual) @ residual > 0 else -1.0
        beyond *= sign * min(1.0, self.reach * length / (float(np.linalg.norm(scaled)) or 1.0))
        mixed = Statistics.from_flat(image + beyond, len(self.variances))
        mixed = _within_cone(mixed, step.statistics, self.variances)
        self.stretch = float(np.linalg.norm((mixed.flat() - here) * self.metric)) / length
        self.origin = objective, now.shifts, step
        return mixed

    def _mixed(self) -> Array:
        changes = np.diff(self.residuals, axis=0)
        gram = changes @ changes.T
        gram += np.diag(1e-8 * gram.diagonal() + np.finfo(float).tiny)
        gamma = np.linalg.solve(gram, changes @ self.residuals[-1])
        return np.tensordot(np.diff(np.r_[0.0, gamma, 1.0]), self.images, axes=1)


@dataclass(frozen=True, eq=False)
class EM:
    """A method. Its solution is a `FullSolution` with ``shifts``.

    ``loss_of`` gives the problem's loss on other covariances, and ``precision_of`` the precisions
    of a solution of that loss. All of these have shape (K, n, n).
    """

    patterns: Patterns
    centring: Centring
    first: Array  # a guess at the covariances
    loss_of: Callable[[Loss, Array], Loss]
    precision_of: Callable[[Loss, Solution], Array]
    df: float | None = None

    changes_only_the_loss: ClassVar[bool] = True

    def __call__(self, problem: Problem, start: Start, options: SolveOptions) -> Solution:
        with (
            as_backend(options.backend)._session(),
            Record(options.tol, options.verbose) as record,
        ):
            solution, shifts = self._iterate(problem, start, options, record)
        shifts = self.centring.completed(shifts, self.patterns.counts)
        own = vars(record.solution(solution.theta, solution._state))
        result = FullSolution.of(solution, **own, shifts=shifts)
        return result if options.keep_state else replace(result, _state=None, paired_state=None)

    def _iterate(
        self, problem: Problem, start: Start, options: SolveOptions, record: Record
    ) -> tuple[Solution, Array]:
        weights, now = problem.weights, self._start(problem.loss, start)
        acceleration = Acceleration(weights, self.first)
        variances = acceleration.variances
        rule, tol, moved = None, max(FIRST_TOL, options.tol), 0.0
        floor = max(INEXACTNESS * options.tol, LEAST_TOL)

        for left in reversed(range(options.max_iter)):
            loss = self.loss_of(problem.loss, now.covariances)
            inner = replace(
                options.aside(tol, max(options.max_iter, INNER_ITERATIONS)), keep_state=True
            )
            start = solution = minimize(replace(problem, loss=loss), start, inner)
            precision = self.precision_of(loss, solution)
            step = expect(self.patterns, self.centring, precision, now.shifts, self.df)
            objective = solution.objective + _total(weights, step.loss - _fit(precision, now))
            # An M-step that fails on the way to a collapse never gets to its end.
            has_failed = self.df is not None and solution.gap > FIRST_TOL and not solution.converged
            least = variances * (COLLAPSING if has_failed else COLLAPSED)
            if not np.isfinite(objective) or _has_collapsed(precision[weights > 0], least):
                raise ValueError(_UNBOUNDED[self.df is not None])
            gain = max(_total(weights, gain_of(precision, now, step.statistics)), 0.0)

            rule = rule or StoppingRule(options.tol, abs(objective))
            rule.observe(gain**0.5, moved)
            rule.measure(objective, objective, 0.0)
            gap = max(rule.gap + solution.gap, _recent_descent(record, objective) / rule.scale)
            # A rough M-step may not move at all, which is no sign of a fixed point.
            is_exact = min(tol, solution.gap) <= max(0.03 * options.tol, floor)
            converged = gap <= options.tol and is_exact
            record.add(Iteration(gain**0.5, objective, gap, converged))
            if converged or not left or not (solution.converged or solution.gap <= options.tol):
                break

            tol = float(np.clip(INEXACTNESS * gain / rule.scale, floor, FIRST_TOL))
            now = acceleration.next(now, step, objective, solution.gap * rule.scale)
            moved = gain**0.5 * acceleration.stretch
        return solution, now.shifts

    def _start(self, loss: Loss, start: Start) -> Statistics:
        cold = Statistics(self.first, np.zeros(self.first.shape[:2]))
        if not isinstance(start, Solution):
            return cold
        shifts = FullSolution.of(start).shifts
        precision = self.precision_of(loss, start)
        shifts = cold.shifts if shifts is None else shifts
        observed, warm, _ = expect(self.patterns, self.centring, precision, shifts, self.df)
        return warm if np.isfinite(observed).all() else cold


_UNBOUNDED = (
    "the problem has no finite optimum: among the rows that have them all, some columns are too "
    "few or depend on each other. Set alpha, trace or ridge above 0, or raise them.",
    "the problem has no finite optimum: so many rows share a value, or lie in one plane, that "
    "Student's t takes all others for outliers. Raise df, or set trace or ridge above 0.",
)


def _recent_descent(record: Record, objective: float) -> float:
    """EM crawls along flat valleys, where the length of one step says little of the way left."""
    if (rounds := len(record.steps)) < QUICK:
        return 0.0
    return min(step.objective for step in record.steps[: -rounds // 4]) - objective


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None, :]


def _total(weights: Array, values: Array) -> float:
    return float(weights[weights > 0] @ values[weights > 0])


def _fit(precision: Array, statistics: Statistics) -> Array:
    """The Gaussian loss, which the M-step's objective has in place of the observed one."""
    packing = Packing(precision.shape[1])
    traces = np.einsum("kij,kij->k", precision, statistics.covariances)
    return traces - np.nan_to_num(log_det(packing, packing.pack(precision)), neginf=0.0)


def gain_of(precision: Array, old: Statistics, new: Statistics) -> Array:
    """What the next M-step would gain without penalties, which can only hold it back."""
    change, shift = precision @ (new.covariances - old.covariances), new.shifts - old.shifts
    moved = np.einsum("ki,kij,kj->k", shift, precision, shift)
    return np.einsum("kij,kji->k", change, change) / 2 + moved


def _has_collapsed(precision: Array, least: Array) -> bool:
    return bool((np.einsum("kii->ki", precision) * least > 1).any())


def _within_cone(mixed: Statistics, plain: Statistics, variances: Array) -> Statistics:
    """Move back towards the plain step until the M-step is as well posed as there."""
    packing = Packing(len(variances))
    for _ in range(4):
        slack = packing.pack(mixed.covariances - KEPT * plain.covariances)
        slack[:, : packing.n] += COLLAPSED * variances
        if np.isfinite(log_det(packing, slack)).all():
            return mixed
        mixed = Statistics(*(b + (a - b) / 3 for a, b in zip(mixed, plain, strict=True)))
    return plain
