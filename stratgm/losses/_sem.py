"""The convex loss of a path matrix, after Pruttiakaravanich.

With b the noise bound and t the eigenvalues of ``(I - A) S (I - A)' / b``,

    loss(A) = log det S + sum(g(t)),    g(t) = t - log t for t >= 1, and 1 below.

With ``R R' = S / b``, the t are the squared singular values of the residual ``W = (I - A) R``.
The Hessian in W has eigenvalues between 0 and 4 whatever S is, so the work is done in W.
"""

from __future__ import annotations

from typing import NamedTuple, Self

import numpy as np

from stratgm._typing import Array
from stratgm.losses._base import Loss
from stratgm.losses._layout import Layout, balancing_factors

GREATEST_CURVATURE = 4.0  # in W
# In W the loss has flat directions. The solver is told of this curvature instead.
LEAST_CURVATURE = 0.2
# A few steps are usual. A long step to the edge of the flat region can take a hundred.
MOST_NEWTON_STEPS = 300
MOST_CG_STEPS = 50
MOST_HALVINGS = 30
CG_REDUCTION = 0.02
ROUNDING = 1e-14


class Point(NamedTuple):
    """Residuals W of shape (K, n, n), with ``W W' = U diag(t) U'``."""

    W: Array
    t: Array
    U: Array

    @classmethod
    def at(cls, W: Array) -> Point:
        return cls(W, *np.linalg.eigh(W @ W.mT))

    def rows(self, index: Array) -> Point:
        return Point(self.W[index], self.t[index], self.U[index])

    def gradient(self) -> Array:
        """Of ``sum(g(t))``, in W."""
        return (self.U * _slope(self.t)[:, None, :]) @ (self.U.mT @ self.W)


class PathLoss(Loss):
    """theta is the path matrix A, row after row. Each entry is a link.

    Parameters
    ----------
    covariances : ndarray of shape (K, n, n)
        Positive definite, also where there are no samples.
    counts, bounds : ndarray of shape (K,)
    free : Boolean ndarray of shape (n, n)
        The paths that are not held at zero.
    """

    per_vertex = ("bounds", "roots", "spectra", "constants")

    def __init__(self, covariances: Array, counts: Array, bounds: Array, free: Array) -> None:
        self.n, self.bounds = len(free), bounds
        metric = balancing_factors(counts @ np.einsum("kii->ki", covariances))
        super().__init__(
            counts,
            Layout(np.ones(free.size, int), zeros=~free.ravel(), metric=np.tile(metric, self.n)),
        )
        # R is built on the eigenvectors of the balanced S, which makes the metric diagonal in W.
        self.balance = np.sqrt(metric)
        values, vectors = np.linalg.eigh(covariances / np.outer(self.balance, self.balance))
        self.spectra = values / bounds[:, None]
        self.roots = self.balance[:, None] * vectors * np.sqrt(self.spectra)[:, None, :]
        self.constants = np.log(values).sum(axis=1) + np.log(metric).sum()
        self.last: Point | None = None

    def take(self, vertices: slice) -> Self:
        block = super().take(vertices)
        block.last = None
        return block

    def value(self, theta: Array) -> Array:
        return self.constants + _sum_of_g(self._eigenvalues(theta))

    def gradient(self, theta: Array) -> Array:
        return self.value_and_gradient(theta)[1].reshape(theta.shape)

    def value_and_gradient(self, paths: Array) -> tuple[Array, Array]:
        """Of shapes (K,) and (K, n, n)."""
        point = Point.at(self._residuals(paths))
        return self.constants + _sum_of_g(point.t), -(point.gradient() @ self.roots.mT)

    def majoriser(self) -> Array:
        """Matrices Q such that the Hessian along D never exceeds ``tr(D Q D')``."""
        return GREATEST_CURVATURE * (self.roots @ self.roots.mT)

    def conjugate(self, slopes: Array) -> Array:
        """The greatest ``<slopes, A> - loss(A)`` at each vertex, for slopes of shape (K, n, n)."""
        y = np.linalg.svd(slopes @ self._inverse_roots().mT, compute_uv=False)
        best = y / 4 + np.sqrt(y * y / 16 + 1)  # the singular value at which the slope is y
        spectral = (y * best).sum(axis=1) - _sum_of_g(best * best)
        return np.einsum("kii->k", slopes) + spectral - self.constants

    def relaxation_gap(self, theta: Array) -> Array:
        """How far the Gaussian loss of A with noise ``b I`` lies above this one, shape (K,)."""
        t = np.clip(self._eigenvalues(theta), 0.0, 1.0)
        with np.errstate(divide="ignore"):
            return (t - 1 - np.log(t)).sum(axis=1)

    def prox(self, v: Array, step: Array, accuracy: float) -> Array:
        """Newton's method in W, from the last result, whose eigenvectors are at hand."""
        target = self._residuals(v)
        if self.last is None:
            self.last = Point.at(target.copy())
        with np.errstate(divide="ignore"):
            pull = 1 / (step[:, None, None] * self.spectra[:, None, :])
        size = _norms(v.reshape(target.shape) * self.balance)
        allowed = accuracy * size + ROUNDING * (size + np.linalg.norm(self.balance))
        active = np.flatnonzero(step > 0)
        for _ in range(MOST_NEWTON_STEPS):
            if not len(active):
                break
            before, to_paths = self.last.rows(active), self.spectra[active, None, :] ** -0.5
            after = _newton_step(before, target[active], pull[active])
            for stored, new in zip(self.last, after, strict=True):
                stored[active] = new
            # The first bounds the error, by strong convexity. The second ends it at rounding.
            error = _norms((after.gradient() / pull[active] + after.W - target[active]) * to_paths)
            moved = _norms((after.W - before.W) * to_paths)
            active = active[np.minimum(error, 10 * moved) > allowed[active]]
        change = ((target - self.last.W) @ self._inverse_roots()).reshape(v.shape)
        return v + np.where(step[:, None] > 0, change, 0.0)

    def curvature(self, theta: Array) -> Array:
        return self.spectra[:, [0, -1]] * [LEAST_CURVATURE, GREATEST_CURVATURE]

    def work(self) -> Array:
        return np.full(len(self.counts), 60.0 * self.n**3)

    def _residuals(self, paths: Array) -> Array:
        return self.roots - paths.reshape(self.roots.shape) @ self.roots

    def _eigenvalues(self, paths: Array) -> Array:
        residuals = self._residuals(paths)
        return np.linalg.eigvalsh(residuals @ residuals.mT)

    def _inverse_roots(self) -> Array:
        return self.roots.mT / self.balance**2 / self.spectra[:, :, None]


def inner(a: Array, b: Array) -> Array:
    """The inner products of two stacks of matrices."""
    return np.einsum("kij,kij->k", a, b)


def _norms(a: Array) -> Array:
    return np.sqrt(inner(a, a))


def _sum_of_g(t: Array) -> Array:
    t = np.maximum(t, 1.0)
    return (t - np.log(t)).sum(axis=1)


def _slope(t: Array) -> Array:
    """2 g'(t)."""
    return 2 - 2 / np.maximum(t, 1.0)


def _newton_step(point: Point, target: Array, pull: Array) -> Point:
    """One damped step on ``sum(g(t)) + sum(pull * (W - target)^2) / 2``."""

    def objective(p: Point, rows: Array | slice) -> Array:
        offset = p.W - target[rows]
        return _sum_of_g(p.t) + inner(pull[rows] * offset, offset) / 2

    direction, decrease = _newton_direction(point, pull * (point.W - target), pull)
    ceiling = objective(point, slice(None)) * (1 + 100 * ROUNDING)
    result = Point.at(point.W + direction)
    failed = np.flatnonzero(objective(result, slice(None)) > ceiling - 0.1 * decrease)
    for length in 0.5 ** np.arange(1, MOST_HALVINGS):
        if not len(failed):
            break
        shorter = Point.at(point.W[failed] + length * direction[failed])
        for stored, new in zip(result, shorter, strict=True):
            stored[failed] = new
        goal = ceiling[failed] - 0.1 * length * decrease[failed]
        failed = failed[objective(shorter, failed) > goal]
    return result


def _newton_direction(point: Point, pull_gradient: Array, pull: Array) -> tuple[Array, Array]:
    """The direction, by conjugate gradients, and the rate of decrease along it.

    With rows rotated by U', ``Z = U' W`` and D the divided differences of the slope 2 g'(t), the
    Hessian of ``sum(g(t))`` maps E to ``slope * E + (D * (E Z' + Z E')) Z``.
    """
    t, clipped, slope = point.t, np.maximum(point.t, 1.0), _slope(point.t)[:, :, None]
    spread = t[:, :, None] - t[:, None, :]
    above = np.broadcast_to(t[:, :, None] >= 1, spread.shape).astype(float)
    np.divide(clipped[:, :, None] - clipped[:, None, :], spread, out=above, where=spread != 0)
    differences = 2 * above / (clipped[:, :, None] * clipped[:, None, :])
    Z = point.U.mT @ point.W
    squares, plain = Z * Z, slope + pull
    diagonal = (
        plain + differences @ squares + np.einsum("kii->ki", differences)[..., None] * squares
    )

    descent = -(slope * Z + point.U.mT @ pull_gradient)
    residual, solution = descent.copy(), np.zeros_like(Z)
    search = residual / diagonal
    size = inner(residual, search)
    goal, tiny = CG_REDUCTION**2 * size, np.finfo(float).tiny
    for _ in range(MOST_CG_STEPS):
        half = search @ Z.mT
        image = plain * search + (differences * (half + half.mT)) @ Z
        # A vertex that has finished stands still, so its result does not depend on its block.
        length = ((size > goal) * size / (inner(search, image) + tiny))[:, None, None]
        solution += length * search
        residual -= length * image
        scaled = residual / diagonal
        previous, size = size, inner(residual, scaled)
        if (size <= goal).all():
            break
        search = scaled + ((size > goal) * size / (previous + tiny))[:, None, None] * search
    return point.U @ solution, inner(descent, solution)
