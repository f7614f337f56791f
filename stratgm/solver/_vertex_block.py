"""The vertex step: everything that needs the loss, for a range of vertices."""

import numpy as np

from stratgm._typing import Array
from stratgm.distributed._backend import Parcel
from stratgm.losses._base import Loss, defines
from stratgm.penalties._base import Penalty
from stratgm.solver._probe import probe_curvature

# Where a loss states no curvature, the stopping rule assumes at least this share of rho.
ASSUMED_CURVATURE = 1 / 300

MOST_ROUNDS = 200


class VertexBlock:
    """The loss, weighted by m_k, and the penalties that do not split by link.

    Every call brings all that it needs, so a lost block can be rebuilt at the cost of its
    warm starts alone.
    """

    def __init__(self, loss: Loss, weights: Array, penalties: list[Penalty]) -> None:
        self.loss, self.weights, self.penalties = loss, weights, penalties

    def start(self, parcel: Parcel, share: float) -> tuple[Parcel, Array]:
        """The first point, its gradient, ``share`` of its curvature, and the objective's size."""
        theta = parcel.matrices[0] if parcel.matrices else self._checked("start", self.loss.start())
        theta = self.loss.repair(theta)
        values = self._loss_values(theta)
        gradient = np.zeros_like(theta)
        if share == 1 and defines(self.loss, "gradient") and np.isfinite(values).all():
            gradient = self._checked("gradient", self.loss.gradient(theta)) * self.weights[:, None]
            gradient[~np.isfinite(gradient)] = 0.0
        curvature = self._curvature(theta)
        if curvature is None:
            typical = self.weights * probe_curvature(self.loss, theta, self.weights > 0)
        else:
            typical = np.sqrt(curvature).prod(axis=1)
        size = np.abs(values[np.isfinite(values)]).sum()
        return Parcel((theta, gradient), (share * typical,)), np.array([size])

    def prox(self, parcel: Parcel, accuracy: float) -> tuple[Parcel, Array]:
        (v, *copies), (rho, *rhos) = parcel.matrices, parcel.vectors
        results = [self._checked("prox", self.loss.prox(v, self.weights / rho, accuracy))]
        for penalty, copy, copy_rho in zip(self.penalties, copies, rhos, strict=True):
            results.append(np.ascontiguousarray(penalty.prox(copy, 1.0 / copy_rho), dtype=float))
        return Parcel(tuple(results)), np.zeros(1)

    def evaluate(self, parcel: Parcel) -> tuple[Parcel, Array]:
        """Make the candidate feasible, and measure it against the prox results.

        The numbers are this block's objective at the candidate and at the prox results, and the
        gap that the dual residual could hide at the loss's least curvature. Then come that
        residual's square over rho, and the number of vertices where that curvature is no bound.
        """
        theta, dual_squares, x, *copies = parcel.matrices
        residual, weigh = dual_squares, getattr(self.loss, "inverse_energy", None)
        if weigh:
            dual_squares = np.einsum("kj,kj->k", residual, residual)[:, None]
        curvature = self._curvature(x)
        least = ASSUMED_CURVATURE * parcel.vectors[0]
        if curvature is not None:
            least = np.where(curvature[:, 0] > 0, curvature[:, 0], least)
        by_vertex = dual_squares.sum(axis=1) / least
        if weigh:
            by_vertex = np.fmin(
                by_vertex, weigh(residual) / np.where(self.weights, self.weights, 1)
            )
        hidden = by_vertex.sum() / 2

        lower = self._loss_values(x)
        # At a vertex with no samples the prox lands on the boundary, where the value is 0.
        lower = np.where(self.weights > 0, lower, 0.0).sum()
        for penalty, copy in zip(self.penalties, copies, strict=True):
            lower += penalty.value(copy).sum()
        theta = self._constrained(theta, copies)
        upper = self._loss_values(theta)
        if not np.isfinite(upper).all():
            theta = self.loss.repair(theta)
            theta = _replace(theta, ~np.isfinite(self._loss_values(theta)), x)
            upper = self._loss_values(theta)
        upper = upper.sum() + sum(penalty.value(theta).sum() for penalty in self.penalties)
        n_unbounded = len(theta)
        if hasattr(self.loss, "is_definite") and not self.penalties:
            n_unbounded -= int(np.sum(self.loss.is_definite() & (self.weights > 0)))
        dual_square = dual_squares.sum(axis=1) @ (1 / parcel.vectors[0])
        return Parcel((theta,)), np.array([upper, lower, hidden, dual_square, n_unbounded])

    def _constrained(self, theta: Array, copies: list[Array]) -> Array:
        """Meet the constraints in turn until all hold, since meeting one may break another."""
        for _ in range(MOST_ROUNDS if len(copies) > 1 else 1):
            before = theta
            for penalty, copy in zip(self.penalties, copies, strict=True):
                if (broken := ~np.isfinite(penalty.value(theta))).any():
                    theta = _replace(theta, broken, penalty._restore(theta, copy))
            if np.array_equal(theta, before):
                break
        return theta

    def witness(self, parcel: Parcel) -> tuple[Parcel, Array]:
        """Two numbers per vertex by which a checkpoint knows its loss and its penalties."""
        theta = np.ascontiguousarray(parcel.matrices[0])
        marks = np.zeros(len(theta))
        for penalty in self.penalties:
            nearby = penalty.prox(theta.copy(), np.ones(len(theta)))
            marks += penalty.value(nearby) + np.einsum("kj,kj->k", nearby, nearby)
        values = np.where(self.weights > 0, self._loss_values(theta), 0.0)
        return Parcel((np.column_stack([values, marks]),)), np.zeros(1)

    def _loss_values(self, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.asarray(self.loss.value(theta), dtype=float)
            if values.shape != self.weights.shape:
                raise self._shape_error("value", values.shape, self.weights.shape)
            weighted = np.where(self.weights > 0, self.weights * values, 0.0)
        return np.where(values == np.inf, np.inf, weighted)

    def _curvature(self, theta: Array) -> Array | None:
        curvature = self.loss.curvature(theta)
        if curvature is None:
            return None
        return np.where(np.isfinite(curvature), curvature, 0.0) * self.weights[:, None]

    def _checked(self, method: str, result: Array) -> Array:
        result = np.ascontiguousarray(result, dtype=float)
        shape = (len(self.weights), self.loss.layout.size)
        if result.shape != shape:
            raise self._shape_error(method, result.shape, shape)
        return result

    def _shape_error(self, method: str, got: tuple[int, ...], want: tuple[int, ...]) -> ValueError:
        return ValueError(
            f"{type(self.loss).__name__}.{method} returned shape {got}, not {want}; "
            "check that per_vertex names every attribute that has one entry per vertex"
        )


def _replace(theta: Array, rows: Array, source: Array) -> Array:
    return np.where(rows[:, None], source, theta) if rows.any() else theta
