"""Penalties that apply to a choice of the parameter's columns."""

from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.penalties._base import Penalty


@dataclass(frozen=True, eq=False, repr=False)
class ColumnPenalty(Penalty):
    _: KW_ONLY
    columns: Any = None

    @abstractmethod
    def _value(self, x: Array) -> Array:
        """The penalty of the chosen columns."""

    @abstractmethod
    def _prox(self, v: Array, step: Array) -> Array:
        """The prox of the chosen columns, where ``step`` has shape (K, 1)."""

    def _width(self) -> int | None:
        """The number of columns that the penalty's own arrays are for, if it has any."""
        return None

    def value(self, theta: Array) -> Array:
        """The penalty of each row, shape (K,); infinite where a constraint is broken."""
        theta = np.asarray(theta, dtype=float)
        return self._value(theta[:, self._chosen(theta.shape[1])])

    def prox(self, v: Array, step: Array) -> Array:
        """Row by row, the x that minimises ``step * value(x) + |x - v|^2 / 2``."""
        x = np.array(v, dtype=float)
        chosen = self._chosen(x.shape[1])
        x[:, chosen] = self._prox(x[:, chosen], np.reshape(step, (-1, 1)))
        return x

    def _chosen(self, size: int) -> Array:
        name, chosen = type(self).__name__, np.arange(size)
        if self.columns is not None:
            index = self.columns if isinstance(self.columns, slice) else np.ravel(self.columns)
            try:
                chosen = chosen[index]
            except (IndexError, TypeError):
                chosen = chosen[:0]
            if not 0 < len(chosen) == len(np.unique(chosen)):
                raise ValueError(
                    f"{name} has columns={self.columns!r}, which must be a slice, a mask or "
                    f"distinct positions that pick some of the parameter's {size} columns"
                )
        if self._width() not in (None, len(chosen)):
            raise ValueError(
                f"{name} has arrays for {self._width()} columns but applies to {len(chosen)}; "
                "choose its columns with columns="
            )
        return chosen

    def __repr__(self) -> str:
        options = sorted(fields(self), key=lambda field: field.name == "columns")
        given = {f.name: getattr(self, f.name) for f in options if f.init}
        shown = (f"{name}={value!r}" for name, value in given.items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"
