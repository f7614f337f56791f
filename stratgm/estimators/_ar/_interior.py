"""A primal-dual interior-point method on the dual of an autoregressive fit.

It takes a few dozen steps whatever the conditioning and the rank of X. Every iterate is strictly
feasible, so each bounds the optimum. The barrier function is the merit of the line search, and the
multipliers take a step of their own.
"""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from stratgm._typing import Array
from stratgm.estimators._ar._joint_dual import JointDual
from stratgm.estimators._ar._newton_system import LinkBlocks, NewtonSystem
from stratgm.kernels._schur import inverse_root
from stratgm.losses._ar._curvature import Curvature
from stratgm.losses._ar._dual import LEAST_PIVOT
from stratgm.losses._layout import Layout
from stratgm.penalties._barriers import Change, Polytopes, Spheres
from stratgm.penalties._dual_form import EUCLIDEAN, HELD, MAXIMUM, SMOOTH

FIRST_BARRIER, LEAST_BARRIER = 0.003, 1e-18  # in units of a vertex's weight
BARRIER_FACTOR = 0.15
# The boundary of V >= 0 is curved, and steps jam against it unless its barrier weighs more.
CONE = 300.0
CENTRED = 5.0  # a decrement per vertex, in units of that barrier's weight
INSIDE = 0.7  # the start's share of the way to the balls' surfaces
TO_BOUNDARY, CLEARANCE = 0.99, 0.05  # of the slacks, and of V
ACCURACY = 0.02  # of a step's energy
STIFF_ACCURACY, LATE_ACCURACY = 10.0, 1e-4  # of mu
MOST_STEPS, MOST_REFINEMENTS, MOST_STALLS = 200, 8, 4
PATIENCE, LEAST_FALL = 10, 0.9  # measurements, in which the proven gap must fall to this share
MOST_STIFF, STIFF_ENTRIES = 8, 2e7  # directions per vertex, and the size of all their columns
MOST_BLOCK_ENTRIES = 4e7
# Nearly collinear series defeat the model by links. A system of N unknowns can instead be
# factorised whole, for the price of (N / UNKNOWNS_PER_STEP)^3 steps of conjugate gradients.
MOST_UNKNOWNS, UNKNOWNS_PER_STEP = 1500, 100
# The search for a start adds this to C's diagonal, and takes it back by shares of V's least
# eigenvalue, which a step at best doubles. It gives up once that is so small a part of the rest.
FIRST_SHIFT, TAKEN_BACK, HOPELESS = 0.01, 0.4, 1e-3
MOST_SHIFTS = 60


def blocks_fit(layout: Layout, count: int, copies: int) -> bool:
    """Whether the links' blocks fit in memory, if the penalties hold each entry so many times."""
    return bool((copies + count) * count * layout.size * layout.sizes.max() <= MOST_BLOCK_ENTRIES)


class Step(NamedTuple):
    y: Array
    u: Array
    balls: list[Change]


class InteriorPoint:
    def __init__(self, dual: JointDual, u: Array) -> None:
        self.dual, self.form, self.packing = dual, dual.form, dual.packing
        form, self.u = dual.form, INSIDE * u
        self.links = LinkBlocks(len(dual.C), self.packing.link_sizes)
        self.is_whole = False
        self.rows = form.rows[MAXIMUM], form.rows[EUCLIDEAN]
        self.balls: tuple[Polytopes | Spheres, ...] = (
            Polytopes(form.starts_of(MAXIMUM), self.u[form.rows[MAXIMUM]]),
            Spheres(form.starts_of(EUCLIDEAN), self.u[form.rows[EUCLIDEAN]]),
        )
        self.unit = float(dual.weights.mean())
        # The Hessian lags behind a change of mu, which makes the next step the path's tangent.
        self.mu = self.lagging = FIRST_BARRIER * self.unit
        self.multipliers = [self.mu * balls.weights / balls.slack for balls in self.balls]
        self.gap_per_mu = sum(balls.weights.sum() for balls in self.balls)
        self.gap_per_mu += CONE * len(dual.C) * self.packing.order
        self.y = np.zeros(form.A.shape[1])  # as the penalties have it
        self.V, self.roots, self.logs = self._factor(self.u)
        self.X: Array | None = None  # with `sound`, from the last step that went well
        self.sound = self.y, self.u

    def run(self) -> Iterator[tuple[float, float]]:
        """Yield each step's residual and the gap that it expects; end when none gains more."""
        dual, weights, stalls, gaps = self.dual, self.dual.weights, 0, []
        for _ in range(MOST_STEPS):
            try:
                curvature, step, decrement = self._newton_step()
            except np.linalg.LinAlgError:
                return
            share = self._move_multipliers(step)
            length, is_free = self._move(step, decrement)
            bound = weights @ (self.logs[:, : self.packing.n] + 1).sum(axis=1)
            dual.offer_dual(self.u, float(bound) - self.form.square(self.u))
            expected = self.mu * self.gap_per_mu + abs(decrement)
            stalls = 0 if length > 0.01 else stalls + 1
            if not stalls:
                self.X = curvature.X - length * curvature.fall(dual.force(step.u))
                self.sound = self.y, self.u
                if expected <= 3 * dual.tol * dual.size:
                    self.measure()
                    gaps.append(dual.gap)
            yield np.sqrt(abs(decrement)), expected
            if len(gaps) > PATIENCE and gaps[-1] > LEAST_FALL * gaps[-1 - PATIENCE]:
                return
            if not length or stalls == MOST_STALLS or self.mu <= LEAST_BARRIER * self.unit:
                return
            self.lagging += length * (self.mu - self.lagging)
            if is_free and decrement <= CENTRED * CONE * self.mu * len(weights):
                self.mu *= (
                    BARRIER_FACTOR
                    if length >= 0.9
                    else max(np.sqrt(1 - min(share, length)), BARRIER_FACTOR)
                )

    @classmethod
    def find_start(cls, dual: JointDual) -> Array | None:
        """A strictly feasible u for a singular C, or None if there seems to be none.

        Centring steps for a C with a raised diagonal push V away from the boundary, which makes
        room to lower the diagonal again.
        """
        shifted, shifts = copy.copy(dual), np.full(len(dual.C), FIRST_SHIFT)
        identity = np.eye(dual.packing.order)
        shifted.C = dual.C + FIRST_SHIFT * identity
        self = cls(shifted, np.zeros_like(dual.u))
        for _ in range(MOST_SHIFTS):
            try:
                _, step, decrement = self._newton_step()
            except np.linalg.LinAlgError:
                return None
            self._move_multipliers(step)
            if not self._move(step, decrement)[0]:
                return None
            least = np.linalg.eigvalsh(self.V)[:, 0]
            if (least < np.maximum(HOPELESS * shifts, LEAST_PIVOT)).any():
                return None
            if (least > 1.1 * shifts).all():
                return self.u
            shifts = np.maximum(shifts - TAKEN_BACK * least, 0.0)
            shifted.C = dual.C + shifts[:, None, None] * identity
            self.V, self.roots, self.logs = self._factor(self.u)
        return None

    def measure(self) -> None:
        """Offer the primal point, without what the dual point shows to be on its way to zero."""
        form, (y, u) = self.form, self.sound
        for step in self.unit * np.array([1.0, 0.01]):
            if self.X is not None and not self.dual.converged:
                x = form.shrink(form.A @ y + step * u, np.full(len(form.sizes), step))
                self.dual.offer(form.snapped(y, x), self.X)

    def _factor(self, u: Array) -> tuple[Array, Array, Array]:
        V = self.packing.add_toeplitz(self.dual.C.copy(), self.dual.force(u))
        return V, *inverse_root(V, self.packing.order)

    @property
    def _holding(self) -> float:
        """N in the held rows, whose duals are free: it grows as in a ball's interior."""
        return self.unit**2 / self.mu

    def _system(self, curvature: Curvature) -> NewtonSystem:
        form, weights = self.form, self.dual.weights
        scale, q, rests = np.ones(len(self.u)), np.zeros(len(self.u)), []
        scale[form.rows[HELD]] = np.sqrt(self._holding)
        for rows, balls, multiplier in zip(self.rows, self.balls, self.multipliers, strict=True):
            scale[rows], q[rows], part = balls.root(multiplier)
            rests.append(part)
        rest = np.concatenate(rests)
        starts = form.starts[: len(rest) + 1]
        along = sparse.csr_array((q, np.arange(len(q)), starts), (len(rest), len(q)))
        scaled = sparse.diags_array(scale) @ form.A
        S, local = along @ scaled, len(rest) - form.n_wide
        # The root of I - q q' is I - q q' / (1 + sqrt(rest)).
        shares = sparse.diags_array(1 / (1 + np.sqrt(rest[:local])))
        Z = (scaled - along[:local].T @ shares @ S[:local]).tocsr()
        most = min(MOST_STIFF, int(STIFF_ENTRIES / (len(self.y) * len(weights) * self.packing.n)))
        if self.is_whole:
            hessians, stiff = curvature.whole(), [np.empty((0, self.packing.size))] * len(weights)
        else:
            hessians, stiff = curvature.model(self.V, most)
        U = linalg.block_diag(*(F.T / np.sqrt(w) for F, w in zip(stiff, weights, strict=True)))
        return NewtonSystem(
            self.links, hessians / weights[:, None, None], U, Z, S[local:].toarray().T
        )

    def _newton_step(self) -> tuple[Curvature, Step, float]:
        barriers = (CONE * mu / self.dual.weights for mu in (self.mu, self.lagging))
        curvature = Curvature(self.packing, self.roots, *barriers)
        y = self.packing.sums(curvature.X).ravel()
        step = self._direction(curvature, y)
        return curvature, step, self._decrement(y, step)

    def _direction(self, curvature: Curvature, y: Array) -> Step:
        """Newton's step. It is refined against its true residual, since N and H are both huge."""
        form, system = self.form, self._system(curvature)
        parts = list(zip(self.rows, self.balls, self.multipliers, strict=True))

        def hessian(df: Array) -> Array:
            dz = df.reshape(form.shape) / self.dual.weights[:, None]
            return curvature.times(dz).reshape(df.shape)

        dy, du, slacks = np.zeros_like(y), form.A @ self.y, []
        for rows, balls, multiplier in parts:
            du[rows], slack = balls.centring(multiplier, self.mu, du[rows])
            slacks.append(slack)
        du[form.rows[SMOOTH]] -= self.u[form.rows[SMOOTH]]
        du[form.rows[HELD]] *= self._holding
        more: Array | None = system.guess(y - self.y, form.transpose @ du)
        for _ in range(MOST_REFINEMENTS):
            if more is None:
                break
            dy += more
            dx = form.A @ more
            dx[form.rows[HELD]] *= self._holding
            for (rows, balls, multiplier), total in zip(parts, slacks, strict=True):
                dx[rows], slack = balls.response(multiplier, dx[rows])
                total += slack
            du += dx
            df = form.transpose @ du
            pushed = hessian(df)
            allowed = ACCURACY * (float(df @ pushed) + self.mu)
            # An error of little energy in a stiff direction is a large one in X.
            if system.U.size or self.is_whole:
                is_late = self.mu * self.gap_per_mu <= 3 * self.dual.tol * self.dual.size
                allowed = min(allowed, (LATE_ACCURACY if is_late else STIFF_ACCURACY) * self.mu)
            more = system.solve(hessian, y - self.y - dy - pushed, allowed)
        affordable = min(MOST_UNKNOWNS, UNKNOWNS_PER_STEP * np.cbrt(system.n_steps))
        if not self.is_whole and len(y) <= affordable:
            self.is_whole = True
            self.links = LinkBlocks(len(self.dual.C), np.array([self.packing.size]))
        return Step(dy, du, [Change(du[r], s) for r, s in zip(self.rows, slacks, strict=True)])

    def _decrement(self, y: Array, step: Step) -> float:
        """The rate at which the barrier function falls along a step."""
        smooth = self.form.rows[SMOOTH]
        total = y @ (self.form.transpose @ step.u) - self.u[smooth] @ step.u[smooth]
        for balls, change in zip(self.balls, step.balls, strict=True):
            total += self.mu * balls.weights @ (change.slack / balls.slack)
        return float(total)

    def _move(self, step: Step, decrement: float) -> tuple[float, bool]:
        """Backtrack and move. Return the length, 0 for a failure, and whether it is the first."""
        form, n, mu = self.form, self.packing.n, self.mu
        length = _room(
            [balls.slack for balls in self.balls], [change.slack for change in step.balls]
        )
        noise = 1e-11 * self.dual.magnitude + 0.1 * mu
        for attempt in range(30):
            u, rise = self.u + length * step.u, 0.0
            moved = [b.moved(c, length) for b, c in zip(self.balls, step.balls, strict=True)]
            for rows, balls, (part, slack) in zip(self.rows, self.balls, moved, strict=True):
                u[rows] = part
                rise -= mu * balls.weights @ np.log(slack / balls.slack)
            V, roots, logs = self._factor(u)
            gain = logs - self.logs
            rise += form.square(u) - form.square(self.u) - CONE * mu * gain[:, n:].sum()
            rise -= np.maximum(self.dual.weights, CONE * mu) @ gain[:, :n].sum(axis=1)
            if rise <= noise - 0.01 * length * max(decrement, 0.0) and self._is_clear(V):
                self.y, self.u, self.V, self.roots, self.logs = self.y + step.y, u, V, roots, logs
                for balls, state in zip(self.balls, moved, strict=True):
                    balls.u, balls.slack = state
                return length, not attempt
            length /= 2
        return 0.0, False

    def _is_clear(self, V: Array) -> bool:
        """Whether V keeps a share of the present distance from the boundary in every direction."""
        return bool(np.isfinite(inverse_root(V - CLEARANCE * self.V, 1, overwrite=True)[1]).all())

    def _move_multipliers(self, step: Step) -> float:
        """Returns the length of their step."""
        parts = zip(self.balls, self.multipliers, step.balls, strict=True)
        changes = [
            (self.mu * balls.weights - multiplier * (balls.slack + change.slack)) / balls.slack
            for balls, multiplier, change in parts
        ]
        length = _room(self.multipliers, changes)
        self.multipliers = [a + length * b for a, b in zip(self.multipliers, changes, strict=True)]
        return length


def _room(values: list[Array], changes: list[Array]) -> float:
    """The longest step, up to 1, that leaves the values well positive."""
    worst = max((-b / a).max(initial=0.0) for a, b in zip(values, changes, strict=True))
    return TO_BOUNDARY / max(worst, TO_BOUNDARY)
