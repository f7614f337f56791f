"""Solving (L + diag(shifts)) Z = B on a graph, by a method chosen from the graph.

The work has three stages, so that each is done as seldom as it can be: `LaplacianSystems` analyses
the edges, `prepare` takes the weights and shifts, and `solve` takes a right-hand side.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from stratgm.graphs._bases import regular_shape
from stratgm.graphs._graph import Graph
from stratgm.graphs._laplacian._conjugate_gradients import conjugate_gradients
from stratgm.graphs._laplacian._diagonal import (
    complete_inverse,
    diagonal_preconditioner,
    is_well_connected,
)
from stratgm.graphs._laplacian._factorization import Factorization, is_quickly_ordered
from stratgm.graphs._laplacian._kronecker import Kronecker, has_cheap_factors
from stratgm.graphs._laplacian._matrix import Pattern, ShiftedLaplacian
from stratgm.graphs._laplacian._multigrid import multigrid_preconditioner
from stratgm.graphs._reuse import derived

METHODS = ("kronecker", "factorization", "multigrid", "diagonal")

# Entries of the factor per vertex: so few that nothing is much faster, and too many to store.
_CHEAP_FILL, _MAX_FILL = 64, 128
_SMALL_FACTOR = 1_000_000  # entries that may be stored whatever the graph's size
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
        self,
        size: int,
        precondition: Callable[[np.ndarray], np.ndarray],
        matrix: ShiftedLaplacian | None = None,
    ) -> None:
        self._size = size
        self._precondition = precondition
        self._matrix = matrix
        self.n_iter = 0

    @property
    def exact(self) -> bool:
        """Whether `solve` is direct, and so has no use for `start` and `accuracy`."""
        return self._matrix is None

    def precondition(self, B: np.ndarray) -> np.ndarray:
        """A fixed symmetric positive definite approximation of the inverse, times `B` (K, c)."""
        return self._precondition(np.ascontiguousarray(B, dtype=np.float64))

    def solve(
        self, B: np.ndarray, start: np.ndarray | None = None, accuracy: float = 0.0
    ) -> np.ndarray:
        """The solution as a new array of the shape (K, c) of `B`.

        Its error e has sqrt(sum e'Ae) of about `accuracy` at most, and about a tenth at most of
        the error of `start`. An accuracy of zero asks for all that rounding allows.
        """
        B = np.ascontiguousarray(B, dtype=np.float64)
        # The kernels do not check their indices.
        if B.ndim != 2 or len(B) != self._size or (start is not None and start.shape != B.shape):
            raise ValueError(f"B and start must have one shape ({self._size}, c), got {B.shape}")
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
            _ = self.kronecker  # now, while the graph's analysis may be shared
        elif method == "factorization":
            self._factorization = Factorization(self._pattern)

    @property
    def uniform(self) -> bool:
        """Whether only one shift, and a multiple of each factor's weights, are cheap."""
        return self.method == "kronecker"

    @property
    def is_separable(self) -> bool:
        """Whether `kronecker` is cheap, whichever method solves."""
        return len(self._graph._leaves) > 1 and has_cheap_factors(self._graph)

    @cached_property
    def kronecker(self) -> Kronecker:
        return derived(self._graph, "kronecker", Kronecker)

    def prepare(self, edge_weights: np.ndarray, shifts: np.ndarray) -> LaplacianSystem:
        """The system with these weights (E,) >= 0 and shifts (K,) > 0. Neither array is kept."""
        size = len(self._graph)
        edge_weights = _checked(edge_weights, self._graph.n_edges, "edge_weights")
        shifts = _checked(shifts, size, "shifts")
        if not shifts.all():
            raise ValueError(f"shifts must be positive, but that of vertex {shifts.argmin()} is 0")
        lightest, heaviest = edge_weights.min(initial=np.inf), edge_weights.max(initial=0.0)
        if heaviest == 0:
            scale = 1 / shifts[:, None]
            return LaplacianSystem(size, lambda b: scale * b)
        if self.method == "factorization":
            inverse = self._factorization.inverse(edge_weights, shifts, self._n_columns)
            return LaplacianSystem(size, inverse)
        if self.method == "diagonal" and lightest == heaviest and self._pattern.is_complete:
            return LaplacianSystem(size, complete_inverse(heaviest, shifts))
        if self.method == "kronecker":
            multiples, shift, mismatch = self.kronecker.nearest(edge_weights, shifts)
            if mismatch <= _MAX_MISMATCH:
                inverse = self.kronecker.inverse(multiples, shift)
                if mismatch <= _EXACT:
                    return LaplacianSystem(size, inverse)
                return LaplacianSystem(
                    size, inverse, ShiftedLaplacian(self._pattern, edge_weights, shifts)
                )
        matrix = ShiftedLaplacian(self._pattern, edge_weights, shifts)
        even = heaviest <= _MAX_MISMATCH * lightest
        if self.method == "diagonal" and (even or matrix.stiffness <= _MAX_MISMATCH):
            return LaplacianSystem(size, diagonal_preconditioner(matrix), matrix)
        return LaplacianSystem(size, multigrid_preconditioner(matrix), matrix)

    @cached_property
    def _pattern(self) -> Pattern:
        return derived(self._graph, "pattern", lambda graph: Pattern(len(graph), graph.edges))

    def _choose(self) -> str:
        graph, size = self._graph, len(self._graph)
        if size <= _ALWAYS_FACTORIZED:
            self._factorization = derived(graph, "order", lambda _: Factorization(self._pattern))
            return "factorization"
        if not graph.factors and self._pattern.is_complete and regular_shape(graph):
            return "diagonal"  # with an inverse in closed form
        separable = self.is_separable
        factorization = derived(
            graph, ("order", separable), lambda _: self._try_factorization(separable)
        )
        if factorization is None or not self._costs_less(factorization, _CHEAP_FILL):
            if separable:
                return "kronecker"
            connected = derived(graph, "connected", lambda _: is_well_connected(self._pattern))
            # An iterative solve passes over the edges some ten times, and multigrid far more.
            passes = (5 if connected else 20) * (1 + graph.n_edges / size)
            if factorization is None or not self._costs_less(factorization, passes):
                return "diagonal" if connected else "multigrid"
        self._factorization = factorization
        return "factorization"

    def _try_factorization(self, separable: bool) -> Factorization | None:
        """The analysed factorisation, unless it is too large or is sure to be."""
        size = len(self._graph)
        limit = max(_MAX_FILL * size, _SMALL_FACTOR)
        if self._graph.n_edges > limit:
            return None
        if separable:
            # A slice across the largest factor separates the graph. A factor that is beyond the
            # processor's cache loses sooner to the transforms.
            if size > (250 if size <= 50_000 else 100) * max(self._graph._shape):
                return None
        elif not is_quickly_ordered(self._pattern):
            return None
        factorization = Factorization(self._pattern, limit)
        return factorization if factorization.within_limit else None

    def _costs_less(self, factorization: Factorization, fill: float) -> bool:
        """Whether it beats a solve that costs as much as `fill` entries per vertex.

        Factorising may cost as much as a few such solves.
        """
        entries = fill * len(self._graph)
        operations = entries * max(100, 10 * self._n_columns)
        return factorization.n_entries <= entries and factorization.n_operations <= operations


def _checked(values: np.ndarray, size: int, name: str) -> np.ndarray:
    values = np.ascontiguousarray(values, dtype=np.float64)
    if values.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), got {values.shape}")
    if size and not 0 <= values.min() <= values.max() < np.inf:
        raise ValueError(f"{name} must be finite and not negative")
    return values
