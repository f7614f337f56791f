"""The consensus step for the fused coupling on a complete graph, without a copy of its edges.

A copy of the differences would be K / 2 times the size of the parameter, several times over. But
with so many edges most links are zero or equal at all vertices, and a test of O(K) proves it. Only
the links that fail it get flows along the edges, in single precision, which coordinate ascent
improves from one iteration to the next. Links of one entry are solved exactly, with no flows.
"""

import numpy as np

from stratgm._typing import Array
from stratgm.graphs import Graph
from stratgm.kernels._clique import exchange_flows, joined_edges, solve_by_cuts, total_variation
from stratgm.kernels._edges import merge_clusters
from stratgm.losses._layout import Layout
from stratgm.penalties._centers import ShrinkCenter
from stratgm.penalties._separable import LinkTerms
from stratgm.penalties._splits import Split

FEWEST_VERTICES = 8
LEAST_WEIGHT = 0.1  # of the greatest; ascent is slow if a few heavy edges form a long path
LANES = 128
RELAXATION = 0.4  # short steps spread a flow over the many parallel paths
MOST_SWEEPS = 30
FIRST_ACCURACY = 1e-3  # relative, while the iteration has no residual to go by
SINGLE = 2e-6  # the relative accuracy beyond which flows change to double precision
REACH = 30.0  # the error, in moves of the last sweep or in those allowed
RESOLUTION = 1e-8  # relatively; merging what is nearer changes the objective by rounding
INSIDE = 1 - 1e-6  # a flow's squared length; single precision leaves a full one above it


def is_clique(graph: Graph) -> bool:
    count, weights = len(graph), graph.weights
    is_complete = count >= FEWEST_VERTICES and graph.n_edges == count * (count - 1) // 2
    return is_complete and bool(weights.min() >= LEAST_WEIGHT * weights.max())


class CliqueCenter(ShrinkCenter):
    """For links that are Euclidean with an even metric, or that split by entry."""

    def __init__(self, graph: Graph, layout: Layout, terms: LinkTerms, diagonal: bool) -> None:
        super().__init__(len(graph), layout, terms)
        # The stiffness must be a factor for the vertex times one for the link.
        self.uniform = terms.has_ridge
        fusion, starts, sizes = layout._penalized(diagonal), layout._starts[:-1], layout.sizes
        limits = np.atleast_2d(terms.thresholds)
        if terms.by_entry:
            fusion = layout._per_column(fusion) * layout.entry_weights
            limits = np.repeat(limits, sizes, axis=1) * layout.entry_weights
            starts, sizes = np.arange(layout.size), np.ones(layout.size, int)
        self.families = []
        for size in np.unique(sizes[fusion > 0]):
            links = np.flatnonzero((sizes == size) & (fusion > 0))
            columns = starts[links] + np.arange(size)[:, None]
            self.families.append(_Family(graph, columns, fusion[links], limits[:, links]))
        self.least_value = 0.0

    def prepare(self, splits: list[Split]) -> None:
        super().prepare(splits)
        rho = splits[0].rho
        self.by_vertex, self.by_column = rho / rho[0], self.stiffness[0]

    def solve(self, rhs: Array, previous: Array | None, accuracy: float) -> Array:
        z = super().solve(rhs.copy(), None, accuracy)  # right for the links that are not fused
        if not np.isfinite(accuracy):
            accuracy = FIRST_ACCURACY * np.sqrt(np.einsum("kj,kj,kj->", z, z, self.stiffness))
        for family in self.families:
            family.solve(rhs, z, self.by_vertex, self.by_column, accuracy**2 / self.layout.size)
        self.least_value = float(np.vdot(rhs, z) - np.einsum("kj,kj,kj->", z, z, self.stiffness))
        return z

    def value(self, z: Array) -> float:
        return super().value(z) + sum(family.value(z) for family in self.families)

    def lower_value(self, z: Array) -> float:
        """The norms are replaced by the flows' work, for which z is the exact minimiser."""
        return self.terms.smooth_value(z, self.layout) + self.least_value

    def snap(self, theta: Array) -> None:
        for family in self.families:
            family.snap(theta)


class _Family:
    """Fused links of one size. ``columns`` has shape (size, links), and ``limits`` (1 or K, links).

    Forces are in units of each link's factor in the coupling.
    """

    def __init__(self, graph: Graph, columns: Array, fusion: Array, limits: Array) -> None:
        self.edges, self.weights = graph.edges, graph.weights
        self.columns, self.fusion = columns, fusion
        self.limits = np.broadcast_to(limits / fusion, (len(graph), len(fusion)))
        self.tiles: list[_Tile] = []
        self.has_flows = np.zeros(len(fusion), bool)
        self.is_open = self.has_flows.copy()  # not settled by the test in the last solve

    def solve(self, rhs: Array, z: Array, stiffness: Array, by_column: Array, error: float) -> None:
        """Fill z's columns. ``error`` is the squared one allowed for each."""
        force = rhs[:, self.columns] / self.fusion
        values, self.is_open = self._as_one(force, stiffness)
        units = self.fusion / by_column[self.columns[0]]
        values = np.repeat(values[None], len(z), axis=0)
        if len(self.columns) == 1 and not np.ptp(self.weights):
            links = np.flatnonzero(self.is_open)
            rows, limits = (np.ascontiguousarray(a[:, links].T) for a in (force[:, 0], self.limits))
            values[:, 0, links] = solve_by_cuts(rows, stiffness, limits, self.weights[0]).T
        else:
            self._admit(np.flatnonzero(self.is_open & ~self.has_flows))
        for tile in self.tiles:
            if (is_open := self.is_open[tile.links]).any():
                energies = is_open * (units * self.fusion)[tile.links]
                allowed = error * len(self.columns) * len(self.fusion) / len(self.tiles)
                found = tile.solve(force[:, :, tile.links], stiffness, energies, allowed)
                values[:, :, tile.links[is_open]] = found[:, :, is_open]
        z[:, self.columns] = values * units

    def value(self, z: Array) -> float:
        differs = np.flatnonzero((z != z[0]).any(axis=0)[self.columns].any(axis=0))
        total = 0.0
        for first in range(0, len(differs), LANES):
            links = differs[first : first + LANES]
            part = np.ascontiguousarray(z[:, self.columns[:, links]])
            total += total_variation(part, self.edges, self.weights) @ self.fusion[links]
        return float(total)

    def snap(self, theta: Array) -> None:
        """An edge whose flow is not full joins its vertices.

        Ascent may also stop at a full flow where there are others to spare, so distances within
        the error of the last sweep count as none.
        """
        for tile in self.tiles:
            if (is_open := self.is_open[tile.links]).any():
                joined = joined_edges(tile.z, tile.flows, self.edges, INSIDE, tile.near)
                is_zero = (np.square(tile.z).sum(axis=1) <= tile.near) & (tile.limits > 0)
                for columns in self.columns[:, tile.links]:
                    part = np.ascontiguousarray(np.where(is_zero, 0.0, theta[:, columns]))
                    merge_clusters(part, self.edges, joined)
                    theta[:, columns[is_open]] = part[:, is_open]

    def _as_one(self, force: Array, stiffness: Array) -> tuple[Array, Array]:
        """Each link's best common value, and whether that is in doubt.

        What it leaves of the forces sums to zero. A flow of ``(left_i - left_j) / K`` cancels it.
        """
        total, limits = force.sum(axis=0), self.limits.clip(max=1e100)
        limit, length = limits.sum(axis=0), _lengths(total)
        taken = np.divide(limit, length, out=np.ones_like(limit), where=length > limit)
        common = total * (1 - taken) / stiffness.sum()
        left = force - stiffness[:, None, None] * common
        left -= (limits / limit.clip(1e-300))[:, None] * (total * taken)
        fits = 2 * _lengths(left).max(axis=0) <= len(force) * self.weights.min()
        return common, ~(fits | (_lengths(force) <= limits).all(axis=0))

    def _admit(self, links: Array) -> None:
        self.has_flows[links] = True
        while len(links):
            if not self.tiles or len(self.tiles[-1].links) == LANES:
                self.tiles.append(_Tile(self))
            room = LANES - len(self.tiles[-1].links)
            self.tiles[-1].add(links[:room], self.limits[:, links[:room]])
            links = links[room:]


class _Tile:
    """Up to LANES links with their flows."""

    def __init__(self, family: _Family) -> None:
        self.edges, self.weights = family.edges, family.weights
        count, size = len(family.limits), len(family.columns)
        self.links, self.limits = np.empty(0, np.intp), np.empty((count, 0))
        self.flows = np.empty((len(self.edges), size, 0), np.float32)
        self.own = self.total = np.empty((count, size, 0))  # of the vertex's flow, and of all

    def add(self, links: Array, limits: Array) -> None:
        self.links, self.limits = np.r_[self.links, links], np.hstack([self.limits, limits])
        self.limits = np.ascontiguousarray(self.limits.clip(max=1e100))
        more = (0, 0), (0, 0), (0, len(links))
        self.flows, self.own, self.total = (
            np.ascontiguousarray(np.pad(a, more)) for a in (self.flows, self.own, self.total)
        )

    def solve(self, force: Array, stiffness: Array, energies: Array, allowed: float) -> Array:
        """Sweep until z moves by less than ``allowed``, with ``energies`` on the lanes' squares."""
        z = np.ascontiguousarray((force - self.total) / stiffness[:, None, None])
        if allowed < SINGLE**2 * (stiffness @ np.square(z).sum(axis=1) @ energies):
            self.flows = self.flows.astype(float, copy=False)
        fixed = self.limits, stiffness, self.edges, self.weights, RELAXATION
        for _ in range(MOST_SWEEPS):
            move = z.copy()
            exchange_flows(z, self.flows, self.own, *fixed)
            move -= z
            squares = np.square(move, out=move).sum(axis=1)
            if stiffness @ squares @ energies <= allowed:
                break
        share = allowed / (stiffness.sum() * energies.sum())
        share = max(share, (RESOLUTION * np.abs(force).max() / stiffness.max()) ** 2)
        self.z, self.near = z, REACH**2 * np.maximum(squares.max(axis=0), share)
        self.total = force - stiffness[:, None, None] * z
        return z


def _lengths(values: Array) -> Array:
    return np.sqrt(np.einsum("...cl,...cl->...l", values, values))
