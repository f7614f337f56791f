"""Which lagged columns a Granger model regresses on, and how its coefficients are packed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stratgm._typing import Array


@dataclass
class Design:
    """Positions in ``h = [x(t), ..., x(t - depth)]``, where x has all columns of X.

    The regressors are ordered by source and then by lag, so that a link's columns are adjacent.
    """

    n_columns: int
    inputs: list[int]  # the exogenous columns
    lags: int
    input_lags: int

    @cached_property
    def targets(self) -> Array:
        return np.setdiff1d(np.arange(self.n_columns), self.inputs)

    @property
    def depth(self) -> int:
        return max(self.lags, self.input_lags if self.inputs else 0)

    @cached_property
    def sizes(self) -> Array:
        """The number of regressors from each source."""
        return np.repeat([self.lags, self.input_lags + 1], [len(self.targets), len(self.inputs)])

    @cached_property
    def regressors(self) -> Array:
        own = self.targets[:, None] + self.n_columns * np.arange(1, self.lags + 1)
        inputs = np.array(self.inputs, int)[:, None]
        return np.r_[
            own.ravel(), (inputs + self.n_columns * np.arange(self.input_lags + 1)).ravel()
        ]

    def units(self, scale: Array) -> Array:
        """The factors (n, w) that take coefficients from the solver's units to the data's."""
        return scale[self.targets, None] / scale[self.regressors % self.n_columns]

    def split(self, A: Array) -> tuple[Array, Array]:
        """(K, n, w) -> (K, lags, n, n) and (K, input_lags + 1, n, inputs)."""
        n_vertices, n, _ = A.shape
        own = A[:, :, : n * self.lags].reshape(n_vertices, n, n, self.lags)
        rest = A[:, :, n * self.lags :].reshape(
            n_vertices, n, len(self.inputs), self.input_lags + 1
        )
        return np.moveaxis(own, 3, 1).copy(), np.moveaxis(rest, 3, 1).copy()

    def join(self, coef: Array, input_coef: Array) -> Array:
        """The inverse of `split`."""
        parts = (np.moveaxis(part, 1, 3) for part in (coef, input_coef))
        return np.concatenate([p.reshape(*p.shape[:2], p.shape[2] * p.shape[3]) for p in parts], 2)

    def filters(self, A: Array) -> Array:
        """The matrices that take h to the prediction error, shape (K, n, len(h))."""
        filters = np.zeros((*A.shape[:2], (self.depth + 1) * self.n_columns))
        filters[:, np.arange(len(self.targets)), self.targets] = 1.0
        filters[:, :, self.regressors] = -A
        return filters
