"""The prox of a smooth loss, by descent at all vertices together.

Everything here is in coordinates where the layout's metric is the identity. A vertex minimises
``phi(x) = step * f(x) + |x - v|^2 / 2``, whose gradient's norm bounds the error in x. The point,
its gradient and what is known of f's curvature carry over from one call to the next.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar, TypeVar

import numpy as np

from stratgm._checks import warn
from stratgm._typing import Array

if TYPE_CHECKING:
    from stratgm.losses._base import Loss

D = TypeVar("D", bound="Descent")

BEST_ACCURACY = 1e-12
MOST_STEPS = 5000
MOST_TRIALS = 90
PATIENCE = 5  # steps that improve neither phi nor its gradient, before rounding gets the blame
NOISE = 1e-14  # the relative error of a loss's value


def dots(a: Array, b: Array) -> Array:
    return np.einsum("...j,...j->...", a, b)


def norms(a: Array) -> Array:
    return np.sqrt(dots(a, a))


def solve_shifted(hessians: Array, step: Array, gradient: Array) -> Array:
    """``-inverse(step * hessian + I) @ gradient`` for each vertex."""
    system = hessians * step[:, None, None]
    diagonal = np.einsum("kii->ki", system)
    diagonal += 1.0 + 1e-13 * diagonal  # the 1 alone may be lost in rounding
    return -np.linalg.solve(system, gradient[:, :, None])[:, :, 0]


class Descent(ABC):
    """The state of one block of vertices. Subclasses model the curvature."""

    is_newton: ClassVar[bool] = False
    """Whether f is finite everywhere, and a direction is close to the whole error."""

    def __init__(self, loss: Loss) -> None:
        self.owner, self.name = id(loss), type(loss).__name__
        self.root = np.sqrt(loss.layout._column_metric)
        self.x = loss.repair(np.array(loss.start(), dtype=float)) * self.root
        self.walls = np.zeros(self.x.shape, np.int8)  # the side on which x touches a bound
        self.started = self.warned = False

    @classmethod
    def of(cls: type[D], loss: Loss) -> D:
        """The loss's own state, which its copies do not share."""
        state = vars(loss).get("_descent")
        if not isinstance(state, cls) or state.owner != id(loss):
            state = vars(loss)["_descent"] = cls(loss)
        return state

    @abstractmethod
    def direction(self, loss: Loss, members: Array, step: Array, gradient: Array) -> Array:
        """About minus the inverse of phi's Hessian, times its gradient."""

    def learn(self, members: Array, moved: Array, turned: Array, slow: Array) -> None:  # noqa: B027
        """Take note of the changes in x and in f's gradient, and of where progress was slow."""

    def evaluate(self, loss: Loss, members: Array, theta: Array) -> tuple[Array, Array]:
        """The value and gradient at some vertices, in the loss's own coordinates."""
        everywhere = self.x / self.root
        everywhere[members] = theta
        values = np.asarray(loss.value(everywhere), dtype=float)
        self._check_shape("value", values, everywhere.shape[:1])
        # A gradient may raise outside the domain, as an inverse does.
        outside = np.flatnonzero(values == np.inf)
        everywhere[outside] = self.x[outside] / self.root
        gradients = np.asarray(loss.gradient(everywhere), dtype=float)
        self._check_shape("gradient", gradients, everywhere.shape)
        return values[members], gradients[members]

    def prox(self, loss: Loss, v: Array, step: Array, accuracy: float) -> Array:
        with np.errstate(all="ignore"):
            return self._minimise(loss, v * self.root, step, accuracy) / self.root

    def _minimise(self, loss: Loss, v: Array, step: Array, accuracy: float) -> Array:
        if not self.started or ((step > 0) != self.weighted).any():
            self._begin(loss, v, step)
        members, last_step = np.arange(len(v)), np.zeros_like(v)
        least, idle = np.full(len(v), np.inf), np.zeros(len(v), int)
        for _ in range(MOST_STEPS):
            x, walls = self.x[members], self.walls[members]
            gradient = self._phi_gradient(members, v, step)
            direction = self.direction(loss, members, step[members], gradient)
            direction[walls * direction > 0] = 0.0
            error, size = norms(gradient), np.maximum(norms(x), norms(v[members]))
            idle[members] = np.where(error < 0.9 * least[members], 0, idle[members] + 1)
            least[members] = np.minimum(least[members], error)
            estimate = np.minimum(error, norms(direction) * (1 if self.is_newton else 1e3))
            done = ~(estimate > max(accuracy, BEST_ACCURACY) * size)
            if self.is_newton:
                last_step[members[done]] = direction[done]
            stalled = ~done & ((idle[members] > PATIENCE) | ~(dots(gradient, direction) < 0))
            if stalled.any() and not self.is_newton:
                self._judge_stall(members[stalled], step, error[stalled], size[stalled])
            going = ~(done | stalled)
            if not going.any():
                break
            members, x, before = members[going], x[going], self.g[members[going]]
            slope = dots(gradient, direction)[going]
            gained = self._search(loss, members, v[members], step[members], direction[going], slope)
            idle[members[gained]] = -1
            slow = norms(self._phi_gradient(members, v, step)) > 0.1 * error[going]
            self.learn(members, self.x[members] - x, self.g[members] - before, slow)
        else:
            self._warn(f"took {MOST_STEPS} steps. Scale its parameters, or define prox")
        return self.x + last_step

    def _begin(self, loss: Loss, v: Array, step: Array) -> None:
        """Go on from the better of the loss's first guess and v."""
        everyone, self.weighted = np.arange(len(v)), step > 0
        self.f, self.g = self._measure(loss, everyone, self.x)
        if not np.isfinite(self.f).all():
            raise ValueError(
                f"{self.name} has no finite value and gradient at its first guess; "
                "define start() to return a point inside the domain"
            )
        self.inside, self.steepness, self.started = self.x.copy(), norms(self.g), True
        f, g = self._measure(loss, everyone, v)
        better = step * (f - self.f) <= dots(self.x - v, self.x - v) / 2
        self.x[better], self.f[better], self.g[better] = v[better], f[better], g[better]
        self.walls[better] = 0

    def _measure(self, loss: Loss, members: Array, x: Array) -> tuple[Array, Array]:
        """Value and gradient, where a vertex with step 0 keeps only its domain."""
        f, g = self.evaluate(loss, members, x / self.root)
        weighted = self.weighted[members]
        inside = np.where(weighted, np.isfinite(f) & np.isfinite(g).all(axis=1), f != np.inf)
        f = np.where(inside, np.where(weighted, f, 0.0), np.inf)
        return f, np.where((inside & weighted)[:, None], g / self.root, 0.0)

    def _phi_gradient(self, members: Array, v: Array, step: Array) -> Array:
        """The gradient of phi, less what presses against the walls."""
        gradient = step[members, None] * self.g[members] + (self.x[members] - v[members])
        gradient[self.walls[members] * gradient < 0] = 0.0
        return gradient

    def _search(
        self, loss: Loss, members: Array, v: Array, step: Array, direction: Array, slope: Array
    ) -> Array:
        """Move to a point that meets Wolfe's conditions, or to the edge of the domain.

        Slopes decide wherever they can, because values drown in rounding much earlier. Returns
        where there was progress beyond rounding.
        """
        origin, f0 = self.x[members], self.f[members]
        noise, length = NOISE * step * np.abs(f0), norms(direction)
        resolution = 1e-15 * (norms(origin) / length)
        t, low, high = np.ones(len(v)), np.zeros(len(v)), np.full(len(v), np.inf)
        low_slope, high_slope = slope.copy(), np.zeros(len(v))
        gained, open_ = np.zeros(len(v), bool), np.ones(len(v), bool)
        i = np.arange(len(v))
        for _ in range(MOST_TRIALS):
            move = t[i, None] * direction[i]
            x = origin[i] + move
            f, g = self._measure(loss, members[i], x)
            rise = step[i] * (f - f0[i]) + dots(move, origin[i] - v[i] + move / 2)
            now = np.where(f < np.inf, dots(step[i, None] * g + (x - v[i]), direction[i]), np.inf)
            short = now < 0.9 * slope[i]
            level = (now <= -0.5 * slope[i]) & (rise <= noise[i])
            kept = (now <= 0) | (rise <= 1e-4 * t[i] * slope[i] - noise[i]) | level
            chosen = members[i[kept]]
            self.x[chosen], self.f[chosen], self.g[chosen] = x[kept], f[kept], g[kept]
            gained[i[kept]] = (rise < -noise[i])[kept]
            open_[i] = short | ~kept
            low[i[short]], low_slope[i[short]] = t[i[short]], now[short]
            high[i[~kept]], high_slope[i[~kept]] = t[i[~kept]], now[~kept]
            i = i[open_[i] & (high[i] - low[i] > resolution[i] + 1e-15 * low[i])]
            if not len(i):
                break
            secant = (low_slope[i] / (low_slope[i] - high_slope[i])).clip(0.1, 0.9)
            share = np.where(high_slope[i] < np.inf, secant, 0.5)
            t[i] = np.where(high[i] < np.inf, low[i] + share * (high[i] - low[i]), 8 * t[i])
        self.walls[members] *= self.x[members] == origin
        blocked = open_ & (high_slope == np.inf)
        if blocked.any():
            self._find_walls(loss, members[blocked], direction[blocked] * high[blocked, None])
        return gained

    def _find_walls(self, loss: Loss, members: Array, move: Array) -> None:
        """Find the parameters that cannot go on, so that the others may."""
        x = self.x[members]
        nudge = 1e-12 * (norms(x) + norms(move))
        for j in np.flatnonzero(move.any(axis=0)):
            probe = x.copy()
            probe[:, j] += np.sign(move[:, j]) * nudge
            hit = self._measure(loss, members, probe)[0] == np.inf
            if not hit.any():
                continue
            self.walls[members[hit], j] = np.sign(move[hit, j])
            # A bound on one parameter is still there when the others move inwards.
            others = (x + self.inside[members]) / 2
            others[:, j] = probe[:, j]
            if (hit & (self._measure(loss, members, others)[0] < np.inf)).any():
                self._warn(
                    "reached an edge of the domain that is not a bound on one parameter. "
                    "Define prox, or move that constraint from the loss to a Penalty"
                )

    def _judge_stall(self, members: Array, step: Array, error: Array, size: Array) -> None:
        rounding = 1e-5 * self.steepness[members] + 1e-9 * np.abs(self.f[members])
        if (error > 1e-5 * size + step[members] * rounding).any():
            self._warn(
                "stalled. The loss must be differentiable and convex, or define prox; "
                "test it with stratgm.losses.check_loss"
            )

    def _warn(self, what: str) -> None:
        if not self.warned:
            from sklearn.exceptions import ConvergenceWarning  # slow, and Ray actors import this

            self.warned = True
            message = f"the fit may be inexact: the search for the prox of {self.name} {what}"
            warn(message, ConvergenceWarning)

    def _check_shape(self, method: str, result: Array, shape: tuple[int, ...]) -> None:
        if result.shape != shape:
            raise ValueError(
                f"{self.name}.{method} returned shape {result.shape}, not {shape}; "
                "check that per_vertex names every attribute that has one entry per vertex"
            )
