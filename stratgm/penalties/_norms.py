"""Penalties on the size of the parameters."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stratgm._checks import non_negative
from stratgm._typing import Array
from stratgm.losses._layout import Layout
from stratgm.penalties._columns import ColumnPenalty
from stratgm.penalties._separable import LinkTerms, SeparablePenalty


class _Entrywise(ColumnPenalty, SeparablePenalty):
    """``l1 * |x|_1 + l2 / 2 * |x|^2``. Where links are single columns it needs no copy in ADMM."""

    def _factors(self) -> tuple[float, float]:
        raise NotImplementedError

    def _value(self, x: Array) -> Array:
        l1, l2 = self._factors()
        return l1 * np.abs(x).sum(axis=1) + l2 / 2 * (x * x).sum(axis=1)

    def _prox(self, v: Array, step: Array) -> Array:
        l1, l2 = self._factors()
        return (v - v.clip(-step * l1, step * l1)) / (1 + step * l2)

    def _splits_by_link(self, layout: Layout) -> bool:
        return len(layout.sizes) == layout.size

    def _add_to(self, terms: LinkTerms, layout: Layout) -> None:
        (l1, l2), chosen = self._factors(), self._chosen(layout.size)
        terms.thresholds[chosen] += l1 / layout.entry_weights[chosen]
        terms.ridge[chosen] += l2


@dataclass(frozen=True, eq=False, repr=False)
class _Weighted(ColumnPenalty):
    weight: float

    def __post_init__(self) -> None:
        non_negative("weight", self.weight)


class L1(_Weighted, _Entrywise):
    """``weight * sum(|x|)``, which sets entries to exactly zero.

    Parameters
    ----------
    weight : float
    columns : slice, positions or Boolean mask, optional
        The columns x of the parameter that are penalised; by default all.

    Examples
    --------
    >>> L1(1.0, columns=[0, 1]).prox(np.array([[3.0, 0.5, 0.5]]), np.ones(1)).tolist()
    [[2.0, 0.0, 0.5]]
    """

    def _factors(self) -> tuple[float, float]:
        return self.weight, 0.0


class Ridge(_Weighted, _Entrywise):
    """``weight / 2 * sum(x^2)``. The arguments are those of `L1`.

    Examples
    --------
    >>> Ridge(2.0).value(np.array([[3.0, 4.0]])).tolist()
    [25.0]
    """

    def _factors(self) -> tuple[float, float]:
        return 0.0, self.weight


@dataclass(frozen=True, eq=False, repr=False)
class ElasticNet(_Weighted, _Entrywise):
    """``L1(weight * l1_ratio)`` plus ``Ridge(weight * (1 - l1_ratio))``, as in scikit-learn.

    Parameters
    ----------
    weight : float
    l1_ratio : float from 0 to 1, default 0.5
    columns : slice, positions or Boolean mask, optional

    Examples
    --------
    >>> ElasticNet(1.0, l1_ratio=0.5).value(np.array([[2.0]])).tolist()
    [2.0]
    """

    _: KW_ONLY
    l1_ratio: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if non_negative("l1_ratio", self.l1_ratio) > 1:
            raise ValueError(f"l1_ratio must be from 0 to 1, not {self.l1_ratio!r}")

    def _factors(self) -> tuple[float, float]:
        return self.weight * self.l1_ratio, self.weight * (1 - self.l1_ratio)


class L2(_Weighted):
    """``weight * sqrt(sum(x^2))``, which sets all of x to zero or none. Arguments as for `L1`.

    Examples
    --------
    >>> L2(2.0).value(np.array([[3.0, 4.0]])).tolist()
    [10.0]
    """

    def _value(self, x: Array) -> Array:
        return self.weight * np.linalg.norm(x, axis=1)

    def _prox(self, v: Array, step: Array) -> Array:
        norms = np.linalg.norm(v, axis=1, keepdims=True)
        return v * (np.maximum(norms - step * self.weight, 0.0) / np.where(norms > 0, norms, 1.0))


class NegativeLog(_Weighted):
    """``-weight * sum(log(x))``, which keeps entries positive. Arguments as for `L1`.

    Examples
    --------
    >>> NegativeLog(2.0).prox(np.array([[1.0]]), np.ones(1)).tolist()
    [[2.0]]
    """

    def __post_init__(self) -> None:
        if not non_negative("weight", self.weight):
            raise ValueError("weight must be positive; the limit at 0 is NonNegative()")

    def _value(self, x: Array) -> Array:
        logs = np.log(x, where=x > 0, out=np.full(x.shape, -np.inf))
        return -self.weight * logs.sum(axis=1)

    def _prox(self, v: Array, step: Array) -> Array:
        # The roots of x^2 - v x = step * weight; the small one comes from their product.
        large = (np.abs(v) + np.sqrt(v * v + 4 * step * self.weight)) / 2
        return np.where(v > 0, large, step * self.weight / large)


@dataclass(frozen=True, eq=False, repr=False)
class Quadratic(ColumnPenalty):
    """``x' matrix x / 2 + linear . x``.

    Parameters
    ----------
    matrix : array of shape (m, m)
        Symmetric and positive semidefinite.
    linear : array of shape (m,), optional
    columns : slice, positions or Boolean mask, optional
        The m columns of the parameter that make up x; by default all.

    Examples
    --------
    >>> difference = np.array([[1.0, -1.0]])
    >>> Quadratic(difference.T @ difference).value(np.array([[5.0, 3.0]])).tolist()
    [2.0]
    """

    matrix: Any
    linear: Any = None

    def __post_init__(self) -> None:
        matrix = np.array(self.matrix, dtype=float)
        if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1]:
            raise ValueError(f"matrix must be square, not of shape {matrix.shape}")
        linear = np.zeros(len(matrix)) if self.linear is None else np.array(self.linear, float)
        if linear.shape != (len(matrix),):
            raise ValueError(f"linear must have shape {(len(matrix),)}, not {linear.shape}")
        if not (np.isfinite(matrix).all() and np.isfinite(linear).all()):
            raise ValueError("matrix and linear must be finite")
        rounding = 1e-10 * np.abs(matrix).max()
        if np.abs(matrix - matrix.T).max() > rounding:
            raise ValueError("matrix must be symmetric; pass (matrix + matrix.T) / 2")
        vars(self).update(matrix=matrix, linear=linear)
        if (least := self._spectrum[0][0]) < -rounding:
            raise ValueError(
                f"matrix has the negative eigenvalue {least:.3g}, so the penalty is not convex"
            )

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self.matrix)

    def _width(self) -> int:
        return len(self.matrix)

    def _value(self, x: Array) -> Array:
        return (x * (x @ self.matrix / 2 + self.linear)).sum(axis=1)

    def _prox(self, v: Array, step: Array) -> Array:
        values, vectors = self._spectrum
        return ((v - step * self.linear) @ vectors / (1 + step * values.clip(0))) @ vectors.T
