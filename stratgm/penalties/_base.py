"""The interface between a local penalty and the solver."""

from abc import ABC, abstractmethod

from stratgm._typing import Array


class Penalty(ABC):
    """A convex function that is added to the objective once for every vertex.

    Both methods get a block of parameter rows of shape (K, d), which may be read-only, and
    treat each row on its own.
    """

    @abstractmethod
    def value(self, theta: Array) -> Array:
        """The penalty of each row, shape (K,); infinite where a constraint is broken."""

    @abstractmethod
    def prox(self, v: Array, step: Array) -> Array:
        """Row by row, the x that minimises ``step * value(x) + |x - v|^2 / 2``.

        ``step`` is positive and has shape (K,).
        """

    def _restore(self, theta: Array, result: Array) -> Array:
        """Feasible rows near ``theta``, given the last result of the prox."""
        return result
