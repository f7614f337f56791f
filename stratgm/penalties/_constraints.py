"""Constraints: penalties that are zero on a convex set and infinite outside it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stratgm._checks import positive
from stratgm._typing import Array
from stratgm.penalties._columns import ColumnPenalty

SUM_ROUNDING = 1e-13  # relative


class _Bounds(ColumnPenalty):
    def _limits(self) -> tuple[Any, Any]:
        raise NotImplementedError

    def _value(self, x: Array) -> Array:
        lower, upper = self._limits()
        return np.where(((x >= lower) & (x <= upper)).all(axis=1), 0.0, np.inf)

    def _prox(self, v: Array, step: Array) -> Array:
        return np.clip(v, *self._limits())

    def _restore(self, theta: Array, result: Array) -> Array:
        return self.prox(theta, np.ones(len(theta)))


class NonNegative(_Bounds):
    """The constraint ``x >= 0``.

    Parameters
    ----------
    columns : slice, positions or Boolean mask, optional
        The columns x of the parameter that are constrained; by default all.

    Examples
    --------
    >>> NonNegative(columns=slice(-1)).prox(np.array([[-1.0, 2.0, -3.0]]), np.ones(1)).tolist()
    [[0.0, 2.0, -3.0]]
    """

    def _limits(self) -> tuple[Any, Any]:
        return 0.0, np.inf


@dataclass(frozen=True, eq=False, repr=False)
class Box(_Bounds):
    """The constraint ``lower <= x <= upper``.

    Parameters
    ----------
    lower, upper : float, or array with one entry per chosen column
        They may be infinite, which is the default.
    columns : slice, positions or Boolean mask, optional

    Examples
    --------
    >>> Box(0, [1, 5]).prox(np.array([[3.0, 3.0]]), np.ones(1)).tolist()
    [[1.0, 3.0]]
    """

    lower: Any = -np.inf
    upper: Any = np.inf

    def __post_init__(self) -> None:
        lower, upper = np.array(self.lower, dtype=float), np.array(self.upper, dtype=float)
        if max(lower.ndim, upper.ndim) > 1 or len({lower.shape, upper.shape} - {()}) > 1:
            raise ValueError(
                "lower and upper must be numbers or vectors of one length, "
                f"not of shapes {lower.shape} and {upper.shape}"
            )
        if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
            raise ValueError(f"no number lies between lower={self.lower} and upper={self.upper}")
        vars(self).update(lower=lower if lower.ndim else float(lower))
        vars(self).update(upper=upper if upper.ndim else float(upper))

    def _limits(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def _width(self) -> int | None:
        shape = np.broadcast(self.lower, self.upper).shape
        return shape[0] if shape else None


@dataclass(frozen=True, eq=False, repr=False)
class Simplex(ColumnPenalty):
    """The constraints ``x >= 0`` and ``sum(x) = total``, the latter up to rounding.

    Parameters
    ----------
    total : float, default 1
    columns : slice, positions or Boolean mask, optional

    Examples
    --------
    >>> Simplex().prox(np.array([[1.0, 0.5, -1.0]]), np.ones(1)).tolist()
    [[0.75, 0.25, 0.0]]
    """

    total: float = 1.0

    def __post_init__(self) -> None:
        positive("total", self.total)

    def _value(self, x: Array) -> Array:
        adds_up = np.abs(x.sum(axis=1) - self.total) <= SUM_ROUNDING * self.total
        return np.where(adds_up & (x >= 0).all(axis=1), 0.0, np.inf)

    def _prox(self, v: Array, step: Array) -> Array:
        v = v - v.max(axis=1, keepdims=True)  # so that a large v does not swallow the total
        ordered = -np.sort(-v, axis=1)
        levels = (ordered.cumsum(axis=1) - self.total) / np.arange(1, v.shape[1] + 1)
        x = np.maximum(v - levels.max(axis=1, keepdims=True), 0.0)
        return x * (self.total / x.sum(axis=1, keepdims=True))

    def _restore(self, theta: Array, result: Array) -> Array:
        """Rescaling keeps zeros, which a projection would fill."""
        chosen, restored = self._chosen(theta.shape[1]), theta.copy()
        x = np.maximum(theta[:, chosen], 0.0)
        x = np.where(x.any(axis=1, keepdims=True), x, result[:, chosen])
        restored[:, chosen] = x * (self.total / x.sum(axis=1, keepdims=True))
        return restored
