"""Solving (L + diag(shifts)) Z = B on a graph, by a method chosen from the graph."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from stratgm.graphs._bases import leaf_factors
from stratgm.graphs._conjugate_gradients import conjugate_gradients
from stratgm.graphs._diagonal import complete_inverse, diagonal_preconditioner
from stratgm.graphs._factorization import Factorization, separator_size
from stratgm.graphs._graph import Graph
from stratgm.graphs._kronecker import Kronecker, has_cheap_factors
from stratgm.graphs._matrix import Matrix, Pattern
from stratgm.graphs._multigrid import multigrid_preconditioner

METHODS = ("kronecker", "factorization", "multigrid", "diagonal")

# A factor with this many entries per vertex costs about as much to apply as a few multigrid steps.
_MAX_FILL = 64
_ALWAYS_FACTORIZED = 200  # vertices
_EXACT = 1e-12  # the mismatch that counts as rounding
_MAX_MISMATCH = 30.0  # beyond this, multigrid beats a preconditioner that ignores the values


class LaplacianSystem:
    """One matrix, ready for any number of right-hand sides.

    Attributes
    ----------
    n_iter : int
        The iterations of the last solve; 1 when the preconditioner is exact.
    """

    def __init__(
        self, precondition: Callable[[np.ndarray], np.ndarray], matrix: Matrix | None = None
    ) -> None:
        self._precondition = precondition
        self._matrix = matrix
        self.n_iter = 0

    @property
    def exact(self) -> bool:
        """Whether `solve` is direct, and so has no use for `start` and `accuracy`."""
        return self._matrix is None

    def solve(
        self, B: np.ndarray, start: np.ndarray | None = None, accuracy: float = 0.0
    ) -> np.ndarray:
        """The solution as a new array of the shape (K, c) of `B`.

        Its error e has sqrt(sum e'Ae) of about `accuracy` at most, and about a tenth at most of
        the error of `start`. An accuracy of zero asks for all that rounding allows.
        """
        B = np.ascontiguousarray(B, dtype=np.float64)
        if B.shape[1] == 0:
            Z, self.n_iter = B.copy(), 0
        elif self._matrix is None:
            Z, self.n_iter = self._precondition(B), 1
        else:
            Z, self.n_iter = conjugate_gradients(
                self._matrix, self._precondition, B, start, accuracy
            )
        return Z


class LaplacianSystems:
    """The analysis of a graph that all its systems share.

    Parameters
    ----------
    graph : Graph
    n_columns : int
        About how many columns the right-hand sides will have. It guides choices only.
    method : {"auto", "kronecker", "factorization", "multigrid", "diagonal"}
        Each is right for any values: "kronecker" and "diagonal" hand those that they would
        precondition badly to multigrid.
    """

    def __init__(self, graph: Graph, n_columns: int, method: str = "auto") -> None:
        if method != "auto" and method not in METHODS:
            raise ValueError(f"method must be 'auto' or one of {METHODS}, got {method!r}")
        self._graph = graph
        self._n_columns = n_columns
        self.method = self._choose() if method == "auto" else method
        if self.method == "kronecker":
            self._kronecker = Kronecker(graph)
        elif method == "factorization":
            self._factorization = Factorization(self._pattern)

    @property
    def uniform(self) -> bool:
        """Whether only one shift, and a multiple of each factor's weights, are cheap."""
        return self.method == "kronecker"

    def prepare(self, edge_weights: np.ndarray, shifts: np.ndarray) -> LaplacianSystem:
        """The system with these weights (E,) >= 0 and shifts (K,) > 0. Neither array is kept."""
        edge_weights = _checked(edge_weights, self._graph.n_edges, "edge_weights")
        shifts = _checked(shifts, len(self._graph), "shifts")
        if not shifts.all():
            raise ValueError(f"shifts must be positive, but that of vertex {shifts.argmin()} is 0")
        lightest, heaviest = edge_weights.min(initial=np.inf), edge_weights.max(initial=0.0)
        if heaviest == 0:
            scale = 1 / shifts[:, None]
            return LaplacianSystem(lambda b: scale * b)
        if self.method == "factorization":
            inverse = self._factorization.inverse(edge_weights, shifts, self._n_columns)
            return LaplacianSystem(inverse)
        if self.method == "diagonal" and lightest == heaviest and self._pattern.is_complete:
            return LaplacianSystem(complete_inverse(heaviest, shifts))
        if self.method == "kronecker":
            multiples, shift, mismatch = self._kronecker.nearest(edge_weights, shifts)
            if mismatch <= _MAX_MISMATCH:
                inverse = self._kronecker.inverse(multiples, shift)
                if mismatch <= _EXACT:
                    return LaplacianSystem(inverse)
                return LaplacianSystem(inverse, Matrix(self._pattern, edge_weights, shifts))
        matrix = Matrix(self._pattern, edge_weights, shifts)
        even = heaviest <= _MAX_MISMATCH * lightest
        if self.method == "diagonal" and (even or matrix.stiffness <= _MAX_MISMATCH):
            return LaplacianSystem(diagonal_preconditioner(matrix), matrix)
        return LaplacianSystem(multigrid_preconditioner(matrix), matrix)

    @cached_property
    def _pattern(self) -> Pattern:
        return Pattern(len(self._graph), self._graph.edges)

    def _choose(self) -> str:
        graph, size = self._graph, len(self._graph)
        separable = len(graph.factors) > 1 and has_cheap_factors(graph)
        if size <= _ALWAYS_FACTORIZED:
            self._factorization = Factorization(self._pattern)
            return "factorization"
        if graph.n_edges <= _MAX_FILL * size and self._worth_ordering(separable):
            factorization = Factorization(self._pattern, _MAX_FILL * size)
            # Factorising must not cost more than a few solves, unless it is quick anyway.
            budget = _MAX_FILL * size * max(100, 10 * self._n_columns)
            if factorization.within_limit and factorization.n_operations <= budget:
                self._factorization = factorization
                return "factorization"
        if separable:
            return "kronecker"
        return "diagonal" if self._is_well_connected() else "multigrid"

    def _worth_ordering(self, separable: bool) -> bool:
        size = len(self._graph)
        if separable:
            # A slice across the largest factor separates the graph.
            return size <= 250 * max(map(len, leaf_factors(self._graph)))
        return size <= 3000 or separator_size(self._pattern) ** 2 <= 20 * size

    def _is_well_connected(self) -> bool:
        """Whether a random walk forgets its start quickly, which makes the diagonal enough."""
        pattern = self._pattern
        if 4 * len(pattern.edges) > pattern.size**2:
            return True
        structure, components = pattern.structure(), pattern.components
        degrees = np.maximum(np.diff(structure.indptr), 1)
        x = np.random.default_rng(0).standard_normal(pattern.size)
        x -= (np.bincount(components, degrees * x) / np.bincount(components, degrees))[components]
        for _ in range(60):
            x, previous = (x + structure @ x / degrees) / 2, x
        # What survives the lazy walk is smooth, and decays by half the spectral gap a step.
        return bool(degrees @ x**2 <= (1 - 0.1 / 2) ** 2 * (degrees @ previous**2) + 1e-20)


def _checked(values: np.ndarray, size: int, name: str) -> np.ndarray:
    values = np.ascontiguousarray(values, dtype=np.float64)
    if values.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), got {values.shape}")
    if size and not 0 <= values.min() <= values.max() < np.inf:
        raise ValueError(f"{name} must be finite and not negative")
    return values
