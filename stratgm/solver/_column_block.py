"""The consensus step: the state of the iteration, for a range of links at all vertices."""

from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.distributed._backend import Parcel
from stratgm.losses._layout import Layout
from stratgm.penalties._couplings import Coupling
from stratgm.penalties._separable import LinkTerms
from stratgm.penalties._splits import Collective, Split
from stratgm.solver import _rho
from stratgm.solver._copy import Copy


class ColumnBlock:
    """The first ``n_vertex_terms`` copies are the loss's and those of the row-wise penalties.

    Methods that return a `Collective` may sum vectors over all column blocks.
    """

    def __init__(
        self, layout: Layout, terms: LinkTerms, coupling: Coupling, n_vertex_terms: int, memory: int
    ) -> None:
        self.layout, self.terms, self.coupling = layout, terms, coupling
        self.n_vertex_terms, self.memory = n_vertex_terms, memory
        self.copies: list[Copy] = []
        self.theta: Array | None = None
        self.sends_residual = False  # whole, for a loss that can weigh it by its inverse Hessian

    def _allocate(self) -> None:
        """Build what is large. A new block stays small so that it is cheap to send."""
        if self.copies:
            return
        n_vertices, size = self.coupling.graph.n_vertices, self.layout.size
        own, self.center = self.coupling.plan(self.layout, self.terms)
        splits = [Split(n_vertices, self.layout._column_metric)]
        splits += [Split(n_vertices, np.ones(size)) for _ in range(1, self.n_vertex_terms)]
        self.copies = [Copy(split, self.memory) for split in splits + own]

    def _set_rho(self, rhos: list[Array]) -> None:
        for copy, rho in zip(self.copies, rhos, strict=True):
            copy.set_rho(rho)
        self.center.prepare([copy.split for copy in self.copies])
        self.is_anchored = False

    # Starting and resuming

    def guess(self, parcel: Parcel) -> None:
        """Start from a given parameter."""
        self.theta = parcel.matrices[0]

    def first_guess(self) -> Parcel:
        return Parcel(() if self.theta is None else (self.theta,))

    def begin(self, parcel: Parcel) -> None:
        """Start from a point, with the loss's gradient and typical curvature there."""
        self._allocate()
        (self.z, gradient), (curvature,) = parcel.matrices, parcel.vectors
        self.theta = None
        splits = [copy.split for copy in self.copies]
        self._set_rho(_rho.first_values(splits, curvature, self.center.uniform))
        for copy in self.copies:
            copy.place(copy.split.apply(self.z), gradient if copy is self.copies[0] else None)

    def state(self) -> Parcel:
        """All that is needed to go on from here: z and each copy's prox input, and its rho."""
        inputs = [copy.unscaled(copy.u) for copy in self.copies]
        return Parcel((self.z, *inputs), tuple(copy.split.rho for copy in self.copies))

    def resume(self, state: Parcel) -> None:
        """Go on from a `state` with as many copies."""
        self._allocate()
        self.z, *inputs = (np.array(matrix, order="C") for matrix in state.matrices)
        self._set_rho([_rho.pooled(rho) if self.center.uniform else rho for rho in state.vectors])
        for copy, v in zip(self.copies, inputs, strict=True):
            copy.u[:] = copy.scaled(v)

    def loss_copy(self) -> Parcel:
        """The last result of the loss's prox, which unlike z is in the loss's domain."""
        return Parcel((self.copies[0].p,))

    def checkpoint(self) -> Parcel:
        state = self.state()
        return Parcel((*self.loss_copy().matrices, *state.matrices), state.vectors)

    # One iteration

    def prox_inputs(self, *step: Any) -> Parcel:
        """Take the step that the last iteration chose, if any: arguments of `History.advance`."""
        self.step_square = sum(c.history.advance(*step) for c in self.copies) if step else 0.0
        for copy in self.copies:  # make room for the vertex step
            vars(copy).pop("p", None)
        if not self.center.is_iterative:
            del self.z
        copies = self.copies[: self.n_vertex_terms]
        return Parcel(tuple(c.unscaled(c.u) for c in copies), tuple(c.split.rho for c in copies))

    def take_prox_results(self, parcel: Parcel) -> None:
        for copy, p in zip(self.copies, parcel.matrices, strict=False):
            copy.p = p

    def _penalty_prox(self) -> Collective[None]:
        for copy in self.copies:
            if not hasattr(copy, "p"):
                copy.p = yield from copy.split.prox(copy.unscaled(copy.u))

    def review_rho(self) -> Collective[Array]:
        """Balance rho against the movement since the last review; return the change made."""
        rhos, change, _ = yield from self.propose_rho()
        if not self.is_anchored or change <= _rho.WORTH_A_RESTART:
            change = 0.0
        self.is_anchored = True  # the first review only marks where the copies are
        if change:
            self.adopt_rho(rhos)
        return np.array([change, 1.0])

    def propose_rho(self) -> Collective[tuple[list[Array], float, float]]:
        """New values, the size of their change, and the squared movement that they rest on."""
        yield from self._penalty_prox()
        movements = []
        for copy in self.copies:
            movements.append((yield copy.movement()))
        splits = [copy.split for copy in self.copies]
        rhos, change = _rho.suggested(splits, movements, self.center.uniform)
        return rhos, change, sum(movement[:2].sum() for movement in movements)

    def adopt_rho(self, rhos: list[Array]) -> None:
        for copy, rho in zip(self.copies, rhos, strict=True):
            copy.change_rho(rho)
        self.center.prepare([copy.split for copy in self.copies])

    def consensus(
        self, accuracy: float, slot: int, filled: int, relaxation: float
    ) -> Collective[Array]:
        """Find z from the reflected copies, and record how far they are from it.

        Returns the squared length of the step that led here, and then `Products`.
        """
        rhs = yield from self.right_side()
        self.z = self.center.solve(rhs, getattr(self, "z", None), accuracy)
        del rhs
        return self.record(slot, filled, relaxation)

    def right_side(self) -> Collective[Array]:
        yield from self._penalty_prox()
        rhs = np.zeros(self.copies[0].u.shape)
        for copy in self.copies:
            copy.add_reflection(rhs)
        if self.terms.linear.any():
            rhs -= self.terms.linear
        return rhs

    def record(self, slot: int, filled: int, relaxation: float) -> Array:
        if not filled:
            _, exponent = np.frexp(max(copy.magnitude() for copy in self.copies))
            for copy in self.copies:
                copy.history.unit = 2.0 ** int(exponent)
        products = [copy.record(self.z, slot, filled, relaxation) for copy in self.copies]
        return np.append(self.step_square, np.sum(products, axis=0))

    # Measuring the gap

    def candidate(self, outside: tuple[Array, Array] | None = None) -> Parcel:
        """z with exact zeros and exactly shared links, the dual residual, and the prox results.

        Of the dual residual it gives one column: this block's sum of squares at each vertex.
        With ``sends_residual`` it gives all columns, in the loss's metric.
        ``outside`` has some rows, and what edges to other pieces of the graph add to them.
        """
        dual = self._dual_residual(outside)
        if not self.sends_residual:
            dual = np.einsum("kj,kj->k", dual, dual)[:, None]
        theta = self.z.copy()
        for copy in self.copies[1:]:
            copy.split.snap(theta, copy.p)
        self.center.snap(theta)
        self.hold_zeros(theta)
        results = (copy.p for copy in self.copies[: self.n_vertex_terms])
        return Parcel((theta, dual, *results), (self.copies[0].split.rho,))

    def hold_zeros(self, theta: Array) -> None:
        """A cluster's vote cannot free a link that is held at one of its vertices."""
        if self.terms.thresholds.ndim == 2:
            theta[np.repeat(np.isinf(self.terms.thresholds), self.layout.sizes, axis=1)] = 0.0

    def _dual_residual(self, outside: tuple[Array, Array] | None) -> Array:
        dual_residual = np.zeros(self.z.shape)
        if outside is not None:
            dual_residual[outside[0]] = outside[1]
        for copy in self.copies:
            copy.add_residual(dual_residual)
        dual_residual /= self.copies[0].root_scale
        return dual_residual

    def count_exact(self) -> Array:
        """Whether the consensus step's optimality holds up to rounding, and 1 for this block."""
        return np.array([not self.center.is_iterative, 1.0])

    def take_candidate(self, parcel: Parcel) -> None:
        self.latest = parcel.matrices[0]

    def keep_candidate(self) -> Array:
        self.theta = self.latest
        return np.zeros(1)

    def evaluate(self) -> Collective[Array]:
        """This block's terms of the objective at the candidate, and of the Lagrangian."""
        upper, lower = self.center.value(self.latest), self.center.lower_value(self.z)
        lower += sum(copy.dual_product() for copy in self.copies)
        for copy in self.copies[self.n_vertex_terms :]:
            upper += yield from copy.split.value(copy.split.apply(self.latest))
            lower += yield from copy.split.value(copy.p)
        return np.array([upper, lower])

    def result(self) -> Parcel:
        assert self.theta is not None
        return Parcel((self.theta,))
